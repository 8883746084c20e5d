//! What a seed chooses for its run: the store, the machine, the callers, and which operations and faults there
//! are at all. A uniform mix would never fill a disk, or leave a mount idle.

use std::time::Duration;

use fastrand::Rng;

use super::super::tiny;
use super::damage::Side;
use super::disk::Speed;
use crate::budget::Budget;
use crate::settings::{Compression, Hash, Settings};
use crate::upkeep::Report;
use crate::volume::DAY;

pub const MIB: u64 = 1 << 20;

/// What a caller can do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Make,
    MakeUnnamed,
    Link,
    Remove,
    Rename,
    Write,
    Truncate,
    Allocate,
    Copy,
    Change,
    SetXattr,
    SetFlags,
    DropPrivileges,
    Open,
    Close,
    Look,
    /// Reads a file while others may change it.
    Race,
    Fsync,
    Pause,
    /// `cp -a`, `rm -r` and `chmod -R` of many files, and `cp` of a large one.
    CopyTree,
    RemoveTree,
    ChangeTree,
    CopyLargeFile,
    /// A folder of scratch files that comes and goes, faster than the commits.
    Rebuild,
    CloneTree,
    Snapshot,
    DeleteSnapshot,
    Hold,
    Rollback,
    Purge,
    Versions,
    CreateDataset,
    SetQuota,
    DeleteDataset,
    /// `chmod` of a folder `.snapshots`.
    CloseSnapshots,
    Diff,
    Du,
    Gc,
    Check,
    Rest,
    SetClock,
    /// By another program.
    FillDisk,
    EmptyDisk,
    /// By the disk.
    Damage,
}

use Activity::*;

/// Each with the most weight that it can get.
const CALLS: [(Activity, u32); 17] = [
    (Make, 30),
    (MakeUnnamed, 2),
    (Link, 4),
    (Remove, 16),
    (Rename, 10),
    (Write, 60),
    (Truncate, 10),
    (Allocate, 10),
    (Copy, 12),
    (Change, 4),
    (SetXattr, 6),
    (SetFlags, 1),
    (DropPrivileges, 1),
    (Open, 5),
    (Close, 4),
    (Look, 20),
    (Race, 20),
];
const COMMANDS: [(Activity, u32); 10] = [
    (Fsync, 12),
    (CloneTree, 5),
    (Snapshot, 7),
    (DeleteSnapshot, 5),
    (Diff, 4),
    (Du, 2),
    (Gc, 2),
    (Check, 2),
    (Rest, 1),
    (SetClock, 1),
];
const TREES: [(Activity, u32); 8] = [
    (CopyTree, 10),
    (RemoveTree, 10),
    (ChangeTree, 6),
    (Snapshot, 6),
    (DeleteSnapshot, 4),
    (Diff, 3),
    (Check, 2),
    (Pause, 12),
];
const HISTORY: [(Activity, u32); 9] = [
    (Hold, 2),
    (Rollback, 10),
    (Purge, 6),
    (Versions, 3),
    (SetQuota, 3),
    (DeleteDataset, 2),
    (CloseSnapshots, 1),
    (Diff, 6),
    (Rename, 10),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Theme {
    /// Single calls of every kind, on a few files.
    Calls,
    Trees,
    LargeFiles,
    /// Trees, on a small disk that another program keeps full.
    FullDisk,
}

#[derive(Clone, Debug)]
pub struct Mix {
    pub theme: Theme,
    pub settings: Settings,
    pub budget: Budget,
    pub recompress: bool,
    pub scrub: Option<Duration>,
    pub workers: usize,
    /// Of the disk, if it is small enough to fill; and the cap of `-o size`.
    pub capacity: Option<u64>,
    pub cap: Option<u64>,
    pub speed: Speed,
    pub longest_stall: Duration,
    /// Whether the disk can fill up between a write and its commit.
    pub fills_suddenly: bool,
    pub crashes: bool,
    pub fails: bool,
    pub migrates: bool,
    /// Whether no folder of packs ever gets empty, as in a large store.
    pub fills_folders: bool,
    /// What the disk damages as it goes. Such a run ends with a wreck.
    pub damage: Option<Side>,
    /// Whether its snapshots go to two more stores.
    pub replicates: bool,
    pub mounts: u32,
    pub callers: u32,
    /// For each caller in each mount.
    pub activities: u32,
    pub weights: Vec<(Activity, u32)>,
    /// The longest write, the most files in a tree, and the longest pause.
    pub scale: u64,
    pub tree_files: u32,
    pub longest_pause: Duration,
}

pub fn pick<T: Clone, const N: usize>(random: &mut Rng, choices: [T; N]) -> T {
    choices[random.usize(..N)].clone()
}

/// About two in three of the activities, each with a weight of its own.
fn some_of(random: &mut Rng, all: &[(Activity, u32)]) -> Vec<(Activity, u32)> {
    let weigh =
        |&(activity, most): &(Activity, u32)| (random.u8(..3) > 0).then(|| (activity, random.u32(1..=most)));
    all.iter().filter_map(weigh).collect()
}

fn settings(random: &mut Rng, is_small: bool) -> Settings {
    let usual = if is_small { tiny() } else { Settings::default() };
    Settings {
        hash: pick(random, [Hash::Sha1, Hash::Sha1, Hash::Sha256, Hash::Blake3]),
        compression: pick(
            random,
            [usual.compression, usual.compression, Compression::Zstd(1), Compression::None],
        ),
        narrowing: random.u8(..5) > 0,
        parity: pick(random, [0, 2, 2, 10]),
        ..usual
    }
}

impl Mix {
    pub fn new(random: &mut Rng) -> Self {
        let theme = match random.u8(..20) {
            0..12 => Theme::Calls,
            12..15 => Theme::Trees,
            15..19 => Theme::FullDisk,
            _ => Theme::LargeFiles,
        };
        let (is_small, is_healthy) = (theme != Theme::LargeFiles && random.u8(..4) > 0, random.u8(..3) == 0);
        let (capacity, cap) = (random.u64(12..40) * MIB, random.u64(16..40) * MIB);
        let mut mix = Self {
            theme,
            settings: settings(random, is_small),
            budget: pick(
                random,
                [Budget::default(), Budget::new(0), Budget::with_spare(8 << 20), Budget::with_spare(1 << 20)],
            ),
            recompress: random.u8(..5) > 0,
            scrub: pick(random, [None, Some(DAY), Some(DAY), Some(30 * DAY)]),
            workers: random.usize(1..=3),
            capacity: (theme == Theme::FullDisk || (!is_healthy && random.u8(..3) == 0)).then_some(capacity),
            cap: (!is_healthy && random.u8(..10) == 0).then_some(cap),
            speed: Speed {
                sync: Duration::from_micros(pick(random, [100, 2000, 20_000])),
                chain: Duration::from_millis(20),
                is_cold: random.u8(..3) == 0,
            },
            longest_stall: Duration::from_millis(pick(random, [20, 20, 5000])),
            fills_suddenly: random.u8(..3) == 0,
            crashes: !is_healthy && random.u8(..4) > 0,
            fails: !is_healthy && random.bool(),
            migrates: random.u8(..8) == 0,
            fills_folders: false,
            damage: None,
            replicates: false,
            mounts: random.u32(1..=8),
            callers: random.u32(1..=4),
            activities: 0,
            weights: vec![(Make, 4), (Write, 8), (Pause, random.u32(1..12))],
            scale: if is_small { pick(random, [3000, 60_000, 200_000]) } else { pick(random, [60_000, MIB]) },
            tree_files: pick(random, [100, 400, 1000]),
            longest_pause: Duration::from_secs(pick(random, [1, 10, 40, 40, 400, 4 * 86_400])),
        };
        let total = mix.weigh_activities(random);
        mix.activities = (total / (mix.mounts * mix.callers)).max(2);
        // Format 1 has no flags.
        mix.migrates &= mix.weights.iter().all(|(activity, _)| *activity != SetFlags);
        mix
    }

    /// And with the commands that use the history. Format 1 has none of that.
    pub fn with_datasets(mut self, random: &mut Rng) -> Self {
        let datasets = pick(random, [0, 2, 4, 8]);
        self.weights.extend([(CreateDataset, datasets), (Snapshot, 8), (DeleteSnapshot, 4), (Make, 6)]);
        self.weights.extend(some_of(random, &HISTORY));
        Self { migrates: false, ..self }
    }

    /// With so little memory that a command commits after nearly each step.
    pub fn with_commands_cut_short(mut self) -> Self {
        self.weights.retain(|(activity, _)| ![FillDisk, EmptyDisk].contains(activity));
        self.weights.extend([(CreateDataset, 6), (Snapshot, 20), (Make, 60), (Rename, 30), (Link, 6)]);
        self.weights.extend([(Rollback, 40), (Purge, 15), (DeleteDataset, 3)]);
        let (budget, capacity, cap) = (Budget::with_spare(200 << 10), None, None);
        Self { budget, capacity, cap, crashes: true, migrates: false, mounts: 10, activities: 40, ..self }
    }

    pub fn with_replicas(self, random: &mut Rng) -> Self {
        let mut this = if random.bool() { self.with_datasets(random) } else { self };
        this.weights.retain(|(activity, _)| *activity != SetClock);
        this.weights.extend([(Snapshot, 8), (Rename, 8), (Link, 3), (Pause, 6)]);
        Self { replicates: true, migrates: false, tree_files: this.tree_files.min(150), ..this }
    }

    /// The other faults stay as far as they leave the damaged side a twin.
    pub fn with_damage(mut self, random: &mut Rng) -> Self {
        let side = pick(
            random,
            [Side::Database, Side::Database, Side::Database, Side::Copy, Side::Copy, Side::Forms],
        );
        self.weights.retain(|(activity, _)| ![FillDisk, EmptyDisk].contains(activity));
        // Its end takes as long as all the rest.
        (self.activities, self.tree_files) = (self.activities.div_ceil(3), self.tree_files.min(300));
        let total: u32 = self.weights.iter().map(|(_, weight)| weight).sum();
        self.weights.push((Damage, (total / pick(random, [4, 20, 60])).max(1)));
        Self {
            damage: Some(side),
            fails: self.fails && side == Side::Copy,
            migrates: false,
            capacity: None,
            cap: None,
            ..self
        }
    }

    /// Gives the number of activities in the whole run.
    fn weigh_activities(&mut self, random: &mut Rng) -> u32 {
        if self.capacity.is_some() {
            self.weights.extend([(FillDisk, random.u32(1..8)), (EmptyDisk, 1)]);
        }
        match self.theme {
            Theme::Calls => {
                self.weights.extend([some_of(random, &CALLS), some_of(random, &COMMANDS)].concat());
                pick(random, [100, 300, 600])
            }
            Theme::Trees | Theme::FullDisk => {
                self.weights.extend(
                    [&TREES[..], &some_of(random, &TREES), &some_of(random, &COMMANDS[..2])].concat(),
                );
                if self.theme == Theme::Trees {
                    self.weights.push((Rebuild, 4));
                }
                self.callers = self.callers.min(2);
                60
            }
            Theme::LargeFiles => {
                let others = [some_of(random, &CALLS[2..9]), some_of(random, &COMMANDS[..8])].concat();
                self.weights
                    .extend(others.into_iter().map(|(activity, weight)| (activity, weight.div_ceil(4))));
                self.weights.extend([(CopyLargeFile, 12), (Pause, 12)]);
                self.capacity = self.capacity.map(|capacity| 4 * capacity);
                (self.mounts, self.longest_pause) = (self.mounts.min(3), Duration::from_secs(400));
                if random.bool() {
                    (self.speed.chain, self.longest_stall) =
                        (Duration::from_secs(8), Duration::from_millis(20));
                }
                20
            }
        }
    }

    /// The room that calls under way can need at once: a write each, and the rows of a clone or of a transaction.
    pub fn most_under_way(&self) -> u64 {
        let write = if self.theme == Theme::LargeFiles { 8 * MIB } else { self.scale };
        u64::from(self.callers) * write + if self.theme == Theme::Calls { 2 * MIB } else { 8 * MIB }
    }

    /// Whether a check or a repair may come to this, in a store that has lost nothing.
    pub fn may_report(&self, report: &Report) -> bool {
        let is_loss =
            |line: &String| ["undone", "rebuilt", "mended", "lost+found"].iter().any(|it| line.contains(it));
        match self.damage {
            Some(_) => report.damaged_file_count == 0 && !report.repairs.iter().any(is_loss),
            None => report.is_clean() && report.repairs.iter().all(|it| it.starts_with("migrated")),
        }
    }

    pub fn may_lack_room(&self) -> bool {
        self.capacity.is_some() || self.cap.is_some()
    }

    /// Whether the machine is fit to keep the promises that are about time. A slow CPU is no excuse for the copy.
    pub fn is_punctual(&self) -> bool {
        self.longest_stall < Duration::from_secs(1) && !self.may_lack_room() && self.damage.is_none()
    }

    pub fn draw(&self, random: &mut Rng) -> Activity {
        let mut left = random.u32(..self.weights.iter().map(|(_, weight)| weight).sum::<u32>());
        for (activity, weight) in &self.weights {
            if left < *weight {
                return *activity;
            }
            left -= weight;
        }
        unreachable!()
    }
}
