//! Draws operations that mostly succeed, with bytes that repeat, nearly repeat, or are zeros.

use fastrand::Rng;

use super::plain::Model;
use crate::fs::tests::script::{Data, HELD, Op};
use crate::fs::{Allocation, Replace};
use crate::ingest::FlushReason;
use crate::meta::Kind;
use crate::testing::{noise, prose};
use crate::upkeep::Pace;

const MAX_PATHS: usize = 60;
pub const SNAPSHOTS: [&str; 4] = ["one", "two", "three", "four"];

pub struct Dice {
    pub random: Rng,
    /// The longest write. Files get a few times as long.
    scale: u64,
    corpus: Vec<u8>,
    paths: Vec<(String, Kind)>,
}

impl Dice {
    pub fn new(seed: u64, scale: usize) -> Self {
        let corpus = [prose(seed, scale), vec![0; scale / 4], noise(seed, scale)].concat();
        Self { random: Rng::with_seed(seed), scale: scale as u64, corpus, paths: Vec::new() }
    }

    pub fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.random.usize(..N)]
    }

    /// Now and then one of a snapshot or of another kind, on which the operation may have to fail.
    fn path(&mut self, kind: Option<Kind>) -> String {
        let is_wild = self.random.u8(..8) == 0;
        let fits = |(path, its): &&(String, Kind)| {
            is_wild || (!path.starts_with("/.") && kind.is_none_or(|kind| kind == *its))
        };
        let paths: Vec<_> = self.paths.iter().filter(fits).collect();
        self.random.choice(paths).map_or("/none".to_owned(), |(path, _)| path.clone())
    }

    pub fn file(&mut self) -> String {
        if self.random.u8(..8) == 0 { HELD.to_owned() } else { self.path(Some(Kind::File)) }
    }

    fn new_path(&mut self) -> String {
        let folder = if self.random.bool() { String::new() } else { self.path(Some(Kind::Directory)) };
        format!("{folder}/{}", self.random.char('a'..='h'))
    }

    pub fn len(&mut self) -> u64 {
        let most = self.pick([100, 5000, self.scale / 4, self.scale]);
        self.random.u64(1..=most)
    }

    pub fn offset(&mut self, model: &Model, path: &str) -> u64 {
        let size = model.bytes(path).map_or(0, |bytes| bytes.len() as u64).min(2 * self.scale);
        let (inside, beyond) = (self.random.u64(..=size), size + self.len());
        self.pick([0, size, size, inside, inside, inside / 4096 * 4096, beyond])
    }

    fn data(&mut self) -> Data {
        let len = self.len() as usize;
        let anywhere = self.random.usize(..self.corpus.len() - len);
        let start = self.pick([0, anywhere]);
        let mut bytes = match self.random.u8(..6) {
            0 => noise(self.random.u64(..), len),
            _ => self.corpus[start..start + len].to_vec(),
        };
        for _ in 0..self.pick([0, 0, 1, len / 700]) {
            bytes[self.random.usize(..len)] = self.random.u8(..);
        }
        Data(bytes.into())
    }

    pub fn op(&mut self, model: &Model) -> Op {
        self.paths = model.paths();
        let (file, any, new) = (self.file(), self.path(None), self.new_path());
        let (at, len, snapshot) = (self.offset(model, &file), self.len(), self.pick(SNAPSHOTS));
        let has_room = self.paths.len() < MAX_PATHS;
        match self.random.u8(..100) {
            0..10 if has_room => Op::Make(new, libc::S_IFREG | 0o644),
            10..14 if has_room => {
                Op::Make(new, self.pick([libc::S_IFDIR, libc::S_IFDIR, libc::S_IFLNK, libc::S_IFIFO]) | 0o777)
            }
            14..16 if has_room => Op::Link(file, new),
            16..19 if has_room => Op::Clone(any, new),
            19..23 if has_room => Op::Snapshot(snapshot),
            0..25 => Op::Remove(any, self.random.u8(..4) == 0),
            25..30 => {
                let to = if self.random.bool() { new } else { self.path(None) };
                Op::Rename(
                    any,
                    to,
                    self.pick([Replace::Allowed, Replace::Allowed, Replace::Never, Replace::Exchange]),
                )
            }
            30..60 => Op::Write(file, at, self.data()),
            60..66 => Op::Truncate(file, at),
            66..71 => {
                let how = self.pick([Allocation::Allocate, Allocation::Zero, Allocation::Punch]);
                Op::Allocate(file, (at, len), how, how != Allocation::Punch && self.random.bool())
            }
            71..78 => {
                let source = self.file();
                let from = self.offset(model, &source);
                Op::Copy((source, from), (file, at), len)
            }
            78..79 => Op::Chmod(any, self.random.u32(..0o1000)),
            79..82 => Op::SetXattr(any, self.pick(["user.a", "user.b"]), self.pick([None, Some(1), Some(2)])),
            82..85 if !any.starts_with("/.") => Op::Hold(any),
            82..87 => Op::DeleteSnapshot(snapshot),
            87..94 => Op::Sync(self.pick([FlushReason::Fsync, FlushReason::Flush])),
            94..97 => Op::Tend(self.pick([Pace::Busy, Pace::Idle, Pace::Closing])),
            97 => Op::Gc,
            98 => Op::Recompress(self.pick([3, 5])),
            _ if self.random.bool() => Op::Migrate,
            _ => Op::Reopen,
        }
    }
}
