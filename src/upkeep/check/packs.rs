//! Checks the packs against the live database, a few rows at a time.
//!
//! Collection goes on meanwhile. So whatever looks wrong counts only if its row is still as it was.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::Findings;
use crate::error::Result;
use crate::meta::{Chunk, Database, PackUse, StoredBlock};
use crate::progress::Progress;
use crate::store::chain::Decoder;
use crate::store::{Block, BlockId, Cache, Layout, PackId, PackName, PackRef, Packs, pack, sealed};
use crate::volume::{Inventory, Volume};

const ROWS: u32 = 256;

struct Checker<'a> {
    volume: &'a Volume,
    findings: &'a mut Findings,
    progress: &'a Progress,
    remote: Option<Inventory<'a>>,
    /// Its own: the mount's would hide what is on disk, and its readers have better use for it.
    cache: Cache<BlockId, Block>,
    decoder: RefCell<Decoder>,
}

pub(super) fn check(volume: &Volume, findings: &mut Findings, progress: &Progress) -> Result<()> {
    let remote = volume.take_inventory(findings.report.data, progress)?;
    if remote.as_ref().is_some_and(|remote| remote.is_copy_damaged) {
        findings.is_remote_copy_damaged = true;
        findings.report.problems.push("the copy of the database on the remote is damaged".into());
    }
    let totals = volume.db.lock().totals;
    progress.begin_bytes(
        if findings.report.data { "reading packs" } else { "checking packs" },
        totals.pack_bytes.0,
    );
    let cache = Cache::new(volume.budget.block_cache() / 2, |block: &Block| block.bytes.capacity());
    let mut checker = Checker { volume, findings, progress, remote, cache, decoder: RefCell::default() };
    let mut after = PackId(0);
    // Those that are begun later would have a busy store checked for ever.
    while after < totals.next_pack
        && let Some(pack) = { volume.db.lock().packs(after, 1)?.pop() }
    {
        after = pack.pack.id;
        checker.pack(pack)?;
    }
    checker.unrecorded_packs()?;
    checker.strays()
}

impl Checker<'_> {
    fn pack(&mut self, mut pack: PackUse) -> Result<()> {
        let fault = loop {
            let Some(fault) = self.file_fault(pack)? else { break None };
            let Some(now) = self.volume.db.lock().pack(pack.pack.id)? else { return Ok(()) };
            if now.pack == std::mem::replace(&mut pack, now).pack {
                break Some(fault);
            }
        };
        // Opening a store pads an open pack that is short or gone, so its size says nothing.
        let reads = self.findings.report.data || fault.is_some() || pack.pack.name.is_none();
        let damaged = if reads { self.blocks_in(pack.pack.id)? } else { 0 };
        if fault.is_some() || damaged > 0 {
            self.report(pack.pack, fault.unwrap_or("is damaged"), damaged);
        }
        self.findings.report.packs += 1;
        self.findings.report.pack_bytes += pack.size;
        self.progress.advance(pack.size)
    }

    fn report(&mut self, pack: PackRef, fault: &str, blocks: u64) {
        self.findings.damaged_packs.push(pack);
        self.findings.report.problems.push(format!("{pack} {fault}; blocks affected: {blocks}"));
    }

    fn file_fault(&self, PackUse { pack, size, .. }: PackUse) -> Result<Option<&'static str>> {
        if let Some(remote) = &self.remote
            && let Some(fault) = remote.fault(pack)?
        {
            return Ok(Some(fault));
        }
        let packs = &self.volume.blocks.packs;
        // A file that is held open would go on being read after it was removed or replaced.
        packs.forget(pack.id);
        self.volume.blocks.forget_patches(pack.id);
        Ok(match (packs.size(pack)?, pack.name) {
            // Its row comes before its file.
            (None, None) if size == 0 => None,
            (None, _) if packs.is_in_backing(pack) => None,
            (None, _) => Some("is missing"),
            (Some(found), _) if found < size => Some("is cut short"),
            (Some(found), Some(_)) if found > size => Some("is too long"),
            (Some(_), name) if self.findings.report.data => {
                packs.evict(pack);
                match packs.read(pack, 0, size.min(pack::MAX_SIZE) as u32) {
                    Err(error) if error.is_damage() => Some("cannot be read"),
                    Err(error) => return Err(error),
                    Ok(bytes) => {
                        name.filter(|name| !sealed::is_intact(&bytes, *name)).map(|_| "fails its checksums")
                    }
                }
            }
            _ => None,
        })
    }

    /// Checks the blocks of a pack, and says how many are damaged.
    fn blocks_in(&mut self, pack: PackId) -> Result<u64> {
        let (mut after, mut damaged) = (BlockId(0), 0);
        loop {
            let blocks = self.volume.db.lock().blocks_in(pack, after, ROWS)?;
            let Some(last) = blocks.last() else { return Ok(damaged) };
            after = last.head.id;
            for stored in blocks {
                damaged += u64::from(!self.block(&stored)?);
                if self.findings.report.data {
                    self.fingerprints(&stored)?;
                }
                self.progress.advance(0)?;
            }
        }
    }

    /// False if it is damaged.
    fn block(&mut self, stored: &StoredBlock) -> Result<bool> {
        let (block, is_sound) = self.volume.blocks.examine(stored, &mut self.decoder.borrow_mut())?;
        let head = &stored.head;
        if !is_sound {
            if self.volume.db.lock().block(head.id)?.is_none_or(|now| now.place() != stored.place()) {
                return Ok(true);
            }
            block.gaps.iter().for_each(|gap| self.findings.lost.insert(head.id, gap.clone(), head.len));
        }
        self.cache.get_or_load(head.id, || Ok(block)).map(|_| is_sound)
    }

    fn fingerprints(&mut self, stored: &StoredBlock) -> Result<()> {
        let id = stored.head.id;
        let list = self.volume.db.lock().chunk_list(id)?;
        let mut is_sound = true;
        for chunk in &list.0 {
            let keys = &self.volume.ingest.keys;
            if self.bytes_of(chunk)?.is_some_and(|bytes| keys.fingerprint(&bytes) != chunk.fingerprint) {
                is_sound = false;
                for extent in chunk.extents.iter().filter(|extent| extent.block == id) {
                    self.findings.lost.insert(id, extent.in_block(), stored.head.len);
                }
            }
        }
        if !is_sound {
            self.findings.wrong_lists.push(id);
            self.findings.report.problems.push(format!("{id} has bytes that do not match their fingerprint"));
        }
        Ok(())
    }

    /// `None` if some have been collected or lost.
    fn bytes_of(&self, chunk: &Chunk) -> Result<Option<Vec<u8>>> {
        let mut bytes = vec![0; chunk.len as usize];
        for extent in &chunk.extents {
            let block = self.load(extent.block)?;
            let Some(found) = block.get(extent.in_block()) else { return Ok(None) };
            bytes[extent.within(0)].copy_from_slice(found);
        }
        Ok(Some(bytes))
    }

    fn load(&self, id: BlockId) -> Result<Arc<Block>> {
        self.cache.get_or_load(id, || {
            let Some(stored) = self.volume.db.lock().block(id)? else { return Ok(Block::default()) };
            self.volume.blocks.decode(&stored, &mut self.decoder.borrow_mut())
        })
    }

    fn unrecorded_packs(&mut self) -> Result<()> {
        for id in self.volume.db.view()?.unrecorded_packs()? {
            let damaged = self.blocks_in(id)?;
            self.findings.damaged_packs.push(PackRef { id, name: None });
            let problem = format!("pack number {} has no record; blocks affected: {damaged}", id.0);
            self.findings.report.problems.push(problem);
        }
        Ok(())
    }

    fn strays(&mut self) -> Result<()> {
        let Volume { db, blocks, layout, .. } = self.volume;
        let Findings { strays, report, .. } = self.findings;
        *strays = find_strays(layout, &blocks.packs, db)?;
        report.problems.extend(strays.iter().map(|name| format!("pack {name} is not in the database")));
        Ok(())
    }
}

/// It looks in the order in which a pack moves on: from the packs to the freed ones, then off the disk.
pub fn find_strays(layout: &Layout, packs: &Packs, db: &Database) -> Result<Vec<PackName>> {
    let mut strays: BTreeSet<_> = packs.list_sealed()?.into_iter().collect();
    let mut known = |pack: &PackRef| {
        if let Some(name) = pack.name {
            strays.remove(&name);
        }
    };
    let mut after = PackId(0);
    loop {
        let packs = db.lock().packs(after, ROWS)?;
        let Some(last) = packs.last() else { break };
        after = last.pack.id;
        packs.iter().for_each(|it| known(&it.pack));
    }
    db.lock().freed_packs(u32::MAX)?.iter().for_each(known);
    Ok(strays.into_iter().filter(|name| layout.sealed_pack(*name).exists()).collect())
}
