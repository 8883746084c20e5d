//! The packs, and how much of each is still in use.

use rusqlite::{Row, params};

use super::Meta;
use crate::error::Result;
use crate::store::{PackId, PackRef, Sealed, pack};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PackUse {
    pub pack: PackRef,
    pub size: u64,
    /// The bytes that its blocks account for.
    pub live: u64,
    /// What of that lies in dead ranges.
    pub released: u64,
    /// The frames that wait for recompression.
    pub waiting: u64,
    /// What of its size is parity.
    pub parity: u64,
}

impl PackUse {
    /// Whether it has frames that no block lies in.
    pub fn has_dead_frames(&self) -> bool {
        self.size > self.live + self.parity + pack::FOOT as u64
    }

    /// What compacting it would have to write.
    pub fn bytes_to_move(&self) -> u64 {
        self.live.saturating_sub(self.released)
    }
}

/// A place in the list of wasteful packs.
#[derive(Clone, Copy)]
pub struct Rank(i64, PackId);

/// A statement whose rows `read_use` can read.
macro_rules! select_packs {
    ($condition:literal) => {
        concat!("SELECT id, name, size, live, released, waiting, parity FROM packs p WHERE ", $condition)
    };
}

fn read_ref(row: &Row<'_>) -> rusqlite::Result<PackRef> {
    Ok(PackRef { id: row.get(0)?, name: row.get(1)? })
}

fn read_use(row: &Row<'_>) -> rusqlite::Result<PackUse> {
    let sum = |column| row.get(column).map(|sum: i64| sum.max(0) as u64);
    Ok(PackUse {
        pack: read_ref(row)?,
        size: row.get(2)?,
        live: sum(3)?,
        released: sum(4)?,
        waiting: sum(5)?,
        parity: sum(6)?,
    })
}

impl Meta {
    pub fn add_pack(&mut self) -> Result<PackId> {
        let id = self.totals.next_pack;
        self.change("INSERT INTO packs (id, size, live) VALUES (?, 0, 0)", [id])?;
        self.totals.next_pack.0 += 1;
        Ok(id)
    }

    /// Records that frames were appended to a pack.
    pub fn grow_pack(&mut self, id: PackId, bytes: u64) -> Result<()> {
        self.change("UPDATE packs SET size = size + ? WHERE id = ?", params![bytes, id])?;
        self.totals.pack_bytes += bytes;
        Ok(())
    }

    pub fn seal_pack(&mut self, id: PackId, sealed: Sealed) -> Result<()> {
        self.grow_pack(id, sealed.table + sealed.parity)?;
        self.change(
            "UPDATE packs SET name = ?, parity = ? WHERE id = ?",
            params![sealed.name, sealed.parity, id],
        )?;
        self.totals.parity_bytes += sealed.parity;
        Ok(())
    }

    pub fn pack(&self, id: PackId) -> Result<Option<PackUse>> {
        self.row(select_packs!("id = ?"), [id], read_use)
    }

    /// The open pack, which is always the newest.
    pub fn open_pack(&self) -> Result<Option<PackUse>> {
        let newest = self.row(select_packs!("id = (SELECT max(id) FROM packs)"), [], read_use)?;
        Ok(newest.filter(|newest| newest.pack.name.is_none()))
    }

    pub fn packs(&self, after: PackId, limit: u32) -> Result<Vec<PackUse>> {
        let sql = select_packs!("id > ? ORDER BY id LIMIT ?");
        self.rows(sql, params![after, limit], read_use)
    }

    /// The next pack that has blocks waiting for recompression.
    pub fn waiting_pack(&self, after: PackId) -> Result<Option<PackUse>> {
        let sql = select_packs!("waiting > 0 AND id > ? ORDER BY id LIMIT 1");
        self.row(sql, [after], read_use)
    }

    /// The next packs of which more than `percent` would come free, the emptiest first.
    pub fn wasteful_packs(&self, percent: u32, after: Option<Rank>) -> Result<Vec<(PackUse, Rank)>> {
        let Rank(waste, id) = after.unwrap_or(Rank(i64::MAX, PackId(0)));
        self.rows(
            "SELECT id, name, size, live, released, waiting, parity, waste FROM packs
             WHERE waste > 0 AND waste > ?1 AND waste <= ?2 AND (waste < ?2 OR id < ?3)
             ORDER BY waste DESC, id DESC LIMIT 256",
            params![percent * 10_000, waste, id],
            |row| Ok((read_use(row)?, Rank(row.get(7)?, row.get(0)?))),
        )
    }

    /// Up to `limit` sealed packs of less than 4 MiB, each with its size, the smallest first.
    pub fn small_packs(&self, limit: u32) -> Result<Vec<(PackId, u64)>> {
        let sql = "SELECT id, size FROM packs WHERE name NOT NULL AND size < 4194304 ORDER BY size LIMIT ?";
        self.tuples(sql, [limit])
    }

    /// The sealed packs that hold no block.
    pub fn empty_packs(&self) -> Result<Vec<PackUse>> {
        let sql = select_packs!(
            "live = 0 AND name NOT NULL AND NOT EXISTS (SELECT 1 FROM blocks WHERE pack = p.id)"
        );
        self.rows(sql, [], read_use)
    }

    /// Moves those that it `may_free` to the list of those that may be removed.
    pub fn free_empty_packs(&mut self, may_free: impl Fn(PackId) -> bool) -> Result<()> {
        for empty in self.empty_packs()?.into_iter().filter(|empty| may_free(empty.pack.id)) {
            self.change("DELETE FROM packs WHERE id = ?", [empty.pack.id])?;
            self.change(
                "INSERT INTO freed_packs (id, name) VALUES (?, ?)",
                params![empty.pack.id, empty.pack.name],
            )?;
            self.totals.pack_bytes -= empty.size;
            self.totals.parity_bytes -= empty.parity;
        }
        Ok(())
    }

    pub fn freed_packs(&self, limit: u32) -> Result<Vec<PackRef>> {
        self.rows("SELECT id, name FROM freed_packs WHERE id > 0 ORDER BY id LIMIT ?", [limit], read_ref)
    }

    /// Records that a freed pack has been removed.
    pub fn forget_pack(&mut self, id: PackId) -> Result<()> {
        self.change("DELETE FROM freed_packs WHERE id = ?", [id])
    }
}
