//! Taking a store's remote away. It opens no volume, which would want the remote's keys and its answer.

use std::fs;

use super::check::{Lost, Report, foresee_loss};
use crate::error::{Error, IoContext, Result};
use crate::meta::{Access, Database, Meta, PackUse};
use crate::progress::Progress;
use crate::remote::{Kind, Pieces, Remote};
use crate::size::human;
use crate::store::{BlockId, Disk, Layout, PackId, PackName, Packs, pack, parity, sealed};
use crate::volume::{Options, Volume, require_no_repair, require_remote, upgrade};

#[derive(Default)]
pub struct Detached {
    pub is_done: bool,
    pub fetched_bytes: u64,
    /// Why some pack could not be fetched.
    pub failure: Option<String>,
    /// It names the files that need those.
    pub loss: Report,
}

struct Fetcher<'a> {
    layout: &'a Layout,
    disk: &'a Disk,
    packs: Packs,
    pieces: Pieces,
    /// `None` once it has proved to be out of reach.
    remote: Option<Remote>,
    outcome: Detached,
}

/// Fetches all that a store which nobody has open lacks, and then forgets its remote, which stays as it is. Unless it
/// `is_forced`, it stops short of that if a file would be lost.
pub fn detach(layout: &Layout, options: &Options, is_forced: bool, progress: &Progress) -> Result<Detached> {
    Volume::migrate(layout, options, progress, || {})?;
    let (_lock, disk) = (layout.lock()?, &options.disk);
    require_no_repair(layout)?;
    let open =
        |access| Database::of_store(layout, disk, access, options.budget.database(), &Default::default());
    let view = open(Access::ReadOnly)?.view()?;
    if !view.has_remote()? {
        require_remote(layout)?;
    }
    let remote = Remote::open(&layout.remote());
    let outcome = Detached { failure: remote.as_ref().err().map(ToString::to_string), ..Detached::default() };
    let (packs, pieces) = (Packs::at(layout, disk), Pieces::list(layout, disk));
    let mut fetcher = Fetcher { layout, disk, packs, pieces, remote: remote.ok(), outcome };
    let (torn, lost) = fetcher.fetch_all(&view, progress)?;
    fetcher.outcome.loss = foresee_loss(&view, lost, progress)?;
    drop(view);
    if !fetcher.outcome.loss.is_clean() && !is_forced {
        return Ok(fetcher.outcome);
    }
    for (pack, name) in &torn {
        let bytes = fetcher.what_is_left(pack, *name)?;
        if bytes.iter().any(|byte| *byte != 0) {
            fetcher.packs.write_sealed(*name, &bytes)?;
        }
    }

    // Either of the two says that it has a remote, so a crash between them changes nothing.
    let db = open(Access::ReadWrite)?;
    upgrade(&db, layout, disk, &Default::default())?;
    db.change(Meta::forget_remote)?;
    db.commit().and_then(|()| db.sync())?;
    let ledger = Disk::draft_of(&layout.remote());
    remove_all(&ledger)?;
    if layout.remote().exists() {
        disk.rename(&layout.remote(), &ledger).and_then(|()| disk.sync_parent(&ledger))?;
    }
    remove_all(&ledger).and_then(|()| remove_all(&layout.pieces()))?;
    let failure = fetcher.outcome.failure.filter(|_| !torn.is_empty());
    Ok(Detached { is_done: true, failure, ..fetcher.outcome })
}

fn remove_all(folder: &std::path::Path) -> Result<()> {
    match fs::remove_dir_all(folder).at("remove", folder) {
        Err(error) if error.is_not_found() => Ok(()),
        removed => removed,
    }
}

impl Fetcher<'_> {
    /// Gives the packs that it could not make whole, and the bytes that are lost with them.
    fn fetch_all(&mut self, view: &Meta, progress: &Progress) -> Result<(Vec<(PackUse, PackName)>, Lost)> {
        let sealed = view.packs(PackId(0), u32::MAX)?.into_iter().filter_map(|it| Some((it, it.pack.name?)));
        let (sealed, mut torn, mut lost) = (Vec::from_iter(sealed), Vec::new(), Lost::default());
        let is_absent = |pack: &&PackUse| !self.packs.path(pack.pack).exists();
        let needed: u64 = sealed.iter().map(|(pack, _)| pack).filter(is_absent).map(|it| it.size).sum();
        let free = self.disk.space(self.layout.folder())?.free;
        if needed > free && self.remote.as_ref().is_some_and(|remote| remote.expect_writer().is_ok()) {
            return Err(Error::Refused(format!(
                "{} lies on the remote alone, and the store's disk has {} free; make room, or move the store to a \
                 larger disk",
                human(needed),
                human(free)
            )));
        }
        progress.begin_bytes("fetching and checking packs", sealed.iter().map(|(it, _)| it.size).sum());
        for (pack, name) in sealed {
            let local = self.packs.read_what_is_left(&self.packs.path(pack.pack), Some(name))?;
            if !sealed::is_intact(&local, name) && !self.fetch(name)? {
                let bytes = self.what_is_left(&pack, name)?;
                for block in view.blocks_in(pack.pack.id, BlockId(0), u32::MAX)? {
                    let (span, head) = (block.span(), &block.head);
                    let frame =
                        bytes.get(span.offset as usize..).and_then(|rest| rest.get(..span.len as usize));
                    if !frame.is_some_and(|frame| head.is_intact(frame)) {
                        lost.insert(head.id, 0..head.len, head.len);
                    }
                }
                torn.push((pack, name));
            }
            progress.advance(pack.size)?;
        }
        Ok((torn, lost))
    }

    /// False if it cannot be had whole.
    fn fetch(&mut self, name: PackName) -> Result<bool> {
        let Some(remote) = &self.remote else { return Ok(false) };
        match remote.read(Kind::Pack, &name.0, 0..pack::MAX_SIZE) {
            Ok(bytes) => {
                let mut bytes = Vec::from(bytes);
                parity::mend(&mut bytes, name);
                let is_intact = sealed::is_intact(&bytes, name);
                if is_intact || !self.layout.sealed_pack(name).exists() {
                    self.packs.write_sealed(name, &bytes)?;
                    self.outcome.fetched_bytes += bytes.len() as u64;
                }
                if !is_intact {
                    self.outcome.failure.get_or_insert(format!("pack {name} is damaged on the remote"));
                }
                Ok(is_intact)
            }
            Err(error) => {
                self.remote.take_if(|_| error.is_outage());
                self.outcome.failure.get_or_insert(error.to_string());
                Ok(false)
            }
        }
    }

    /// Its own file, with what the cache has of it.
    fn what_is_left(&self, pack: &PackUse, name: PackName) -> Result<Vec<u8>> {
        let mut bytes = self.packs.read_what_is_left(&self.packs.path(pack.pack), Some(name))?;
        bytes.resize(pack.size.min(pack::MAX_SIZE) as usize, 0);
        self.pieces.fill(name, self.disk, &mut bytes);
        Ok(bytes)
    }
}
