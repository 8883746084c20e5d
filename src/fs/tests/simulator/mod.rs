//! The whole product from `fs` down, with every thread of a mount, on a machine that follows a seed.
//! `docs/testing.md` says what it checks, and how to run and replay seeds.

mod caller;
mod damage;
mod dice;
mod differences;
pub mod disk;
mod fleet;
mod history;
mod journal;
pub mod medium;
mod mix;
mod model;
mod mount;
mod op;
mod past;
mod pipe;
mod quiet;
mod run;
mod wreck;

use std::ops::Range;
use std::panic::catch_unwind;
use std::time::{Duration, Instant};

use self::disk::Role;
use self::mix::{Mix, Theme};
use self::run::{Tally, simulate};

/// The seeds from this one on, up to the next, have two more stores to replicate to.
const REPLICATING: u64 = 500_000_000_000_000;
/// The seeds from this one on have a disk that damages the store.
const DAMAGING: u64 = 1_000_000_000_000_000;

fn mix_of(seed: u64) -> Mix {
    let random = &mut fastrand::Rng::with_seed(!seed);
    let mix = Mix::new(random);
    let mix = if seed % 3 == 2 { mix.with_datasets(&mut random.clone()) } else { mix };
    match seed {
        DAMAGING.. => mix.with_damage(random),
        REPLICATING.. => mix.with_replicas(random),
        _ => mix,
    }
}

fn run(seed: u64) -> (Tally, Duration) {
    catch_unwind(|| simulate(seed, mix_of(seed), None)).unwrap_or_else(|_| {
        panic!(
            "seed {seed} has failed, and `scripts/simulate.sh --replay {seed}` shows how: {:?}",
            mix_of(seed)
        )
    })
}

fn run_all(seeds: Range<u64>) {
    let tallies: Vec<Tally> = seeds.map(|seed| run(seed).0).collect();
    assert!(tallies.iter().any(|tally| tally.crashes > 0) && tallies.iter().any(|tally| tally.failures > 0));
}

// In parts, so that they run side by side.
#[test]
fn the_first_hundred_seeds() {
    run_all(0..100);
}

#[test]
fn the_second_hundred_seeds() {
    run_all(100..200);
}

#[test]
fn forty_seeds_with_damage() {
    run_all(DAMAGING..DAMAGING + 40);
}

#[test]
fn thirty_seeds_with_replicas() {
    let tallies = Vec::from_iter((REPLICATING..REPLICATING + 30).map(|seed| run(seed).0));
    assert!(tallies.iter().map(|it| it.received).sum::<u64>() > 100);
    assert!(tallies.iter().map(|it| it.cuts).sum::<u64>() > 30);
}

#[test]
fn twenty_seeds_that_crash_in_commands_of_many_commits() {
    let mixes = (0..)
        .map(|seed| (seed, mix_of(seed)))
        .filter(|(_, mix)| mix.theme == Theme::Calls && mix.scale < 100_000);
    let tallies = mixes.take(20).map(|(seed, mix)| simulate(seed, mix.with_commands_cut_short(), None).0);
    assert!(tallies.map(|it| it.finished).sum::<u64>() > 3);
}

#[test]
fn a_repair_takes_its_pages_from_a_copy_that_is_behind_before_it_commits() {
    assert!(run(DAMAGING + 31_420).0.calls > 0);
}

#[test]
fn a_seed_replays_exactly() {
    let seeds = || (0..10).chain(REPLICATING..REPLICATING + 2).chain(DAMAGING..DAMAGING + 2);
    let runs: Vec<_> = seeds().map(run).collect();
    assert_eq!(runs, Vec::from_iter(seeds().map(run)));
    assert_ne!(runs[0], runs[1]);
}

#[test]
fn it_fails_with_any_kind_of_sync_taken_out() {
    use Role::*;
    let is_apt = |mix: &Mix| mix.theme == Theme::Calls && mix.scale < 100_000;
    for role in [
        Database,
        Log,
        Pack,
        Part,
        Manifest,
        Journal,
        StoreFolder,
        PacksFolder,
        OpenFolder,
        SealedFolder,
        CopyFolder,
    ] {
        let fails = |seed: u64, ignored_syncs| {
            let fills_folders = role == SealedFolder;
            let mix = Mix {
                fills_folders,
                crashes: true,
                fails: false,
                mounts: 20,
                activities: 15,
                ..mix_of(seed)
            };
            catch_unwind(|| simulate(seed, mix, ignored_syncs)).is_err()
        };
        let seed = (0..200).filter(|seed| is_apt(&mix_of(*seed))).find(|seed| fails(*seed, Some(role)));
        assert!(!fails(seed.unwrap_or_else(|| panic!("{role:?} needs no sync")), None));
    }
}

/// `scripts/simulate.sh` runs it.
#[test]
#[ignore = "it runs the seeds from ONCEFS_SEED on for ONCEFS_SECONDS"]
fn seeds_until_the_time_is_up() {
    let number = |name| std::env::var(name).ok().and_then(|text| text.parse::<u64>().ok()).expect(name);
    let (first, end) =
        (number("ONCEFS_SEED"), Instant::now() + Duration::from_secs(number("ONCEFS_SECONDS")));
    let (mut passed, mut failed) = (Vec::new(), Vec::new());
    for seed in (first..).take_while(|seed| *seed == first || Instant::now() < end) {
        catch_unwind(|| run(seed)).map_or_else(|_| failed.push(seed), |outcome| passed.push(outcome));
    }
    let sum = |part: fn(&Tally) -> u64| passed.iter().map(|(tally, _)| part(tally)).sum::<u64>();
    println!(
        "{} seeds from {first} on pass: {} days, {} calls, {} crashes, {} failing disks, {} snapshots received, \
         {} links cut",
        passed.len(),
        passed.iter().map(|(_, time)| time).sum::<Duration>().as_secs() / 86_400,
        sum(|tally| tally.calls),
        sum(|tally| tally.crashes),
        sum(|tally| tally.failures),
        sum(|tally| tally.received),
        sum(|tally| tally.cuts),
    );
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}
