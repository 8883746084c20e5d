//! What a bad disk does to a store: garbage sectors, unreadable ones, lost and misplaced writes, and lost files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::disk::{Role, State};
use crate::meta::PAGE;
use crate::testing::noise;

pub const DATABASE: &str = "meta.db";
pub const LOG: &str = "meta.db-wal";
pub const FORMS: &str = "meta.db-forms";
const FORMAT: &str = "format";

/// The one of a store's twins that a run may damage at will. With the others whole, nothing may be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Database,
    Copy,
    Forms,
}

pub struct Damage {
    pub random: Rng,
    /// Some earlier contents of each file of metadata.
    older: BTreeMap<PathBuf, Vec<Vec<u8>>>,
    /// Their parity is spent.
    struck_packs: BTreeSet<PathBuf>,
}

fn is_of_copy(path: &Path) -> bool {
    matches!(Role::of(path), Role::Part | Role::Manifest | Role::Journal) && !path.ends_with("manifest.new")
}

impl Damage {
    pub fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), older: BTreeMap::new(), struck_packs: BTreeSet::new() }
    }

    /// Does some damage that the store must get over without a loss.
    pub fn strike(&mut self, disk: &mut State, side: Side, has_parity: bool, is_mounted: bool) {
        self.remember(disk);
        let (path, may_vanish) = match (self.random.u8(..10), side) {
            (0, _) => return self.strike_format(disk, side),
            (1 | 2, _) if has_parity => return self.strike_pack(disk),
            // A mount whose database is deleted halts.
            (_, Side::Database) => (Some(DATABASE.into()), !is_mounted),
            (_, Side::Copy) => (self.choose(disk, is_of_copy), true),
            (_, Side::Forms) => (Some(FORMS.into()), true),
        };
        path.inspect(|path| self.hit(disk, path, may_vanish, true));
    }

    fn remember(&mut self, disk: &State) {
        for path in disk.paths().into_iter().filter(|it| is_of_copy(it) || it == DATABASE || it == FORMS) {
            let older = self.older.entry(path.clone()).or_default();
            if older.len() == 3 {
                older.swap_remove(self.random.usize(..3));
            }
            older.push(disk.read(&path));
        }
    }

    pub fn choose(&mut self, disk: &State, is_apt: impl Fn(&Path) -> bool) -> Option<PathBuf> {
        self.random.choice(Vec::from_iter(disk.paths().into_iter().filter(|path| is_apt(path))))
    }

    fn strike_format(&mut self, disk: &mut State, side: Side) {
        // An older one gives up the signs that a damaged database needs.
        let older = format!("oncefs store, format {}\n", self.random.u8(1..=2)).into_bytes();
        match self.random.u8(..3) {
            0 if side != Side::Database => disk.swap(FORMAT.as_ref(), Some(older)),
            1 => disk.swap(FORMAT.as_ref(), None),
            _ => disk.spoil(FORMAT.as_ref(), 0, &noise(1, 100), self.random.bool()),
        }
    }

    fn strike_pack(&mut self, disk: &mut State) {
        let is_sealed = |path: &Path| Role::of(path) == Role::Pack && !path.starts_with("packs/open");
        let Some(path) = self.choose(disk, is_sealed).filter(|path| self.struck_packs.insert(path.clone()))
        else {
            return;
        };
        let pages = disk.read(&path).len() / PAGE;
        for _ in 0..self.random.usize(1..=(pages / 3).clamp(1, 8)) {
            disk.spoil(&path, self.random.usize(..pages) * PAGE, &noise(2, PAGE), self.random.bool());
        }
    }

    /// Damages a file in any way. With `may_go_back`, that can leave an older form that passes its checksums.
    pub fn hit(&mut self, disk: &mut State, path: &Path, may_vanish: bool, may_go_back: bool) {
        let (now, random) = (disk.read(path), &mut self.random);
        let older = self.older.get(path).and_then(|it| random.choice(it)).filter(|_| may_go_back).cloned();
        // The first pages are those that the store is opened by.
        let pages = now.len().div_ceil(PAGE).max(1);
        let page = if random.u8(..3) == 0 { random.usize(..pages.min(4)) } else { random.usize(..pages) };
        let (start, len) = match random.u8(..8) {
            0 | 1 => (page * PAGE + random.usize(..8) * 512, 512),
            2 => (page * PAGE, 256 << 10),
            _ => (page * PAGE, PAGE),
        };
        let part_of =
            |bytes: &[u8], start: usize| bytes.iter().copied().skip(start).take(len).collect::<Vec<u8>>();
        match (random.u8(..16), older) {
            (0, _) if may_vanish => disk.swap(path, None),
            (1, _) if may_vanish => disk.swap(path, Some(now[..start.min(now.len())].to_vec())),
            (2, Some(older)) if may_vanish => disk.swap(path, Some(older)),
            (3..8, Some(older)) => disk.spoil(path, start, &part_of(&older, start), false),
            (8, _) => disk.spoil(path, start, &part_of(&now, random.usize(..pages) * PAGE), false),
            (9 | 10, _) => disk.spoil(path, start, &vec![0; len], false),
            (11 | 12, _) => disk.spoil(path, page * PAGE, &noise(random.u64(..), len.max(PAGE)), true),
            _ => disk.spoil(path, start, &noise(random.u64(..), len), false),
        }
    }

    /// Does damage of any kind to any files. True if the log is among them, whose end may go unnoticed.
    pub fn wreck(&mut self, disk: &mut State) -> bool {
        let [spares_copy, spares_log] = [self.random.u8(..6) == 0, self.random.u8(..4) > 0];
        let mut has_hit_log = false;
        if !spares_copy && self.random.bool() {
            // One that is behind has only the pages that have not changed.
            let journal = Path::new("backup/journal");
            self.hit(disk, journal, true, false);
            disk.spoil(journal, 0, &[0; 512], false);
        }
        for _ in 0..self.random.u32(1..8) {
            let path = match self.random.u8(..10) {
                0..4 => Some(DATABASE.into()),
                4 | 5 if !spares_copy => self.choose(disk, |path| is_of_copy(path) || path == FORMS),
                6 if !spares_log => Some(LOG.into()),
                _ => self.choose(disk, |path| Role::of(path) == Role::Pack),
            };
            has_hit_log |= path.as_ref().is_some_and(|path| path == LOG);
            // Only a whole copy can tell that a write was lost.
            path.inspect(|path| self.hit(disk, path, true, spares_copy));
        }
        has_hit_log
    }
}
