//! Where each block lies.

use rusqlite::types::FromSqlError;
use rusqlite::{Row, params};

use super::Meta;
use crate::error::Result;
use crate::settings::{Compression, Level};
use crate::store::frame::{Codec, Head};
use crate::store::{Appended, BlockId, Gaps, PackId, PackRef, Span, chain, pack};
use crate::wire::{self, Reader};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredBlock {
    pub head: Head,
    pub pack: PackRef,
    pub offset: u32,
    pub level: Level,
}

macro_rules! select_blocks {
    ($condition:literal) => {
        concat!(
            "SELECT b.id, stamp, b.size, len, codec, gaps, pack, name, offset, lead, level
             FROM blocks b LEFT JOIN packs p ON p.id = pack WHERE ",
            $condition
        )
    };
}

impl StoredBlock {
    pub fn place(&self) -> Appended {
        Appended { pack: self.pack.id, offset: self.offset }
    }

    /// What has to be read: its frame, and the lead of that.
    pub fn span(&self) -> Span {
        Span { pack: self.pack, offset: (self.offset - self.head.lead).into(), len: self.head.reach() }
    }

    /// Where its chain starts, if it is in one.
    pub fn chain(&self) -> Option<Appended> {
        (self.head.codec == Codec::Chained)
            .then(|| Appended { pack: self.pack.id, offset: self.offset - self.head.lead })
    }

    /// For grouping the blocks of a pack, in their order there, into chains and single frames.
    pub fn shares_chain(&self, other: &Self) -> bool {
        self.chain().is_some() && self.chain() == other.chain()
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
            lead: row.get(9)?,
            gaps: decode_gaps(gaps).ok_or_else(invalid)?,
        };
        let (pack, offset) = (PackRef { id: row.get(6)?, name: row.get(7)? }, row.get(8)?);
        let head =
            Some(head).filter(|head| head.is_plausible() && head.lead <= offset).ok_or_else(invalid)?;
        Ok(Self { head, pack, offset, level: row.get(10)? })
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

pub(super) fn decode_gaps(bytes: &[u8]) -> Option<Gaps> {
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

    pub(super) fn each_block(&self, mut visit: impl FnMut(StoredBlock)) -> Result<()> {
        self.each(select_blocks!("b.id > 0"), [], |row| Ok(StoredBlock::read(row).map(&mut visit)?))
    }

    /// Records a frame as it is first written, in place of `old` if the block had one.
    pub fn place_block(&mut self, head: &Head, place: Appended, old: Option<&StoredBlock>) -> Result<()> {
        let waits = self.settings.compression != Compression::None && chain::may_shrink(head);
        self.place_at_level(head, if waits { Level::WAITING } else { Level::LEFT }, place, old)
    }

    pub fn place_at_level(
        &mut self,
        head: &Head,
        level: Level,
        place: Appended,
        old: Option<&StoredBlock>,
    ) -> Result<()> {
        let before = old.map(|_| self.references(head.id)).transpose()?.flatten();
        self.change(
            "INSERT INTO blocks (id, pack, offset, stamp, size, len, codec, gaps, lead, level)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)
             ON CONFLICT DO UPDATE SET (pack, offset, stamp, size, len, codec, gaps, lead, level, released)
                 = (?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, 0)",
            params![
                head.id,
                place.pack,
                place.offset,
                head.stamp,
                head.size,
                head.len,
                head.codec as u8,
                encode_gaps(&head.gaps),
                head.lead,
                level,
            ],
        )?;
        self.totals.next_block = self.totals.next_block.max(head.id.next());
        self.count_frame(head, level, place.pack, 1)?;
        let Some(old) = old else { return Ok(()) };
        if let Some((before, mut now)) = before.zip(self.references(head.id)?) {
            self.count_released(old.pack.id, before.released.wrapping_neg())?;
            // Its length changes if a repair finds a block that had lost its row.
            now.coverage = before.coverage;
            self.save_references(head.id, &now)?;
        }
        self.count_frame(&old.head, old.level, old.pack.id, -1)
    }

    /// Takes a block off those that wait for recompression.
    pub fn skip_recompression(&mut self, id: BlockId) -> Result<()> {
        let Some(block) = self.block(id)?.filter(|block| block.level == Level::WAITING) else {
            return Ok(());
        };
        self.change("UPDATE blocks SET level = ? WHERE id = ?", params![Level::LEFT, id])?;
        self.count_frame(&block.head, block.level, block.pack.id, -1)?;
        self.count_frame(&block.head, Level::LEFT, block.pack.id, 1)
    }

    fn count_frame(&mut self, head: &Head, level: Level, pack: PackId, sign: i64) -> Result<()> {
        let size = sign * (i64::from(head.size) + pack::ENTRY as i64);
        self.totals.live_bytes += size as u64;
        self.totals.unique_bytes += (sign * i64::from(head.kept())) as u64;
        let waiting = if level == Level::WAITING { sign * i64::from(head.size) } else { 0 };
        self.totals.waiting += waiting as u64;
        let sql = "UPDATE packs SET live = live + ?, waiting = waiting + ? WHERE id = ?";
        self.change(sql, params![size, waiting, pack])
    }

    /// Blocks that no extent points into, as of the last [`Self::write_refs`].
    pub fn dead_blocks(&self, after: BlockId, limit: u32) -> Result<Vec<StoredBlock>> {
        let sql = select_blocks!("refs = 0 AND b.id > ? ORDER BY b.id LIMIT ?");
        self.rows(sql, params![after, limit], StoredBlock::read)
    }

    pub fn remove_block(&mut self, block: &StoredBlock) -> Result<()> {
        self.change("DELETE FROM blocks WHERE id = ?", [block.head.id])?;
        self.remove_chunk_list(block.head.id)?;
        self.count_frame(&block.head, block.level, block.pack.id, -1)
    }
}
