//! Where each block lies, and its reference count.

use rusqlite::types::FromSqlError;
use rusqlite::{Row, params};

use super::{Extent, Meta};
use crate::error::Result;
use crate::store::frame::{Codec, Head};
use crate::store::{Appended, BlockId, Gaps, PackId, PackRef, pack};
use crate::wire::{self, Reader};

/// Changes to reference counts gather in memory until this many blocks have one.
const MAX_UNSETTLED: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredBlock {
    pub head: Head,
    pub pack: PackRef,
    pub offset: u32,
}

macro_rules! select_blocks {
    ($condition:literal) => {
        concat!(
            "SELECT b.id, stamp, b.size, len, codec, gaps, pack, name, offset, refs
             FROM blocks b LEFT JOIN packs p ON p.id = pack WHERE ",
            $condition
        )
    };
}

impl StoredBlock {
    pub fn place(&self) -> Appended {
        Appended { pack: self.pack.id, offset: self.offset }
    }

    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let invalid = || FromSqlError::Other("the description of a block makes no sense".into());
        let gaps = row.get_ref(5)?.as_blob_or_null()?.unwrap_or_default();
        let head = Head {
            id: row.get(0)?,
            stamp: row.get(1)?,
            size: row.get(2)?,
            len: row.get(3)?,
            codec: Codec::from_code(row.get(4)?).ok_or_else(invalid)?,
            gaps: decode_gaps(gaps).ok_or_else(invalid)?,
        };
        let head = Some(head).filter(Head::is_plausible).ok_or_else(invalid)?;
        Ok(Self { head, pack: PackRef { id: row.get(6)?, name: row.get(7)? }, offset: row.get(8)? })
    }
}

fn encode_gaps(gaps: &Gaps) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    for gap in gaps.iter() {
        wire::put(&mut out, gap.start.into());
        wire::put(&mut out, gap.len() as u64);
    }
    Some(out).filter(|out| !out.is_empty())
}

fn decode_gaps(bytes: &[u8]) -> Option<Gaps> {
    let (mut reader, mut gaps) = (Reader(bytes), Gaps::new());
    while !reader.is_empty() {
        let start = reader.varint32()?;
        gaps.insert(start..start.checked_add(reader.varint32().filter(|len| *len > 0)?)?);
    }
    Some(gaps)
}

impl Meta {
    pub fn block(&self, id: BlockId) -> Result<Option<StoredBlock>> {
        self.row(select_blocks!("b.id = ?"), [id], StoredBlock::read)
    }

    pub fn blocks_in(&self, pack: PackId, after: BlockId, limit: u32) -> Result<Vec<StoredBlock>> {
        let sql = select_blocks!("pack = ? AND b.id > ? ORDER BY b.id LIMIT ?");
        self.rows(sql, params![pack, after, limit], StoredBlock::read)
    }

    /// Visits up to `limit` blocks after `after`, with their reference counts.
    pub fn each_block(
        &self,
        after: BlockId,
        limit: usize,
        mut visit: impl FnMut(StoredBlock, i64),
    ) -> Result<()> {
        self.each(select_blocks!("b.id > ? ORDER BY b.id LIMIT ?"), params![after, limit], |row| {
            visit(StoredBlock::read(row)?, row.get(9)?);
            Ok(())
        })
    }

    /// Records a block's frame, in place of `old` if it had one.
    pub fn place_block(&mut self, head: &Head, place: Appended, old: Option<&StoredBlock>) -> Result<()> {
        let refs = if old.is_some() { 0 } else { self.unsettled.remove(&head.id).unwrap_or(0) };
        self.change(
            "INSERT INTO blocks VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
             ON CONFLICT DO UPDATE SET (pack, offset, stamp, size, len, codec, gaps) = (?3, ?4, ?5, ?6, ?7, ?8, ?9)",
            params![
                head.id,
                refs,
                place.pack,
                place.offset,
                head.stamp,
                head.size,
                head.len,
                head.codec as u8,
                encode_gaps(&head.gaps),
            ],
        )?;
        self.totals.next_block = self.totals.next_block.max(head.id.next());
        self.count_frame(head, place.pack, 1)?;
        let Some(old) = old else { return Ok(()) };
        let blanked = old.head.kept().saturating_sub(head.kept());
        self.totals.released = self.totals.released.saturating_sub(blanked.into());
        self.count_frame(&old.head, old.pack.id, -1)
    }

    fn count_frame(&mut self, head: &Head, pack: PackId, sign: i64) -> Result<()> {
        let size = sign * (i64::from(head.size) + pack::ENTRY as i64);
        self.totals.live_bytes += size as u64;
        self.totals.unique_bytes += (sign * i64::from(head.kept())) as u64;
        self.change("UPDATE packs SET live = live + ? WHERE id = ?", params![size, pack]).map(drop)
    }

    /// Counts extents that were added (`sign` 1) to a chunk map or taken (-1) from one.
    pub(super) fn count_refs(&mut self, extents: &[Extent], sign: i64) -> Result<()> {
        let before = self.unsettled.len();
        for extent in extents {
            *self.unsettled.entry(extent.block).or_default() += sign * i64::from(extent.len);
        }
        self.changes += (self.unsettled.len() - before) as u64;
        if self.unsettled.len() > MAX_UNSETTLED { self.settle_refs() } else { Ok(()) }
    }

    /// Brings the table's reference counts up to date. A block not yet written keeps its count here.
    pub fn settle_refs(&mut self) -> Result<()> {
        let mut changes: Vec<(BlockId, i64)> =
            self.unsettled.drain().filter(|(_, change)| *change != 0).collect();
        changes.sort_unstable();
        for (block, change) in changes {
            let rows =
                self.change("UPDATE blocks SET refs = refs + ? WHERE id = ?", params![change, block])?;
            if rows == 0 && block >= self.totals.next_block {
                self.unsettled.insert(block, change);
            }
        }
        Ok(())
    }

    /// Blocks that no extent points into, as of the last [`Self::settle_refs`].
    pub fn dead_blocks(&self, after: BlockId, limit: u32) -> Result<Vec<StoredBlock>> {
        let sql = select_blocks!("refs = 0 AND b.id > ? ORDER BY b.id LIMIT ?");
        self.rows(sql, params![after, limit], StoredBlock::read)
    }

    pub fn remove_block(&mut self, block: &StoredBlock) -> Result<()> {
        self.change("DELETE FROM blocks WHERE id = ?", [block.head.id])?;
        self.remove_chunk_list(block.head.id)?;
        self.totals.released = self.totals.released.saturating_sub(block.head.kept().into());
        self.count_frame(&block.head, block.pack.id, -1)
    }
}
