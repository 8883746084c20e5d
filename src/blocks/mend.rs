//! Reading through the damage of a pack with its parity, until the pack has been rewritten.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

use lru::LruCache;

use super::Blocks;
use crate::error::Result;
use crate::meta::{PackUse, StoredBlock};
use crate::store::PackId;
use crate::store::parity::{Patches, Survey};

const REMEMBERED_PACKS: NonZeroUsize = NonZeroUsize::new(4).unwrap();

/// Its lock is held while a pack is surveyed, so that many readers cause one survey.
pub(super) struct Mends {
    /// They are empty for a pack whose parity cannot help.
    patches: LruCache<PackId, Patches>,
    /// The packs that have been counted, and those that are yet to be rewritten.
    counted: BTreeSet<PackId>,
    ailing: BTreeSet<PackId>,
}

impl Default for Mends {
    fn default() -> Self {
        Self { patches: LruCache::new(REMEMBERED_PACKS), counted: BTreeSet::new(), ailing: BTreeSet::new() }
    }
}

impl Blocks {
    /// A block's frame and lead as they were written, if the parity of its pack can tell.
    pub(super) fn mended_frame(&self, stored: &StoredBlock) -> Result<Option<Vec<u8>>> {
        let Some(pack) = self.db.read(|meta| meta.pack(stored.pack.id))?.filter(|pack| pack.parity > 0)
        else {
            return Ok(None);
        };
        let (span, mends) = (stored.span(), &mut *self.mends.lock());
        let read = |offset, out: &mut [u8]| self.packs.read_leniently(pack.pack, offset, out);
        let patched = |patches: &Patches| {
            let mut bytes = vec![0; span.len as usize];
            read(span.offset, &mut bytes)?;
            patches.apply(span.offset, &mut bytes);
            Result::<_>::Ok(Some(bytes).filter(|bytes| stored.head.is_intact(bytes)))
        };
        if let Some(known) = mends.patches.get(&pack.pack.id) {
            // If patches that once helped no longer do, the damage has spread.
            let frame = patched(known)?;
            if frame.is_some() || known.is_empty() {
                return Ok(frame);
            }
        }
        let survey = self.survey(pack)?;
        let patches = survey.as_ref().map(|survey| survey.patches(&read)).transpose()?.unwrap_or_default();
        let frame = patched(&patches)?;
        if let Some(survey) = survey.filter(|survey| !survey.is_clean() && survey.is_mendable()) {
            self.note_ailing(mends, pack, &survey);
        }
        mends.patches.put(pack.pack.id, patches);
        Ok(frame)
    }

    fn survey(&self, PackUse { pack, size, .. }: PackUse) -> Result<Option<Survey>> {
        let Some(name) = pack.name else { return Ok(None) };
        if self.packs.backing().is_none() && self.packs.size(pack)?.is_none() {
            return Ok(None);
        }
        Survey::take(&|offset, out| self.packs.read_leniently(pack, offset, out), size, name)
    }

    /// Reads all of a pack that has parity, and has it rewritten if it is damaged. False if the parity
    /// cannot vouch for every block.
    pub fn verify_by_parity(&self, pack: PackUse) -> Result<bool> {
        let Some(survey) = self.survey(pack)?.filter(Survey::is_mendable) else { return Ok(false) };
        if !survey.is_clean() {
            self.note_ailing(&mut self.mends.lock(), pack, &survey);
        }
        Ok(true)
    }

    fn note_ailing(&self, mends: &mut Mends, PackUse { pack, .. }: PackUse, survey: &Survey) {
        mends.ailing.insert(pack.id);
        if mends.counted.insert(pack.id) {
            log::warn!(
                "{pack} has {} damaged pieces. Its parity makes up for them, and a mount that can write \
                 rewrites it. The disk may be failing",
                survey.damaged_shards()
            );
            self.db.lock().totals.mended_packs += 1;
        }
        // The commit that follows wakes the thread that collects.
        let _ = self.db.change(|meta| meta.save_totals());
    }

    /// The packs that are to be rewritten because of their damage.
    pub fn take_ailing(&self) -> Vec<PackId> {
        std::mem::take(&mut self.mends.lock().ailing).into_iter().collect()
    }

    /// For a pack that is gone, or may have been put back.
    pub fn forget_patches(&self, pack: PackId) {
        self.mends.lock().patches.pop(&pack);
    }
}
