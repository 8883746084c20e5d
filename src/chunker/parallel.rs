//! The parallel chunking of "P-Dedupe: Exploiting Parallelism in Data Deduplication System".
//!
//! Each section is cut as if a chunk began at its first byte. A cut depends only on the bytes since the previous one,
//! so once the true cuts meet a guessed one, all later guesses are true. That usually takes a chunk or two.

use std::thread;

use super::{Chunker, Cut};

impl Chunker {
    /// The true cuts of `tail` followed by `section`, given `guessed`, which is `self.cuts(section)`.
    ///
    /// `tail` runs from the last true cut to the start of the section, and the first cut counts from its start.
    pub fn mend(&self, tail: &[u8], section: &[u8], guessed: &[Cut]) -> Vec<Cut> {
        let mut cuts = Vec::with_capacity(guessed.len() + 2);
        let mut done = 0;
        if !tail.is_empty() {
            let seam = [tail, &section[..section.len().min(self.max_len())]].concat();
            while done < tail.len() {
                let Some(cut) = self.cut(&seam[done..]) else { return cuts };
                cuts.push(cut);
                done += cut.len;
            }
        }

        let (mut true_at, mut guessed_at) = (done - tail.len(), 0);
        let mut guessed = guessed.iter();
        while true_at != guessed_at {
            if guessed_at < true_at
                && let Some(wrong) = guessed.next()
            {
                guessed_at += wrong.len;
            } else if let Some(cut) = self.cut(&section[true_at..]) {
                cuts.push(cut);
                true_at += cut.len;
            } else {
                return cuts;
            }
        }
        cuts.extend(guessed);
        cuts
    }

    /// Exactly [`cuts`](Self::cuts), with one section of `data` on each of `threads` threads.
    pub fn cuts_on(&self, data: &[u8], threads: usize) -> Vec<Cut> {
        let section_len = data.len().div_ceil(threads.max(1)).max(self.max_len());
        let (first, others) = data.split_at(section_len.min(data.len()));
        thread::scope(|scope| {
            let spawn = |section| (section, scope.spawn(move || self.cuts(section)));
            let workers: Vec<_> = others.chunks(section_len).map(spawn).collect();
            let mut cuts = self.cuts(first);
            let (mut last_cut, mut seam) = (total_len(&cuts), first.len());
            for (section, worker) in workers {
                let guessed = worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                let mended = self.mend(&data[last_cut..seam], section, &guessed);
                last_cut += total_len(&mended);
                seam += section.len();
                cuts.extend(mended);
            }
            cuts
        })
    }
}

fn total_len(cuts: &[Cut]) -> usize {
    cuts.iter().map(|cut| cut.len).sum()
}
