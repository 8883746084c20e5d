//! The scrub's schedule, by a clock of the test's own, and what it finds.

use std::time::Duration;

use super::Fixture;
use super::parity::{collect_due, kill, packs, sealed_with_rot};
use crate::error::Result;
use crate::meta::tamper;
use crate::progress::Progress;
use crate::testing::noise;
use crate::upkeep::scrub::{self, Finish, Next};
use crate::volume::DAY;
use crate::volume::backup::Effort;

const START: i64 = 1_800_000_000;

fn step_from(fs: &Fixture, finish: &mut Finish, day: i64) -> Result<Next> {
    scrub::step(&fs.volume, finish, 30 * DAY, START + day * DAY.as_secs() as i64, &Progress::default())
}

fn step(fs: &Fixture, day: i64) -> Next {
    step_from(fs, &mut Finish::default(), day).unwrap()
}

/// Gives the steps taken, and the wait that follows.
fn run(fs: &Fixture, day: i64) -> (usize, Duration) {
    run_beside(fs, day, |_| {}).unwrap()
}

fn run_beside(fs: &Fixture, day: i64, between_steps: impl Fn(u64)) -> Result<(usize, Duration)> {
    let finish = &mut Finish::default();
    for steps in 0..100 {
        if let Next::Wait(left) = step_from(fs, finish, day)? {
            return Ok((steps, left));
        }
        between_steps(steps as u64);
    }
    panic!("it never ends");
}

fn with_three_packs(mut fs: Fixture) -> Fixture {
    assert_eq!(run(&fs, 0), (0, 30 * DAY));
    for number in 0..3 {
        fs.put(&number.to_string(), &noise(number, 200_000));
        fs.reopen();
    }
    fs
}

#[test]
fn it_comes_every_interval_and_goes_on_after_a_remount() {
    let mut fs = with_three_packs(Fixture::new());
    assert_eq!(run(&fs, 29), (0, DAY));
    assert_eq!([step(&fs, 30), step(&fs, 30), step(&fs, 30)], [Next::Step; 3]);
    fs.reopen();
    assert!(fs.figures().scrubbing && fs.figures().last_scrub.is_none());
    // The last pack, the database, its copy, and the counts.
    assert_eq!(run(&fs, 32), (4, 28 * DAY));
    fs.reopen();
    assert_eq!((fs.figures().scrubbing, fs.figures().last_scrub), (false, Some(START + 32 * 86_400)));
    assert_eq!((run(&fs, 59), run(&fs, 100)), ((0, DAY), (7, 30 * DAY)));
    // A clock that was far ahead does not put it off for as long.
    assert_eq!(run(&fs, 10), (0, 30 * DAY));
}

#[test]
fn it_has_rot_mended_that_no_read_has_met() {
    let fs = with_three_packs(Fixture::new());
    let [first, _, last] = packs(&fs)[..] else { panic!() };
    kill(&fs, first, 8192..12_288, true);
    kill(&fs, last, last.size - 10..last.size, false);
    let part = fs.layout.backup().read_dir().unwrap().map(|it| it.unwrap().path()).min().unwrap();
    std::fs::write(part, "rot").unwrap();
    run(&fs, 30);
    assert!(fs.figures().copy_failure.is_some() && fs.volume.try_back_up(Effort::Usual));
    assert_eq!((fs.figures().copy_failure, fs.figures().mended_metadata), (None, 1));
    collect_due(&fs);
    assert_eq!((fs.figures().mended_packs, fs.figures().damaged), (2, false));
    assert!(fs.check(true, &Progress::default()).unwrap().is_clean());
}

#[test]
fn it_reports_what_it_cannot_mend() {
    let mut fs = with_three_packs(Fixture::without_parity());
    kill(&fs, packs(&fs)[1], 5000..5001, false);
    run(&fs, 30);
    assert!(fs.figures().damaged);
    fs.skips_check = true;
}

#[test]
fn it_finds_rot_that_is_older_than_the_parity_and_parity_that_is_all_gone() {
    let fs = sealed_with_rot();
    run(&fs, 0);
    run(&fs, 30);
    assert!(fs.figures().damaged);

    let fs = with_three_packs(Fixture::new());
    let pack = packs(&fs)[0];
    kill(&fs, pack, pack.size - pack.parity..pack.size, false);
    run(&fs, 30);
    collect_due(&fs);
    assert_eq!(fs.figures().mended_packs, 1);
}

#[test]
fn its_clock_starts_though_nothing_is_ever_written() {
    let mut fs = Fixture::new();
    run(&fs, 0);
    fs.reopen();
    assert_eq!(run(&fs, 29), (0, DAY));
}

#[test]
fn it_ends_though_packs_and_copies_come_faster_than_its_steps() {
    let fs = with_three_packs(Fixture::new());
    let add_two_packs = |step: u64| {
        for number in [100 + 2 * step, 101 + 2 * step] {
            fs.put(&number.to_string(), &noise(number, 1000));
            fs.volume.seal_and_commit().unwrap();
        }
        assert!(fs.volume.try_back_up(Effort::Usual));
    };
    assert_eq!(run_beside(&fs, 30, add_two_packs).unwrap(), (7, 30 * DAY));
}

#[test]
fn it_halts_a_store_whose_counts_are_wrong() {
    for sql in ["UPDATE blocks SET refs = refs - 1", "UPDATE runs SET refs = 1"] {
        let mut fs = Fixture::new();
        run(&fs, 0);
        for name in ["first", "second"] {
            fs.put(name, &super::repair::striped());
            fs.commit();
        }
        fs.close().unwrap();
        tamper::run(&fs.layout.database(), sql);
        fs.open().unwrap();
        assert!(run_beside(&fs, 30, |_| {}).is_err_and(|error| error.is_damage()), "{sql}");
        assert_eq!(fs.fsync().unwrap_err().errno(), libc::EROFS);
        fs.crash();
        fs.repair_closed(false).unwrap();
        fs.open().unwrap();
        fs.expect("second", &super::repair::striped());
    }
}
