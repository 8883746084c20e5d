//! The rules of everything that is only a sum of other rows, and of the next ids.

use std::collections::BTreeMap;
use std::num::Wrapping;

use rusqlite::params;
use rusqlite::types::Null;

use super::{Auditor, expand};
use crate::error::Result;
use crate::meta::totals::Sum;
use crate::meta::{DatasetId, Ino, Meta, SnapshotId, Totals};
use crate::store::{BlockId, Format, PackId};

const LISTS: u32 = 256;

impl Auditor<'_> {
    pub(super) fn next_ids(&mut self) -> Result<()> {
        let mut due = self.meta.with_unused_ids()?;
        // A snapshot may hold numbers that the live tree no longer has.
        let sql = "SELECT max(id & $NUMBER) FROM (SELECT id FROM inodes UNION ALL SELECT id FROM old_inodes)";
        let last = self.meta.value(&expand(sql), [])?.unwrap_or(0);
        due.next_inode = due.next_inode.max(Ino(last + 1));
        self.totals("ids that would be given out twice", due)
    }

    pub(super) fn sums(&mut self) -> Result<()> {
        self.packs()?;
        let counts = self.meta.count_trees()?;
        let (all, mut wrong) = (self.meta.snapshots_and_pins()?, Vec::new());
        for (dataset, counts) in &counts {
            wrong.extend(all.iter().filter(|it| it.dataset == *dataset).zip(counts));
        }
        wrong.retain(|(it, [_, files, bytes])| (it.files, it.logical_bytes) != (files.0, bytes.0));
        wrong.iter().try_for_each(|(snapshot, _)| self.found(snapshot.id, Null))?;
        self.judge("snapshots with wrong totals", |auditor| {
            wrong.iter().try_for_each(|(snapshot, [_, files, bytes])| {
                let sql = "UPDATE snapshots SET files = ?, logical_bytes = ? WHERE id = ?";
                auditor.meta.change(sql, params![files.0, bytes.0 as i64, snapshot.id])
            })
        })?;

        let live = |dataset| counts.get(&dataset).and_then(|all| all.last().copied()).unwrap_or_default();
        for dataset in self.meta.datasets().filter(|it| live(it.id)[1..] != [it.files, it.logical_bytes]) {
            self.found(dataset.id, Null)?;
        }
        self.judge("datasets with wrong totals", |auditor| {
            auditor.each_found(|meta, id, _| {
                meta.change_dataset(DatasetId(id), |it| [_, it.files, it.logical_bytes] = live(it.id))
            })
        })?;

        let meta = &*self.meta;
        let [inodes, files, logical_bytes] = live(DatasetId::WHOLE);
        let [live_bytes] =
            meta.add_up(&expand("SELECT size + $PACK_ENTRY FROM blocks WHERE size >> 32 = 0"))?;
        let [pack_bytes, parity_bytes] = meta.add_up("SELECT size, parity FROM packs")?;
        let [mut released, waiting] =
            meta.add_up("SELECT released, size * (level = 0) FROM blocks WHERE size >> 32 = 0")?;
        if meta.format == Format::One {
            released = meta.totals.released;
        }
        let mut unique_bytes = Wrapping(0);
        match meta.each_block(|it| unique_bytes += u64::from(it.head.kept())) {
            // Reported already, by the rule for the records of blocks.
            Err(error) if error.is_damage() => return Ok(()),
            result => result?,
        }
        let due = Totals {
            inodes,
            files,
            logical_bytes,
            unique_bytes,
            live_bytes,
            pack_bytes,
            released,
            waiting,
            parity_bytes,
            stamps: if meta.format < Format::Three { meta.totals.stamps } else { meta.add_up_stamps()? },
            ..meta.totals
        };
        self.totals("totals that do not add up", due)
    }

    fn totals(&mut self, fault: &str, due: Totals) -> Result<()> {
        if due != self.meta.totals {
            log::debug!("found {:?}, expected {due:?}", self.meta.totals);
            self.audit.faults.push(fault.to_owned());
            if self.mending {
                self.meta.totals = due;
                self.meta.save_totals()?;
            }
        }
        Ok(())
    }

    pub(super) fn chunk_lists(&mut self) -> Result<()> {
        let mut after = BlockId(0);
        loop {
            let lists = self.meta.chunk_lists(after, LISTS)?;
            let Some((last, _)) = lists.last() else { break };
            after = *last;
            for (block, list) in lists {
                self.note(
                    "INSERT INTO found (id) SELECT block FROM chunk_lists
                     WHERE block = ? AND (count IS NOT ? OR block NOT IN (SELECT id FROM blocks))",
                    params![block, list.map(|list| list.0.len())],
                )?;
            }
            self.progress.advance(LISTS.into())?;
        }
        self.judge("blocks with a damaged list of fingerprints", |auditor| {
            auditor.run("DELETE FROM chunk_lists WHERE block IN (SELECT id FROM found)")
        })?;
        let [chunks] = self.meta.add_up("SELECT count FROM chunk_lists")?;
        self.totals("a wrong count of chunks", Totals { chunks, ..self.meta.totals })
    }

    /// Before the blocks, whose records cannot be read beside a bad one of their pack.
    pub(super) fn pack_records(&mut self) -> Result<()> {
        // Without its record a pack's file is a stray, in which its blocks are found again.
        self.rule(
            "packs whose record makes no sense",
            "SELECT id, NULL, NULL FROM packs
             WHERE id < 1 OR size >> 32 OR length(name) != 32 OR name IS NULL AND id < (SELECT max(id) FROM packs)",
            "DELETE FROM packs WHERE id IN (SELECT id FROM found)",
        )?;
        self.audit.is_miscounted |= self.rule(
            "packs that are wrongly listed as freed",
            "SELECT id, NULL, NULL FROM freed_packs
             WHERE id < 1 OR length(name) != 32 OR id IN (SELECT id FROM packs) OR name IN (SELECT name FROM packs)",
            "DELETE FROM freed_packs WHERE id IN (SELECT id FROM found)",
        )?;
        Ok(())
    }

    fn packs(&mut self) -> Result<()> {
        for (column, of_block) in [
            ("live", "size + $PACK_ENTRY"),
            ("released", "released & 0xffffffff"),
            ("waiting", "size * (level = 0)"),
        ] {
            self.rule(
                &format!("packs with a wrong count of {column} bytes"),
                &format!(
                    "SELECT id, due, NULL FROM (
                         SELECT id, {column}, (SELECT coalesce(sum({of_block}), 0) FROM blocks
                                               WHERE pack = packs.id AND size >> 32 = 0) AS due FROM packs)
                     WHERE {column} != due"
                ),
                &format!("UPDATE packs SET {column} = value FROM found WHERE found.id = packs.id"),
            )?;
        }
        Ok(())
    }
}

impl Meta {
    /// For each snapshot of each dataset, and then its live tree: the inodes, the regular files among them, and their sizes.
    fn count_trees(&self) -> Result<BTreeMap<DatasetId, Vec<[Sum; 3]>>> {
        let trees = self.trees()?;
        // At first, by how much each differs from the one before.
        let mut all = BTreeMap::from_iter(
            trees.epochs.iter().map(|(id, it)| (*id, vec![[Wrapping(0); 3]; it.len() + 1])),
        );
        let rows = |table, died| {
            format!(
                "SELECT id, born, {died}, dataset, 1, mode & $KIND = $FILE, iif(mode & $KIND = $FILE, size, 0) FROM {table} WHERE links > 0"
            )
        };
        let sql = [rows("inodes", "1 << 62"), rows("old_inodes", "died")].join(" UNION ALL ");
        self.each(&expand(&sql), [], |row| {
            let number = |column| row.get(column).map(|number: i64| number as u64);
            let own = Some(DatasetId(number(3)?)).filter(|own| *own != DatasetId::WHOLE);
            for dataset in own.into_iter().chain([DatasetId::WHOLE]) {
                let Some(counts) = all.get_mut(&dataset) else { continue };
                let epochs = (SnapshotId(number(1)?), SnapshotId(number(2)?));
                let seeing = trees.seeing(dataset, Ino(number(0)?), epochs);
                for (sum, amount) in [number(4)?, number(5)?, number(6)?].into_iter().enumerate() {
                    counts[seeing.start][sum] += amount;
                    counts[seeing.end][sum] -= amount;
                }
            }
            Ok(())
        })?;
        for counts in all.values_mut() {
            counts.pop();
            for tree in 1..counts.len() {
                counts[tree] = std::array::from_fn(|sum| counts[tree][sum] + counts[tree - 1][sum]);
            }
        }
        Ok(all)
    }

    /// Sums each column as the totals do. SQLite's own sum fails where they wrap.
    fn add_up<const N: usize>(&self, sql: &str) -> Result<[Sum; N]> {
        let mut sums = [Wrapping(0); N];
        self.each(sql, [], |row| {
            for (column, sum) in sums.iter_mut().enumerate() {
                *sum += row.get::<_, i64>(column)? as u64;
            }
            Ok(())
        })?;
        Ok(sums)
    }

    /// Makes strays of the sealed packs in which no block is on record. A commit would remove them.
    pub fn disown_empty_packs(&mut self) -> Result<()> {
        self.change(
            "/* scan */ DELETE FROM packs WHERE name NOT NULL AND id NOT IN (SELECT pack FROM blocks)",
            [],
        )?;
        [self.totals.pack_bytes, self.totals.parity_bytes] =
            self.add_up("/* scan */ SELECT size, parity FROM packs")?;
        self.save_totals()
    }

    /// The packs that blocks are said to lie in, but that have no record.
    pub fn unrecorded_packs(&self) -> Result<Vec<PackId>> {
        let sql = "/* scan */ SELECT DISTINCT pack FROM blocks WHERE pack NOT IN (SELECT id FROM packs)";
        self.rows(sql, [], |row| row.get(0))
    }
}
