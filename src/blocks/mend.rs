//! Reading through the damage of a pack with its parity, until the pack has been rewritten.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;

use super::Blocks;
use crate::error::Result;
use crate::host;
use crate::meta::{PackUse, StoredBlock};
use crate::store::parity::{Patches, Survey};
use crate::store::{BlockId, PackId, PackRef};

const REMEMBERED_PACKS: NonZeroUsize = NonZeroUsize::new(4).unwrap();
/// After this long, what a survey could not mend gets another one: the disk's error may have passed.
const DESPAIR: Duration = Duration::from_secs(60);

/// Its lock is held while a pack is surveyed, so that many readers cause one survey.
pub(super) struct Mends {
    surveyed: LruCache<PackId, Surveyed>,
    /// The packs that have been counted, each with the number of its damaged shards.
    counted: BTreeMap<PackId, usize>,
    /// Those that are yet to be rewritten.
    damaged_packs: BTreeSet<PackId>,
    /// Those that still have blocks after a rewrite, and are not worth another for their size.
    rewritten: BTreeSet<PackId>,
}

struct Surveyed {
    when: Instant,
    patches: Patches,
    /// The blocks that its parity cannot help; `None` if that is all of them.
    lost: Option<BTreeSet<BlockId>>,
}

impl Default for Mends {
    fn default() -> Self {
        Self {
            surveyed: LruCache::new(REMEMBERED_PACKS),
            counted: BTreeMap::new(),
            damaged_packs: BTreeSet::new(),
            rewritten: BTreeSet::new(),
        }
    }
}

impl Blocks {
    /// A block's frame and lead as they were written, if the parity of its pack can tell.
    pub(super) fn mended_frame(&self, stored: &StoredBlock) -> Result<Option<Vec<u8>>> {
        let pack = self.db.read(|meta| meta.pack(stored.pack.id))?;
        let Some(pack) = pack.filter(|pack| pack.parity > 0) else { return Ok(None) };
        let (id, span, mends) = (stored.head.id, stored.span(), &mut *self.mends.lock());
        let read = |offset, out: &mut [u8]| self.packs.read_leniently(pack.pack, offset, out);
        let patched = |patches: &Patches| {
            let mut bytes = vec![0; span.len as usize];
            read(span.offset, &mut bytes)?;
            patches.apply(span.offset, &mut bytes);
            Result::<_>::Ok(Some(bytes).filter(|bytes| stored.head.is_intact(bytes)))
        };
        let mut lost = BTreeSet::new();
        if let Some(known) = mends.surveyed.get(&pack.pack.id) {
            let (frame, is_recent) = (patched(&known.patches)?, host::now() < known.when + DESPAIR);
            if frame.is_some() || (is_recent && known.lost.as_ref().is_none_or(|lost| lost.contains(&id))) {
                return Ok(frame);
            }
            // The damage may have spread.
            lost = known.lost.clone().filter(|_| is_recent).unwrap_or_default();
        }
        let survey = self.survey(pack)?.filter(Survey::is_mendable);
        let patches = survey.as_ref().map(|survey| survey.patches(&read)).transpose()?.unwrap_or_default();
        let frame = patched(&patches)?;
        lost.extend(frame.is_none().then_some(id));
        if let Some(survey) = survey.as_ref().filter(|survey| !survey.is_clean()) {
            self.note_damaged(mends, pack.pack, survey.damaged_shards());
        }
        mends.surveyed.put(pack.pack.id, Surveyed { when: host::now(), patches, lost: survey.map(|_| lost) });
        Ok(frame)
    }

    fn survey(&self, PackUse { pack, size, parity, .. }: PackUse) -> Result<Option<Survey>> {
        let Some(name) = pack.name else { return Ok(None) };
        if self.packs.backing().is_none() && self.packs.size(pack)?.is_none() {
            return Ok(None);
        }
        let read = |offset, out: &mut [u8]| self.packs.read_leniently(pack, offset, out);
        Survey::take(&read, size.saturating_sub(parity)..size, name)
    }

    /// Reads all of a pack that has parity, and has it rewritten if any of it is damaged. `are_blocks_whole`
    /// says whether each of its blocks could be read.
    pub fn verify_parity(&self, pack: PackUse, are_blocks_whole: bool) -> Result<()> {
        let damaged = match self.survey(pack)? {
            Some(survey) if survey.is_mendable() || are_blocks_whole => survey.damaged_shards(),
            None if are_blocks_whole && self.packs.size(pack.pack)?.is_some() => 1,
            _ => 0,
        };
        if damaged > 0 {
            self.note_damaged(&mut self.mends.lock(), pack.pack, damaged);
        }
        Ok(())
    }

    /// The same damage is met again by the rewrite itself, and is no reason for another.
    fn note_damaged(&self, mends: &mut Mends, pack: PackRef, damaged_shards: usize) {
        match mends.counted.insert(pack.id, damaged_shards) {
            Some(earlier) if earlier == damaged_shards => return,
            Some(_) => {}
            None => {
                log::warn!(
                    "{pack} is damaged in {damaged_shards} places. Its parity makes up for that, and a mount that \
                     can write rewrites it. The disk may be failing"
                );
                self.db.lock().totals.mended_packs += 1;
            }
        }
        mends.damaged_packs.insert(pack.id);
        // The commit that follows wakes the thread that collects. A read-only store keeps no count, and any other
        // failure has halted the store.
        let _ = self.db.change(|meta| meta.save_totals());
    }

    /// The packs that are to be rewritten because of their damage.
    pub fn damaged_packs(&self) -> Vec<PackId> {
        self.mends.lock().damaged_packs.iter().copied().collect()
    }

    /// For a pack from which all that can be read has been moved.
    pub fn note_rewritten(&self, pack: PackId) {
        let is_left = self.db.lock().pack(pack).is_ok_and(|pack| pack.is_some());
        let mends = &mut *self.mends.lock();
        mends.damaged_packs.remove(&pack);
        mends.rewritten.extend(is_left.then_some(pack));
    }

    pub fn is_rewritten(&self, pack: PackId) -> bool {
        self.mends.lock().rewritten.contains(&pack)
    }

    /// For a pack that is gone, or may have been put back.
    pub fn forget_patches(&self, pack: PackId) {
        let mends = &mut *self.mends.lock();
        mends.surveyed.pop(&pack);
        mends.rewritten.remove(&pack);
    }
}
