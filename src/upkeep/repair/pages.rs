//! Puts back single pages of the database, where it is certain what they held. That loses nothing.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::meta::{Database, Page, RawPages};
use crate::progress::Progress;
use crate::store::{Aside, Format, Layout};
use crate::volume::Options;
use crate::volume::backup::Manifest;

/// The damaged pages that are held in memory at a time.
const BATCH: usize = 4096;
/// The pages that are searched for a flipped bit. Where there are more, bits are not the trouble.
const MAX_SEARCHES: usize = 1000;

struct Mender<'a> {
    layout: &'a Layout,
    database: RawPages,
    copy: Option<Manifest>,
    aside: &'a mut Aside,
    searches: usize,
    corrected: u64,
    restored: u64,
    resealed: u64,
}

pub fn mend(
    layout: &Layout,
    options: &Options,
    aside: &mut Aside,
    progress: &Progress,
) -> Result<Vec<String>> {
    let (_lock, path) = (layout.lock()?, layout.database());
    let copy = Manifest::load(layout).filter(|copy| copy.format == Format::CURRENT);
    // Damage to the first page can make it look like one without a checksum.
    if !path.exists() || (copy.is_none() && Database::format(&path, &options.disk)? != Format::CURRENT) {
        return Ok(Vec::new());
    }
    let database = RawPages::open(&path, &options.disk)?;
    let pages = database.count(copy.as_ref().map_or(0, |copy| copy.pages));
    let mut mender =
        Mender { layout, database, copy, aside, searches: 0, corrected: 0, restored: 0, resealed: 0 };
    progress.begin("mending pages of the database", pages.into());
    let mut damaged = BTreeMap::new();
    for number in 0..pages {
        damaged.extend(mender.database.damaged(number)?.map(|page| (number, page)));
        if damaged.len() == BATCH || number + 1 == pages {
            mender.mend(std::mem::take(&mut damaged))?;
        }
        progress.advance(1)?;
    }
    let counts = [
        ("pages of the database, put back from its copy", mender.restored),
        ("pages of the database in which one flipped bit was corrected", mender.corrected),
        ("pages of the database that another program had left without a checksum", mender.resealed),
    ];
    Ok(counts
        .iter()
        .filter(|(_, count)| *count > 0)
        .map(|(what, count)| format!("{what}: {count}"))
        .collect())
}

impl Mender<'_> {
    fn mend(&mut self, damaged: BTreeMap<u32, Page>) -> Result<()> {
        let mut mended = self.copied(&damaged);
        self.restored += mended.len() as u64;
        for (number, page) in &damaged {
            if let Some(page) = self.database.resealed(*number, page).filter(|_| !mended.contains_key(number))
            {
                mended.insert(*number, page);
                self.resealed += 1;
            }
            if !mended.contains_key(number) && self.searches < MAX_SEARCHES {
                self.searches += 1;
                if let Some(page) = RawPages::corrected(*number, page) {
                    mended.insert(*number, page);
                    self.corrected += 1;
                }
            }
        }
        let Some(first) = mended.keys().next() else { return Ok(()) };
        let replaced: Vec<Page> = mended.keys().map(|number| damaged[number]).collect();
        let path = self.layout.database().with_extension(format!("db-pages-from-{first}"));
        self.aside.put(&path, replaced.as_flattened())?;
        mended.iter().try_for_each(|(number, page)| self.database.restore(*number, page))?;
        self.database.sync()
    }

    /// Those of the pages that have not changed since the copy was made, as it has them.
    fn copied(&self, damaged: &BTreeMap<u32, Page>) -> BTreeMap<u32, Page> {
        let (mut found, mut wanted) = (BTreeMap::new(), damaged.clone());
        let Some((copy, id)) = self.copy.as_ref().map(|copy| (copy, copy.id())) else { return found };
        for part in copy.parts.iter().rev() {
            let here: BTreeMap<u32, Page> =
                part.pages().filter_map(|number| wanted.remove_entry(&number)).collect();
            let bytes = if here.is_empty() { Vec::new() } else { part.read(self.layout).unwrap_or_default() };
            for (number, page) in part.numbered(&bytes) {
                if here.get(&number).is_some_and(|bad| self.database.is_current(number, bad, page, id)) {
                    found.insert(number, *page);
                }
            }
        }
        found
    }
}
