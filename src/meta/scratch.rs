//! A table for the working set of a long job. What does not fit in memory goes to a temporary file.

use rusqlite::{Connection, OptionalExtension};
use rustc_hash::FxHashMap;

use super::Coverage;
use super::sql::blob;
use crate::error::{Error, Result};

/// Each word is below 2^63.
pub type Key = [u64; 3];

pub trait Value: Default {
    /// In entries of about 100 bytes.
    fn weight(&self) -> usize;
    fn pack(&self) -> Vec<u8>;
    fn unpack(bytes: &[u8]) -> Option<Self>;
}

impl Value for u64 {
    fn weight(&self) -> usize {
        1
    }

    fn pack(&self) -> Vec<u8> {
        self.to_le_bytes().into()
    }

    fn unpack(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self::from_le_bytes)
    }
}

impl Value for Vec<u8> {
    fn weight(&self) -> usize {
        1 + self.len() / 100
    }

    fn pack(&self) -> Vec<u8> {
        self.clone()
    }

    fn unpack(bytes: &[u8]) -> Option<Self> {
        Some(bytes.into())
    }
}

impl Value for Coverage {
    fn weight(&self) -> usize {
        1 + self.steps().len() / 4
    }

    fn pack(&self) -> Vec<u8> {
        self.encode()
    }

    fn unpack(bytes: &[u8]) -> Option<Self> {
        Self::decode(bytes)
    }
}

/// Every key has the default value at first.
pub struct Scratch<V> {
    /// Newer than what is on disk.
    memory: FxHashMap<Key, V>,
    weight: usize,
    limit: usize,
    disk: Option<Connection>,
}

/// It is not the store's database that has failed, so this must not pass for damage.
fn failed(error: impl std::fmt::Display) -> Error {
    Error::Refused(format!(
        "cannot keep a temporary table ({error}); make room in $TMPDIR, or else in /var/tmp"
    ))
}

fn unpack<V: Value>(bytes: &[u8]) -> Result<V> {
    V::unpack(bytes).ok_or_else(|| failed("it is damaged"))
}

impl<V: Value> Scratch<V> {
    pub fn new(limit: usize) -> Self {
        Self { memory: FxHashMap::default(), weight: 0, limit, disk: None }
    }

    /// Lets `change` see and change the value of a key.
    pub fn update<T>(&mut self, key: Key, change: impl FnOnce(&mut V) -> T) -> Result<T> {
        if self.weight >= self.limit {
            self.spill().map_err(failed)?;
        }
        if !self.memory.contains_key(&key) {
            let stored = self.load(key).map_err(failed)?;
            let value: V = stored.map(|bytes| unpack(&bytes)).transpose()?.unwrap_or_default();
            self.weight += value.weight();
            self.memory.insert(key, value);
        }
        let value = self.memory.entry(key).or_default();
        let (before, result) = (value.weight(), change(value));
        self.weight = self.weight - before + value.weight();
        Ok(result)
    }

    /// Visits every key that was ever updated, in order.
    pub fn each(mut self, mut visit: impl FnMut(Key, V) -> Result<()>) -> Result<()> {
        if self.disk.is_some() {
            self.spill().map_err(failed)?;
        }
        let Some(disk) = &self.disk else {
            return self.take_sorted().into_iter().try_for_each(|(key, value)| visit(key, value));
        };
        let mut select = disk.prepare("SELECT * FROM scratch ORDER BY a, b, c").map_err(failed)?;
        let mut rows = select.query([]).map_err(failed)?;
        while let Some(row) = rows.next().map_err(failed)? {
            let (a, b, c) = row.try_into().map_err(failed)?;
            visit([a, b, c], unpack(blob(row, 3)?)?)?;
        }
        Ok(())
    }

    fn load(&self, key: Key) -> rusqlite::Result<Option<Vec<u8>>> {
        let Some(disk) = &self.disk else { return Ok(None) };
        let mut select = disk.prepare_cached("SELECT value FROM scratch WHERE a = ? AND b = ? AND c = ?")?;
        select.query_row(key, |row| row.get(0)).optional()
    }

    fn take_sorted(&mut self) -> Vec<(Key, V)> {
        let mut entries: Vec<_> = std::mem::take(&mut self.memory).into_iter().collect();
        entries.sort_unstable_by_key(|(key, _)| *key);
        self.weight = 0;
        entries
    }

    fn spill(&mut self) -> rusqlite::Result<()> {
        let entries = self.take_sorted();
        let disk = match &mut self.disk {
            Some(disk) => disk,
            none => {
                // With no name, SQLite makes a file that is gone when it is closed.
                let disk = Connection::open("")?;
                disk.execute_batch(
                    "PRAGMA journal_mode = OFF; BEGIN;
                     CREATE TABLE scratch (a, b, c, value, PRIMARY KEY (a, b, c)) WITHOUT ROWID",
                )?;
                none.insert(disk)
            }
        };
        let mut insert = disk.prepare_cached("REPLACE INTO scratch VALUES (?, ?, ?, ?)")?;
        entries
            .into_iter()
            .try_for_each(|([a, b, c], value)| insert.execute((a, b, c, value.pack())).map(drop))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_is_a_map_however_little_memory_it_has() {
        for limit in [1, 10, usize::MAX] {
            let (mut random, mut scratch) = (fastrand::Rng::with_seed(1), Scratch::<u64>::new(limit));
            let mut model = BTreeMap::new();
            for value in 1..500 {
                let key = [random.u64(..4), random.u64(..4) << 60, random.u64(..4)];
                let old = scratch.update(key, |it| std::mem::replace(it, value)).unwrap();
                assert_eq!(old, model.insert(key, value).unwrap_or(0));
                assert!(scratch.memory.len() <= limit);
            }
            let mut expected = model.into_iter();
            let compare = |key, value| {
                assert_eq!(Some((key, value)), expected.next());
                Ok(())
            };
            scratch.each(compare).unwrap();
            assert_eq!(expected.next(), None);
        }
    }
}
