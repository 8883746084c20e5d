//! The running sums of a store, and its settings.

use std::num::Wrapping;
use std::str::FromStr;

use rusqlite::{Connection, OptionalExtension, params};

use super::landmarks::CommitNumber;
use super::runs::RunId;
use super::{Ino, Meta, SnapshotId};
use crate::error::{Error, Result};
use crate::settings::{BLOCK_SIZES, MAX_PARITY, MIN_STORE_SIZE, Secret, Settings};
use crate::store::{BlockId, Format, PackId};

/// A sum that cannot panic, whatever a damaged store or a pile of huge sparse files adds to it.
pub type Sum = Wrapping<u64>;

/// `schema.sql` describes the fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Totals {
    pub next_inode: Ino,
    pub next_block: BlockId,
    pub next_pack: PackId,
    pub next_run: RunId,
    pub next_snapshot: SnapshotId,
    pub inodes: Sum,
    pub files: Sum,
    pub logical_bytes: Sum,
    pub chunks: Sum,
    pub unique_bytes: Sum,
    pub live_bytes: Sum,
    pub pack_bytes: Sum,
    pub released: Sum,
    pub damaged: bool,
    pub waiting: Sum,
    pub parity_bytes: Sum,
    pub mended_packs: Sum,
    pub mended_metadata: Sum,
    pub stamps: Sum,
    pub purges: Sum,
    pub scrub: Scrub,
}

/// The times are in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scrub {
    /// 0 until the first mount.
    pub began: i64,
    pub ended: Option<i64>,
    /// While one is under way.
    pub next_pack: Option<PackId>,
    /// The first pack that it leaves to the next one.
    pub end: Option<PackId>,
}

impl Totals {
    pub(super) fn load(connection: &Connection) -> Result<Self> {
        Ok(connection.query_row("SELECT * FROM totals WHERE rowid = 1", [], |row| {
            let sum = |column| row.get(column).map(|sum: i64| Wrapping(sum as u64));
            // Older formats lack some of these.
            let newer = |column| match sum(column) {
                Err(rusqlite::Error::InvalidColumnName(_)) => Ok(Wrapping(0)),
                sum => sum,
            };
            let if_set = |column| newer(column).map(|sum| Some(sum.0 as i64).filter(|it| *it > 0));
            Ok(Self {
                next_inode: row.get("next_inode")?,
                next_block: row.get("next_block")?,
                next_pack: row.get("next_pack")?,
                next_run: row.get("next_run")?,
                next_snapshot: row.get("next_snapshot")?,
                inodes: sum("inodes")?,
                files: sum("files")?,
                logical_bytes: sum("logical_bytes")?,
                chunks: sum("chunks")?,
                unique_bytes: sum("unique_bytes")?,
                live_bytes: sum("live_bytes")?,
                pack_bytes: sum("pack_bytes")?,
                released: sum("released")?,
                damaged: row.get("damaged")?,
                waiting: newer("waiting")?,
                parity_bytes: newer("parity_bytes")?,
                mended_packs: newer("mended_packs")?,
                mended_metadata: newer("mended_metadata")?,
                stamps: newer("stamps")?,
                purges: newer("purges")?,
                scrub: Scrub {
                    began: if_set("scrub_began")?.unwrap_or(0),
                    ended: if_set("scrub_ended")?,
                    next_pack: if_set("scrub_next")?.map(|id| PackId(id as u64)),
                    end: if_set("scrub_end")?.map(|id| PackId(id as u64)),
                },
            })
        })?)
    }
}

impl Meta {
    /// The totals, with each next id raised above those in use. It takes a few lookups.
    pub(super) fn with_unused_ids(&self) -> Result<Totals> {
        let after = |table: &str, bits: u32| -> Result<u64> {
            let sql = format!("SELECT max(id) FROM {table} WHERE id < 1 << {bits}");
            Ok(self.value::<i64>(&sql, [])?.unwrap_or(0).max(0) as u64 + 1)
        };
        // A pack may have lost its record.
        let last_with_blocks = self.value::<i64>("SELECT max(pack) FROM blocks WHERE pack < 1 << 62", [])?;
        let (old, after_blocks) = (self.totals, last_with_blocks.unwrap_or(0).max(0) as u64 + 1);
        let after_packs = after("packs", 62)?.max(after("freed_packs", 62)?).max(after_blocks);
        let after_datasets = self.datasets().last().map_or(0, |newest| newest.id.0 + 1);
        Ok(Totals {
            next_inode: old.next_inode.max(Ino::FIRST_FREE).max(Ino(after("inodes", Ino::BITS)?)),
            next_block: old.next_block.max(BlockId(after("blocks", 62)?)),
            next_pack: old.next_pack.max(PackId(after_packs)),
            next_run: old.next_run.max(RunId(after("runs", 62)? as i64)),
            next_snapshot: old.next_snapshot.max(SnapshotId(after("snapshots", 62)?.max(after_datasets))),
            ..old
        })
    }

    /// An id given out twice would put new bytes in an old file, and no checksum would tell.
    pub fn require_unused_ids(&self) -> Result<()> {
        let damaged = || Error::Damaged("the database would give out ids that are in use".into());
        (self.with_unused_ids()? == self.totals).then_some(()).ok_or_else(damaged)
    }

    /// Has the next commit write the totals, for a change to them that touched no row.
    pub fn save_totals(&mut self) -> Result<()> {
        let it = self.totals;
        let sum = |sum: Sum| sum.0 as i64;
        let Scrub { began, ended, next_pack, end } = it.scrub;
        if self.format >= Format::Two {
            self.change(
                "UPDATE totals SET (commits, waiting, parity_bytes, mended_packs, scrub_began, scrub_ended, scrub_next)
                     = (?, ?, ?, ?, ?, coalesce(?, 0), coalesce(?, 0)) WHERE rowid = 1",
                params![
                    self.last_commit.next().0,
                    sum(it.waiting),
                    sum(it.parity_bytes),
                    sum(it.mended_packs),
                    began,
                    ended,
                    next_pack
                ],
            )?;
        }
        if self.format >= Format::Three {
            let sql =
                "UPDATE totals SET (mended_metadata, scrub_end, stamps, purges) = (?, coalesce(?, 0), ?, ?)
                       WHERE rowid = 1";
            self.change(sql, params![sum(it.mended_metadata), end, sum(it.stamps), sum(it.purges)])?;
            self.save_datasets()?;
        }
        self.change(
            "UPDATE totals SET (next_inode, next_block, next_pack, next_run, next_snapshot, inodes, files,
                 logical_bytes, chunks, unique_bytes, live_bytes, pack_bytes, released, damaged)
             = (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) WHERE rowid = 1",
            params![
                it.next_inode,
                it.next_block,
                it.next_pack,
                it.next_run,
                it.next_snapshot,
                sum(it.inodes),
                sum(it.files),
                sum(it.logical_bytes),
                sum(it.chunks),
                sum(it.unique_bytes),
                sum(it.live_bytes),
                sum(it.pack_bytes),
                sum(it.released),
                it.damaged,
            ],
        )
    }

    /// Its address and key are not in the database, since a restore may change them.
    pub fn has_remote(&self) -> Result<bool> {
        self.exists("SELECT 1 FROM settings WHERE name = 'remote'", [])
    }

    pub fn set_has_remote(&mut self) -> Result<()> {
        self.change("INSERT INTO settings VALUES ('remote', 'true')", [])
    }

    pub fn forget_remote(&mut self) -> Result<()> {
        self.set_setting("remote", None)
    }

    /// What a command that takes many commits has begun, and not ended.
    pub fn intent(&self) -> Result<Option<String>> {
        self.setting("intent")
    }

    pub fn set_intent(&mut self, intent: Option<&str>) -> Result<()> {
        self.set_setting("intent", intent)
    }

    /// The most that the store may take on disk. One that makes no sense is none, so that it locks nobody out.
    pub fn size_cap(&self) -> Result<Option<u64>> {
        Ok(self.setting("size")?.and_then(|text| text.parse().ok()).filter(|size| *size >= MIN_STORE_SIZE))
    }

    pub fn set_size_cap(&mut self, size: Option<u64>) -> Result<()> {
        self.set_setting("size", size.map(|size| size.to_string()).as_deref())
    }

    fn setting(&self, name: &str) -> Result<Option<String>> {
        self.value("SELECT CAST(value AS TEXT) FROM settings WHERE name = ?", [name])
    }

    fn set_setting(&mut self, name: &str, value: Option<&str>) -> Result<()> {
        match value {
            Some(value) => self.change("REPLACE INTO settings VALUES (?, ?)", [name, value]),
            None => self.change("DELETE FROM settings WHERE name = ?", [name]),
        }
    }
}

pub(super) fn load_last_commit(connection: &Connection, format: Format) -> Result<CommitNumber> {
    if format == Format::One {
        return Ok(CommitNumber::default());
    }
    let commits = connection.query_row("SELECT commits FROM totals WHERE rowid = 1", [], |row| row.get(0))?;
    Ok(CommitNumber::stored_as(commits))
}

pub(super) fn insert_settings(connection: &Connection, settings: &Settings, secret: Secret) -> Result<()> {
    connection.execute(
        "INSERT INTO settings VALUES ('chunker', ?), ('block_size', ?), ('hash', ?), ('compression', ?),
             ('narrowing', ?), ('parity', ?), ('secret', ?)",
        params![
            settings.chunker.to_string(),
            settings.block_size.to_string(),
            settings.hash.to_string(),
            settings.compression.to_string(),
            settings.narrowing.to_string(),
            settings.parity.to_string(),
            secret.0,
        ],
    )?;
    Ok(())
}

pub(super) fn insert_totals(connection: &Connection) -> Result<()> {
    connection.execute(
        "INSERT INTO totals (next_inode, next_block, next_pack, next_run, next_snapshot, inodes, files,
             logical_bytes, chunks, unique_bytes, live_bytes, pack_bytes, released, damaged)
         VALUES (?, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0)",
        [Ino::FIRST_FREE],
    )?;
    Ok(())
}

pub(super) fn load_settings(connection: &Connection) -> Result<(Settings, Secret)> {
    const SELECT: &str = "SELECT value FROM settings WHERE name = ?";
    fn invalid(name: &str) -> Error {
        Error::Damaged(format!("the setting `{name}` in the database makes no sense"))
    }
    fn parse<T: FromStr>(connection: &Connection, name: &str) -> Result<T> {
        let text: String = connection.query_row(SELECT, [name], |row| row.get(0))?;
        text.parse().map_err(|_| invalid(name))
    }
    // A store of format 1 has none, and will get the default.
    let has_parity = connection.query_row(SELECT, ["parity"], |_| Ok(())).optional()?.is_some();
    let settings = Settings {
        chunker: parse(connection, "chunker")?,
        block_size: parse(connection, "block_size")?,
        hash: parse(connection, "hash")?,
        compression: parse(connection, "compression")?,
        narrowing: parse(connection, "narrowing")?,
        parity: if has_parity { parse(connection, "parity")? } else { Settings::default().parity },
    };
    if settings.parity > MAX_PARITY {
        return Err(invalid("parity"));
    }
    if !BLOCK_SIZES.contains(&settings.block_size) {
        return Err(invalid("block_size"));
    }
    Ok((settings, Secret(connection.query_row(SELECT, ["secret"], |row| row.get(0))?)))
}
