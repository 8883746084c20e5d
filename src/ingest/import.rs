//! Storing bytes that come from another store. It goes past the queue, since the caller wants to know where they lie.

use std::ops::Range;

use rangemap::RangeSet;

use super::known::Stored;
use super::section::{ChunkKind, Section, chunks_of};
use super::{Released, Trail};
use crate::error::Result;
use crate::meta::{Extent, extent};

impl Released<'_> {
    /// Gives extents for just the `wanted` ranges of a file, whose `bytes` start at `at`. With a `trail`, all the bytes
    /// are cut and looked up. Without, the wanted ones are stored as they are.
    pub fn import(
        &self,
        (at, bytes): (u64, &[u8]),
        wanted: &RangeSet<u64>,
        trail: Option<&mut Trail>,
    ) -> Result<Vec<Extent>> {
        let (ingest, mut planned) = (self.ingest(), None);
        ingest.index.prepare();
        if let Some(trail) = trail {
            let chunks = chunks_of(&ingest.chunker.cuts(bytes), bytes.len(), ChunkKind::Whole);
            let section = Section::new(at, bytes, chunks.into_iter(), &ingest.keys);
            let mut known = Stored::new(ingest);
            let plans = section.plan(&mut known, trail, ingest.narrowing.then_some(&ingest.keys));
            known.read_ahead();
            known.heal()?;
            planned = Some((section, plans));
        }
        let slice = |range: Range<u64>| &bytes[(range.start - at) as usize..(range.end - at) as usize];
        let (extents, filled) = ingest.blocks.fill(|filler| {
            let (mut placed, mut extents) = (Vec::new(), Vec::new());
            if let Some((section, plans)) = planned {
                section.place(plans, filler, &mut placed);
            }
            // What the pipeline would make a hole is data in the other store, and so it is here.
            for range in wanted.iter() {
                let mut from = range.start;
                for found in extent::clip(&placed, range.clone()) {
                    filler.push(from, slice(from..found.at), &mut extents);
                    extent::append(&mut extents, [found]);
                    from = found.end();
                }
                filler.push(from, slice(from..range.end), &mut extents);
            }
            extents
        });
        ingest.db.or_halt(ingest.write_blocks(filled)).map(|()| extents)
    }
}
