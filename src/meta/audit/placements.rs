//! The rows that place runs in files, and the search for what a damaged one used to say.

use std::collections::BTreeSet;

use rusqlite::params;

use super::Auditor;
use crate::error::Result;
use crate::meta::runs::{Placement, RunId};
use crate::meta::sql::blob;
use crate::meta::{Extent, Ino, Meta};

impl Auditor<'_> {
    pub(super) fn placements(&mut self) -> Result<()> {
        self.meta.each("SELECT inode, start, run, checksum FROM file_runs", [], |row| {
            let ((place, checksum), ino): (_, i64) = (Placement::read(row)?, row.get(0)?);
            if place.checksum() != checksum {
                self.found(ino, place.start as i64)?;
            }
            self.progress.advance(1)
        })?;
        self.audit.has_losses |= self.judge("inodes with a misplaced run", |auditor| {
            let mut incomplete = BTreeSet::new();
            auditor.each_found(|meta, ino, start| {
                let place = meta.true_placement(Ino(ino), start)?;
                let born = meta.birth_of_run(Ino(ino), start)?;
                meta.unplace_run(Ino(ino), start)?;
                incomplete.extend(place.is_none().then_some(Ino(ino)));
                place.map_or(Ok(()), |place| meta.place_run(Ino(ino), place, born))
            })?;
            incomplete.into_iter().try_for_each(|ino| auditor.meta.write_off_gaps(ino))
        })?;
        Ok(())
    }
}

impl Meta {
    /// For a file that has lost a run from an unknown place: any gap between its runs may have held data.
    fn write_off_gaps(&mut self, ino: Ino) -> Result<()> {
        let mut gaps = Vec::new();
        self.each_run(ino, self.inode(ino)?.size, |range, extents| {
            let end = extents.map(|extents| extents.last().map_or(range.start, Extent::end));
            gaps.extend(end.filter(|end| *end < range.end));
            Ok(())
        })?;
        gaps.into_iter().try_for_each(|start| self.write_off_run(ino, start))
    }

    /// What fits the checksum of the row at `start`: the row but for one bit, or its run right after another.
    fn true_placement(&self, ino: Ino, start: u64) -> Result<Option<Placement>> {
        let sql = "SELECT inode, start, run, checksum FROM file_runs WHERE inode = ? AND start = ?";
        let row_at = |start: u64| self.row(sql, params![ino, start as i64], Placement::read);
        let Some((place, checksum)) = row_at(start)? else { return Ok(None) };
        if ((place.checksum() ^ checksum) & 0xff_ffff).count_ones() <= 1 {
            return Ok(Some(place));
        }
        let flipped = (0..u64::BITS).flat_map(|bit| {
            [
                Placement { start: start ^ 1 << bit, ..place },
                Placement { run: RunId(place.run.0 ^ 1 << bit), ..place },
            ]
        });
        let fits = |it: &Placement| it.checksum() == checksum && i64::try_from(it.start).is_ok();
        let mut fitting: Vec<_> = flipped.chain([Placement { start: 0, ..place }]).filter(fits).collect();
        if fitting.is_empty() {
            let sql = "SELECT extents, start, run, checksum FROM file_runs CROSS JOIN runs ON id = run
                       WHERE inode = ?";
            self.each(sql, [ino], |row| {
                let end =
                    Placement::read(row)?.0.unpack(blob(row, 0)?).and_then(|it| it.last().map(Extent::end));
                fitting.extend(end.map(|start| Placement { start, ..place }).filter(fits));
                Ok(())
            })?;
        }
        for candidate in fitting {
            if candidate.start == start || row_at(candidate.start)?.is_none() {
                return Ok(Some(candidate));
            }
        }
        Ok(None)
    }
}
