//! The scrub's schedule, by a clock of the test's own, and what it finds.

use std::time::Duration;

use super::Fixture;
use super::parity::{kill, packs, sealed_with_rot, tend};
use crate::progress::Progress;
use crate::testing::noise;
use crate::upkeep::scrub::{self, Next};
use crate::volume::DAY;

const START: i64 = 1_800_000_000;

fn step(fs: &Fixture, day: i64) -> Next {
    scrub::step(&fs.volume, 30 * DAY, START + day * DAY.as_secs() as i64, &Progress::default()).unwrap()
}

/// Gives the steps taken, and the wait that follows.
fn run(fs: &Fixture, day: i64) -> (usize, Duration) {
    (0..)
        .find_map(|steps| if let Next::Wait(left) = step(fs, day) { Some((steps, left)) } else { None })
        .unwrap()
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
    // The last pack, and the database.
    assert_eq!(run(&fs, 32), (2, 28 * DAY));
    fs.reopen();
    assert_eq!((fs.figures().scrubbing, fs.figures().last_scrub), (false, Some(START + 32 * 86_400)));
    assert_eq!((run(&fs, 59), run(&fs, 100)), ((0, DAY), (5, 30 * DAY)));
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
    assert!(!fs.volume.is_backup_intact());
    run(&fs, 30);
    tend(&fs);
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
    tend(&fs);
    assert_eq!(fs.figures().mended_packs, 1);
}

#[test]
fn its_clock_starts_though_nothing_is_ever_written() {
    let mut fs = Fixture::new();
    run(&fs, 0);
    fs.reopen();
    assert_eq!(run(&fs, 29), (0, DAY));
}
