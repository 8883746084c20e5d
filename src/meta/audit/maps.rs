//! The rules of chunk maps, and of the blocks that they point into.

use std::ops::Range;

use rusqlite::params;
use rusqlite::types::Null;
use rustc_hash::FxHashMap;

use super::Auditor;
use super::history::VIEWER;
use crate::error::Result;
use crate::meta::extent::{self, MAX_FILE_SIZE};
use crate::meta::history::as_of;
use crate::meta::runs::Placement;
use crate::meta::sql::blob;
use crate::meta::{Coverage, Edit, Extent, Ino, Meta, SnapshotId};
use crate::settings::BLOCK_SIZES;
use crate::store::frame::{self, Head};
use crate::store::{Appended, Block, BlockId, Format, PackId};

/// The blocks whose use is summed in memory before it goes to the workspace.
const GATHERED: usize = 1 << 15;
/// The extents that stand in for one unreadable run: 16 TiB. What lies beyond was nearly all holes.
const MAX_STAND_INS: usize = 4096;

#[derive(Default)]
struct Use {
    head: Option<Head>,
    bytes: i64,
    stop: u32,
    coverage: Coverage,
}

#[derive(Default)]
struct Uses {
    blocks: FxHashMap<BlockId, Use>,
    extents: usize,
    has_losses: bool,
}

impl Auditor<'_> {
    pub(super) fn maps(&mut self) -> Result<()> {
        self.rule(
            "inodes that cannot have the runs they are given",
            "SELECT DISTINCT inode, NULL, NULL FROM file_runs
             WHERE NOT EXISTS (SELECT 1 FROM inodes WHERE id = inode AND extents IS NULL)",
            "DELETE FROM file_runs WHERE inode IN (SELECT id FROM found)",
        )?;
        self.placements()?;
        self.audit.is_miscounted |= self.rule(
            "runs with a wrong reference count",
            "SELECT id, coalesce(count, 0), NULL FROM runs
             LEFT JOIN (SELECT run, count(*) AS count
                        FROM (SELECT run FROM file_runs UNION ALL SELECT run FROM old_file_runs) GROUP BY run) ON run = id
             WHERE refs IS NOT count",
            "UPDATE runs SET refs = value FROM found WHERE found.id = runs.id; DELETE FROM runs WHERE refs = 0",
        )?;
        self.scan_maps()?;
        self.rule(
            "inodes that are shorter than their runs",
            "SELECT inode, max(start + len), NULL FROM file_runs CROSS JOIN spans USING (run)
             GROUP BY inode HAVING max(start + len) > (SELECT size FROM inodes WHERE id = inode)",
            "UPDATE inodes SET size = value FROM found WHERE found.id = inodes.id",
        )?;
        self.run(
            "INSERT INTO found SELECT inode, this.start, NULL FROM file_runs this LEFT JOIN spans USING (run)
             WHERE len IS NULL OR start + len > coalesce((SELECT min(start) FROM file_runs next
                 WHERE next.inode = this.inode AND next.start > this.start), $MAX_SIZE)",
        )?;
        self.audit.has_losses |= self.judge("inodes with an unreadable run", |auditor| {
            auditor.each_found(|meta, ino, start| meta.write_off_run(Ino(ino), start))
        })?;
        self.old_runs()
    }

    fn old_runs(&mut self) -> Result<()> {
        let unseen =
            format!("FROM old_file_runs AS it WHERE run NOT IN (SELECT run FROM spans) AND {VIEWER} IS NULL");
        self.rule(
            "inodes of deleted snapshots with an unreadable run",
            &format!("SELECT inode, NULL, NULL {unseen}"),
            &format!("DELETE {unseen}"),
        )?;
        let sql = format!(
            "SELECT inode, start, run, checksum, len NOT NULL, {VIEWER} FROM old_file_runs it LEFT JOIN spans USING (run)"
        );
        self.meta.each(&sql, [], |row| {
            let ((place, checksum), ino) = (Placement::read(row)?, Ino(row.get::<_, i64>(0)? as u64));
            match row.get::<_, Option<SnapshotId>>(5)? {
                Some(tree) if place.checksum() != checksum || !row.get(4)? => {
                    self.found(tree.ino(ino), place.start as i64)
                }
                _ => self.progress.advance(1),
            }
        })?;
        self.audit.has_losses |= self.judge("inodes of snapshots with an unreadable run", |auditor| {
            auditor.each_found(|meta, ino, start| meta.write_off_old_run(Ino(ino), start))
        })?;
        Ok(())
    }

    /// Decodes every list of extents once, to fill `spans` and `used`.
    fn scan_maps(&mut self) -> Result<()> {
        // An earlier mend that changed an inode has kept its old row, and those extents count too.
        self.meta.write_refs()?;
        let mut uses = Uses::default();
        self.meta.each("SELECT id, extents FROM runs", [], |row| {
            let extents = extent::decode(blob(row, 1)?).unwrap_or_default();
            if let Some(last) = extents.last().filter(|_| extents[0].at == 0) {
                let run: i64 = row.get(0)?;
                self.note("INSERT INTO spans VALUES (?, ?)", params![run, last.end()])?;
            }
            self.count(&extents, &mut uses)
        })?;
        self.scan_inline_maps("inodes", &mut uses)?;
        self.scan_inline_maps("old_inodes", &mut uses)?;
        self.spill(&mut uses)?;
        self.audit.has_losses |= uses.has_losses;
        Ok(())
    }

    fn scan_inline_maps(&mut self, table: &str, uses: &mut Uses) -> Result<()> {
        let sql = format!("SELECT id, extents, size, born FROM {table} WHERE extents NOT NULL");
        self.meta.each(&sql, [], |row| {
            let extents = extent::decode(blob(row, 1)?).unwrap_or_default();
            let (end, size): (_, i64) = (extents.last().map(Extent::end), row.get(2)?);
            if end.is_none_or(|end| end as i64 > size) {
                uses.has_losses |= end.is_none();
                self.found(row.get_ref(0)?, row.get_ref(3)?)?;
            }
            self.count(&extents, uses)
        })?;
        self.judge("inodes whose chunk map is unreadable or too long", |auditor| {
            auditor.each_found(|meta, ino, born| meta.mend_inline(table, (Ino(ino), SnapshotId(born))))
        })
        .map(drop)
    }

    fn count(&self, extents: &[Extent], uses: &mut Uses) -> Result<()> {
        for extent in extents {
            let used = uses.blocks.entry(extent.block).or_insert_with(|| Use {
                // A row that makes no sense is another rule's to report.
                head: self.meta.block(extent.block).ok().flatten().map(|stored| stored.head),
                ..Use::default()
            });
            used.bytes += i64::from(extent.len);
            used.coverage.add(extent.in_block(), 1);
            used.stop = used.stop.max(extent.in_block().end);
            uses.has_losses |= !used.head.as_ref().is_some_and(|head| head.holds(extent.in_block()));
        }
        uses.extents += extents.len();
        if uses.blocks.len() >= GATHERED || uses.extents >= 16 * GATHERED {
            self.spill(uses)?;
        }
        self.progress.advance(1)
    }

    fn spill(&self, uses: &mut Uses) -> Result<()> {
        let mut blocks: Vec<_> = std::mem::take(&mut uses.blocks).into_iter().collect();
        blocks.sort_unstable_by_key(|(id, _)| *id);
        uses.extents = 0;
        let sql = "INSERT INTO used VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT DO UPDATE SET bytes = bytes + ?2, stop = max(stop, ?3), covered = ?4";
        for (id, mut used) in blocks {
            used.coverage.merge(&self.meta.counted_coverage(id)?);
            self.note(sql, params![id, used.bytes, used.stop, used.coverage.encode()])?;
        }
        Ok(())
    }

    /// It comes before any mend that changes a chunk map, since that counts on from these.
    fn coverage(&mut self) -> Result<()> {
        self.meta.each("SELECT id FROM blocks WHERE id > 0", [], |row| {
            let id = row.get(0)?;
            let due = Some(self.meta.counted_coverage(id)?);
            match self.meta.references(id)? {
                Some(it) if it.coverage == due && it.released == it.dead_frame_bytes() => {
                    self.progress.advance(1)
                }
                _ => self.found(id, Null),
            }
        })?;
        self.audit.is_miscounted |= self.judge("blocks with a wrong count of holders", |auditor| {
            auditor.each_found(|meta, id, _| {
                let Some(mut references) = meta.references(BlockId(id))? else { return Ok(()) };
                references.coverage = Some(meta.counted_coverage(BlockId(id))?);
                meta.save_references(BlockId(id), &references)
            })
        })?;
        Ok(())
    }

    pub(super) fn blocks(&mut self) -> Result<()> {
        self.meta.each("SELECT id FROM blocks", [], |row| {
            let id: i64 = row.get(0)?;
            match self.meta.block(BlockId(id as u64)) {
                Err(error) if error.is_damage() => self.found(id, Null),
                result => result.and_then(|_| self.progress.advance(1)),
            }
        })?;
        self.judge("blocks whose record makes no sense", |auditor| {
            auditor.run("DELETE FROM blocks WHERE id IN (SELECT id FROM found)")
        })?;

        self.run(
            "INSERT INTO found SELECT block, stop, NULL FROM used WHERE block NOT IN (SELECT id FROM blocks)",
        )?;
        self.judge("blocks that are in use but have no record", |auditor| {
            auditor.each_found(|meta, id, len| meta.add_unplaced_block(BlockId(id), len))?;
            auditor.run(
                "UPDATE blocks SET refs = bytes FROM used WHERE block = id AND id IN (SELECT id FROM found)",
            )
        })?;

        if self.meta.format > Format::One {
            self.coverage()?;
        }
        self.run(
            "INSERT INTO found SELECT id, refs > coalesce(bytes, 0), NULL FROM blocks LEFT JOIN used ON block = id
             WHERE refs != coalesce(bytes, 0)",
        )?;
        self.audit.is_miscounted |= self.judge("blocks with a wrong reference count", |auditor| {
            auditor.run(
                "UPDATE blocks SET refs = coalesce((SELECT bytes FROM used WHERE block = id), 0)
                 WHERE id IN (SELECT id FROM found);
                 DELETE FROM found WHERE NOT value",
            )?;
            auditor.offer_found_blocks()
        })?;
        Ok(())
    }

    /// A count that is too high may be all that is left of a file, so those blocks get a file.
    fn offer_found_blocks(&mut self) -> Result<()> {
        let mut offer = None;
        self.each_found(|meta, id, _| {
            let Some(stored) = meta.block(BlockId(id))? else { return Ok(()) };
            let file = match &mut offer {
                Some(file) => file,
                none => none.insert(meta.add_lost_file("blocks")?),
            };
            for kept in stored.head.gaps.gaps(&(0..stored.head.len)) {
                let extent =
                    Extent { at: file.size, len: kept.len() as u32, block: BlockId(id), offset: kept.start };
                meta.splice(file.ino, &[Edit { range: extent.at..extent.end(), extents: vec![extent] }])?;
                file.size = extent.end();
            }
            meta.save(file)
        })?;
        self.meta.write_refs()
    }
}

impl Meta {
    /// What the audit has found so far.
    fn counted_coverage(&self, block: BlockId) -> Result<Coverage> {
        let packed: Option<Vec<u8>> = self.value("SELECT covered FROM used WHERE block = ?", [block])?;
        Ok(packed.and_then(|packed| Coverage::decode(&packed)).unwrap_or_default())
    }

    /// Visits a file's chunk map run by run: the part that each covers, and its extents if readable.
    pub fn each_run(
        &self,
        ino: Ino,
        size: u64,
        mut visit: impl FnMut(Range<u64>, Option<Vec<Extent>>) -> Result<()>,
    ) -> Result<()> {
        let mut start = 0;
        while start < size {
            let range = start..self.run_end(ino, start)?.min(size);
            start = range.end;
            match self.extents(ino, range.clone()) {
                Err(error) if error.is_damage() => visit(range, None)?,
                extents => visit(range, Some(extents?))?,
            }
        }
        Ok(())
    }

    /// A chunk map of `len` bytes that points into a lost block. A hole would read as zeros, not as an error.
    fn stand_in(&mut self, len: u64) -> Result<Option<Vec<u8>>> {
        if len == 0 {
            return Ok(None);
        }
        let block = self.totals.next_block;
        self.add_unplaced_block(block, 1)?;
        let extent = |at: u64| Extent { at, len: (len - at).min(u32::MAX.into()) as u32, block, offset: 0 };
        let extents: Vec<_> = (0..len).step_by(u32::MAX as usize).take(MAX_STAND_INS).map(extent).collect();
        Ok(Some(extent::encode(&extents)))
    }

    /// Makes the inode as long as its chunk map, or writes that off. `version` is its id and its birth.
    fn mend_inline(&mut self, table: &str, version: (Ino, SnapshotId)) -> Result<()> {
        let sql = format!("SELECT extents, size FROM {table} WHERE id = ? AND born = ?");
        let Some((packed, size)) = self.tuple::<(Vec<u8>, u64)>(&sql, version)? else {
            return Ok(());
        };
        let (extents, size) = match extent::decode(&packed).unwrap_or_default().last() {
            Some(last) => (Some(packed), last.end()),
            None => (self.stand_in(size)?, size),
        };
        let sql = format!("UPDATE {table} SET extents = ?, size = ? WHERE id = ? AND born = ?");
        self.change(&sql, params![extents, size, version.0, version.1])
    }

    /// A mended row is seen by the snapshots that saw the damaged one, or else by those that see its inode.
    pub(super) fn birth_of_run(&self, ino: Ino, start: u64) -> Result<SnapshotId> {
        let sql = "SELECT born FROM file_runs WHERE inode = ?1 AND start = ?2
                   UNION ALL SELECT born FROM inodes WHERE id = ?1";
        Ok(self.value(sql, params![ino, start as i64])?.unwrap_or(self.epoch()))
    }

    /// A run that stands in for what the file has from `start` to its next run. `None` if that is nothing.
    fn stand_in_run(&mut self, ino: Ino, start: u64) -> Result<Option<Placement>> {
        let (epoch, number) = self.locate(ino);
        let sql = concat!(
            "SELECT min(start) FROM (",
            as_of!("start", "file_runs", "inode = ?2 AND start > ?3"),
            ")"
        );
        let next =
            self.value(sql, params![epoch, number, start.min(MAX_FILE_SIZE)])?.unwrap_or(MAX_FILE_SIZE);
        let end = next.min(self.find_inode(ino)?.map_or(0, |inode| inode.size));
        let Some(extents) = self.stand_in(end.saturating_sub(start))? else { return Ok(None) };
        Ok(Some(Placement { start, run: self.add_run(&extents)? }))
    }

    /// The next pass sees to the reference counts.
    pub(super) fn write_off_run(&mut self, ino: Ino, start: u64) -> Result<()> {
        let born = self.birth_of_run(ino, start)?;
        self.unplace_run(ino, start)?;
        self.stand_in_run(ino, start)?.map_or(Ok(()), |place| self.place_run(ino, place, born))
    }

    /// The same for an inode of a snapshot.
    fn write_off_old_run(&mut self, ino: Ino, start: u64) -> Result<()> {
        const ROW: &str = "inode = ?1 AND start = ?2 AND ?3 BETWEEN born AND died";
        let (number, start_column, tree) = (ino.number(), start as i64, ino.snapshot());
        match self.stand_in_run(ino, start)? {
            Some(place) => self.change(
                &format!("UPDATE old_file_runs SET run = ?4, checksum = ?5 WHERE {ROW}"),
                params![number, start_column, tree, place.run, place.checksum()],
            ),
            None => self.change(
                &format!("DELETE FROM old_file_runs WHERE {ROW}"),
                params![number, start_column, tree],
            ),
        }
    }

    /// Records a block as lost, in no pack. A repair of the packs then looks for it.
    fn add_unplaced_block(&mut self, id: BlockId, len: u64) -> Result<()> {
        let block = Block::lost(len.min((*BLOCK_SIZES.end()).into()) as u32);
        let (head, _) = frame::encode(id, 0, &block, self.settings.compression);
        self.place_block(&head, Appended { pack: PackId(0), offset: 0 }, None)
    }
}
