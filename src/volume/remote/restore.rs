//! Making a store from its remote alone.

use std::collections::HashSet;

use super::super::backup::Import;
use super::Volume;
use super::pending::remote_name;
use super::setup::{remove_unfinished, require_apart};
use crate::error::{Error, Result};
use crate::meta::backup::{self, Manifest};
use crate::meta::{Access, Database};
use crate::progress::Progress;
use crate::remote::{self, Archive, Kind, Remote};
use crate::store::{Disk, Layout};

/// How many other copies an error names.
const NAMED_COPIES: usize = 5;

/// What `restore` found.
pub struct Restored {
    /// Seconds since 1970.
    pub copied_at: u64,
    pub files: u64,
    pub logical_bytes: u64,
    /// The machine of a store that had not finished writing to the remote.
    pub holder: Option<String>,
    /// Whether the remote has a newer copy.
    pub is_older: bool,
}

impl Volume {
    /// Makes a store from a copy of the database: the one of that number, or the newest. It fetches no pack,
    /// and changes nothing on the remote. If it is cut short, the next call goes on with the parts that it has.
    pub fn restore(
        (layout, disk): (&Layout, &Disk),
        archive: &Archive,
        number: Option<u64>,
        progress: &Progress,
    ) -> Result<Restored> {
        require_apart(layout, archive.location())?;
        let existed = layout.root().exists();
        let _lock = if layout.is_half_restored() { layout.lock()? } else { layout.create(disk)? };
        let import = Import { layout, disk };
        let restore = || {
            disk.replace(&layout.restoring(), b"")?;
            let explain = |error| explain(error, archive, number);
            let remote = archive.link(&layout.remote(), number).map_err(explain)?;
            let manifest = fetch_parts(&remote, &import, progress).map_err(explain)?;
            progress.begin("making the database", 0);
            import.finish(&manifest)?;
            let db = Database::open(&layout.database(), disk, Access::ReadOnly, 1 << 20)?;
            let (totals, format) = {
                let meta = db.lock();
                (meta.totals, meta.format)
            };
            layout.mark(disk, format)?;
            Ok(Restored {
                copied_at: remote.copy().copied_at,
                files: totals.files.0,
                logical_bytes: totals.logical_bytes.0,
                holder: remote.holder(),
                is_older: matches!(remote.expect_unheld(), Err(remote::Error::Rewound { .. })),
            })
        };
        match restore() {
            Ok(restored) => disk.remove(&layout.restoring()).map(|()| restored),
            Err(Error::Remote(cause)) if import.is_begun() => {
                Err(Error::Remote(format!("{cause}; the same command goes on from where this one stopped")))
            }
            Err(error) => {
                import.abandon();
                remove_unfinished(layout, existed);
                Err(error)
            }
        }
    }

    /// For a repair. If the store's own copy of its database is not whole, the remote's takes its place, and so cannot
    /// be pushed out by a database that knows less. The store must be locked, and not open.
    pub fn fetch_backup(layout: &Layout, disk: &Disk, progress: &Progress) -> Result<()> {
        let import = Import { layout, disk };
        if !layout.remote().exists()
            || Manifest::load(layout, disk).is_some_and(|it| it.names().all(|it| import.has(&it)))
        {
            return Ok(());
        }
        let remote = Remote::open(&layout.remote())?;
        if !remote.has_copy() {
            return Ok(());
        }
        match fetch_parts(&remote, &import, progress) {
            Ok(_) => disk.replace(&layout.manifest(), &remote.copy().manifest)?,
            Err(error) if error.is_damage() => log::warn!("{error}"),
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}

fn fetch_parts(remote: &Remote, import: &Import<'_>, progress: &Progress) -> remote::Result<Manifest> {
    let damaged = || remote::Error::Damaged { key: "the copy of the database".into() };
    let local = |error: Error| remote::Error::Local(error.to_string());
    let manifest = Manifest::decode(&remote.copy().manifest).ok_or_else(damaged)?;
    let parts = Vec::from_iter(manifest.names().collect::<HashSet<_>>());
    progress.begin("fetching the database", parts.len() as u64);
    remote.download_each(&parts, |part| {
        if !import.has(part) {
            let stored = remote.read(Kind::Part, &remote_name(part), 0..backup::MAX_STORED_PART)?;
            backup::unpack(&stored, part).ok_or_else(damaged)?;
            import.keep(part, &stored).map_err(local)?;
        }
        progress.advance(1).map_err(local)
    })?;
    Ok(manifest)
}

/// Damage is no reason to try again, but another copy may be whole.
fn explain(error: remote::Error, archive: &Archive, taken: Option<u64>) -> Error {
    if !error.is_damage() {
        return error.into();
    }
    let copies = archive.copies().unwrap_or_default();
    let taken = taken.or(copies.last().map(|newest| newest.number));
    let others = copies.iter().rev().filter(|copy| copy.summary.is_some() && Some(copy.number) != taken);
    let numbers: Vec<String> = others.take(NAMED_COPIES).map(|copy| copy.number.to_string()).collect();
    Error::Refused(match numbers.first() {
        Some(first) => format!(
            "{error}. Other copies are kept: {}. `--copy {first}` takes one, and `oncefs restore {} --list` shows \
             their dates",
            numbers.join(", "),
            archive.location()
        ),
        None => format!(
            "{error}, and no other copy is kept; `oncefs check --repair` on its store sends a new one"
        ),
    })
}
