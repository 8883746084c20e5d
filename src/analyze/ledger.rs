//! Places sections in the model, one file after another, and counts what a store would record.

use rustc_hash::FxHashSet;
use twox_hash::XxHash3_64;

use super::inputs::{FileId, Inputs};
use super::model::Model;
use crate::blocks::Filled;
use crate::ingest::{Fingerprinter, Plan, Section, Trail};
use crate::meta::{self, Extent, extent};
use crate::opaque::{OpaqueBytes, OpaqueKind};
use crate::settings::Settings;

/// A file's extents are counted and dropped whenever it has this many.
const KEPT_EXTENTS: usize = 4096;

#[derive(Default)]
pub struct Counts {
    /// Of the inputs: what is no hole, and of that what narrowing found and what is new.
    pub mapped_bytes: u64,
    pub narrowed_bytes: u64,
    pub unique_bytes: u64,
    /// Of those that are new.
    pub opaque: OpaqueBytes,
    pub blocks: u64,
    pub pieces: u64,
    pub extents: u64,
    pub jumps: u64,
    pub hints: u64,
    /// The encoded chunk lists and chunk maps.
    pub list_bytes: u64,
    pub map_bytes: u64,
    /// The runs that files name, and the different ones among them.
    pub file_runs: u64,
    pub runs: u64,
}

pub struct Ledger<'a> {
    model: Model<'a>,
    counts: Counts,
    /// The file at hand, how its stream stands, and its extents that are not counted yet.
    file: Option<FileId>,
    trail: Trail,
    extents: Vec<Extent>,
    last_read: Option<Extent>,
    /// Hashes of the runs, since a store keeps equal ones once.
    runs: FxHashSet<u64>,
}

impl<'a> Ledger<'a> {
    pub fn new(inputs: &'a Inputs<'a>, settings: &Settings) -> Self {
        let (counts, trail, extents, runs) = Default::default();
        Self {
            model: Model::new(inputs, settings),
            counts,
            file: None,
            trail,
            extents,
            last_read: None,
            runs,
        }
    }

    /// Gives the blocks that the section filled.
    pub fn store(
        &mut self,
        (file, opaque): (FileId, Option<OpaqueKind>),
        section: &Section<'_>,
        narrowing: Option<&Fingerprinter>,
    ) -> Vec<Filled> {
        if self.file.replace(file) != Some(file) {
            self.end_file();
        }
        let plans = section.plan(&mut self.model, &mut self.trail, narrowing);
        for plan in &plans {
            // With nothing new, it is a duplicate that the index did not have yet.
            if let Plan::New { narrowed, .. } = plan
                && !narrowed.new.is_empty()
            {
                self.counts.narrowed_bytes += extent::total(narrowed.shared.iter().copied());
            }
        }
        let mut extents = Vec::new();
        let new_bytes = section.place(plans, &mut self.model.filler, &mut extents) as u64;
        self.counts.unique_bytes += new_bytes;
        opaque.inspect(|kind| self.counts.opaque.add(*kind, new_bytes));
        self.model.trace(file, &extents);

        for next in &extents {
            let last = self.last_read.replace(*next);
            self.counts.jumps += u64::from(last.is_some_and(|last| !self.model.is_sequel(&last, next)));
            self.counts.mapped_bytes += u64::from(next.len);
        }
        extent::append(&mut self.extents, extents);
        if self.extents.len() >= KEPT_EXTENTS {
            // The last run may still grow, and stays long enough not to pass for a short file's map.
            let kept: usize = meta::runs_of(&self.extents)
                .collect::<Vec<_>>()
                .iter()
                .rev()
                .take(2)
                .map(|run| run.len())
                .sum();
            self.count_runs(self.extents.len() - kept);
        }
        self.take_filled()
    }

    fn take_filled(&mut self) -> Vec<Filled> {
        let filled = self.model.take_filled();
        let chunks = filled.iter().flat_map(|block| &block.list.0);
        self.counts.hints += chunks.map(|chunk| chunk.keys().count() as u64).sum::<u64>();
        filled
    }

    /// Counts the first `len` extents as runs, and drops them.
    fn count_runs(&mut self, len: usize) {
        for run in meta::runs_of(&self.extents[..len]).map(meta::pack_run) {
            self.counts.file_runs += 1;
            if self.runs.insert(XxHash3_64::oneshot(&run)) {
                self.counts.map_bytes += run.len() as u64;
            }
        }
        self.counts.extents += self.extents.drain(..len).len() as u64;
    }

    fn end_file(&mut self) {
        self.trail = Trail::default();
        if self.extents.len() > meta::MAX_INLINE {
            self.count_runs(self.extents.len());
        } else if !self.extents.is_empty() {
            self.counts.map_bytes += extent::encode(&self.extents).len() as u64;
            self.counts.extents += self.extents.drain(..).len() as u64;
        }
    }

    /// The final counts, and the block that was left part filled.
    pub fn finish(mut self) -> (Counts, Vec<Filled>) {
        self.end_file();
        self.model.filler.finish();
        let filled = self.take_filled();
        let Self { model, counts, runs, .. } = self;
        let (blocks, pieces, list_bytes) = (model.blocks(), model.pieces(), model.list_bytes());
        (Counts { blocks, pieces, list_bytes, runs: runs.len() as u64, ..counts }, filled)
    }
}
