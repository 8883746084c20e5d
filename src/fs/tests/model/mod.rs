//! Random operations of every kind, against a plain model. Each run ends in the fixture's check.

mod differences;
mod plain;
mod random;

use self::plain::Model;
use self::random::{Dice, SNAPSHOTS};
use super::script::{Player, listing};
use super::{Fixture, rounds};
use crate::error::Error;
use crate::settings::{Compression, Hash, Settings};
use crate::volume::{Options, Whence};

/// Says which run failed, whatever assertion it was.
struct Run(u64);

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the seed was {}", self.0);
        }
    }
}

fn run(seed: u64, settings: &Settings, scale: usize, steps: usize) {
    let (_run, mut dice, mut model) = (Run(seed), Dice::new(seed, scale), Model::new());
    let mut player = Player { fs: Fixture::with(settings, Options::default()), held: None };
    // The states that a crash may leave: the last that was synced, and every later one.
    let mut unsynced = vec![model.clone()];
    for step in 0..steps {
        let op = dice.op(&model);
        match (player.play(&op), model.apply(&op)) {
            (Ok(()), Some(())) if op.is_durable() => unsynced = vec![model.clone()],
            (Ok(()), Some(())) => unsynced.push(model.clone()),
            (Err(Error::Posix(_) | Error::Refused(_)), None) => {}
            outcomes => panic!("step {step}: {op:?} gave {outcomes:?}"),
        }
        probe(&player, &model, &mut dice);
        if dice.random.u8(..80) == 0 {
            player.fs.crash();
            player.fs.open().unwrap();
            let found = listing(&player.fs).unwrap();
            model = unsynced.into_iter().find(|it| it.listing() == found).expect("a state that there was");
            (player.held, model.held) = (None, None);
            unsynced = vec![model.clone()];
        } else if step % 16 == 0 || step == steps - 1 {
            assert_eq!(listing(&player.fs).unwrap(), model.listing(), "step {step}");
        }
        let (first, second) =
            (dice.pick(SNAPSHOTS), Some(dice.pick(SNAPSHOTS)).filter(|_| dice.random.bool()));
        if step % 8 == 0 && second.into_iter().chain([first]).all(|name| model.has_snapshot(name)) {
            differences::verify(&player.fs, &model.listing(), first, second);
            unsynced = vec![model.clone()];
        }
    }
}

/// Reads a little of some file, and makes sure that nothing but zeros is called a hole.
fn probe(player: &Player, model: &Model, dice: &mut Dice) {
    let path = dice.file();
    let Some(bytes) = model.bytes(&path) else { return };
    let (ino, at, len) = (player.find(&path).unwrap(), dice.offset(model, &path), dice.len());
    let rest = bytes.get(at as usize..).unwrap_or_default();
    let read = player.fs.read(ino, at, len as u32).unwrap();
    assert!(read == rest[..rest.len().min(len as usize)], "{len} bytes at {at} of {path}");
    // Seldom, since it has the file's writes stored.
    if dice.random.u8(..10) == 0 {
        let hole = player.fs.seek(ino, at, Whence::Data).map_or(rest.len(), |data| (data - at) as usize);
        assert!(rest[..hole].iter().all(|byte| *byte == 0), "a hole at {at} of {path}");
    }
}

/// Chunks and blocks so small that a few kilobytes have many of each.
pub fn tiny() -> Settings {
    Settings {
        chunker: "fastcdc:min=256,avg=512,max=2k".parse().unwrap(),
        block_size: 4096,
        ..Settings::default()
    }
}

#[test]
fn with_tiny_chunks_and_blocks() {
    (0..rounds(8)).for_each(|seed| run(seed, &tiny(), 60_000, 400));
}

#[test]
fn with_the_other_settings() {
    let settings =
        Settings { hash: Hash::Blake3, compression: Compression::None, narrowing: false, ..tiny() };
    (0..rounds(2)).for_each(|seed| run(1000 + seed, &settings, 60_000, 400));
}

#[test]
fn with_writes_that_keep_the_workers_busy() {
    (0..rounds(2)).for_each(|seed| run(2000 + seed, &Settings::default(), 3 << 20, 150));
}
