//! Links that are slow, or lose requests.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::server::{Call, Fate};
use super::*;
use crate::harness::{MIB, assert_same, eventually, noise, sync};

#[test]
fn a_transfer_that_is_slow_and_moves_is_made_once() {
    let (cloud, bytes) = (Cloud::mounted(), noise(1, MIB));
    // Twice as long as any request may stand still, each way.
    cloud.server.limit(Some(40_000));
    cloud.write("file", &bytes[..500_000]);
    cloud.umount();
    let (uploads, sent) = cloud.traffic(Call::Put, "packs");
    assert_eq!(uploads, 1);
    cloud.start_over("", "ro");
    cloud.assert_holds("file", &bytes[..500_000]);
    let fetched = cloud.traffic(Call::Get, "packs").1;
    assert!(fetched <= sent, "{fetched} of {sent}");
}

#[test]
fn only_the_request_that_fails_is_made_again() {
    let (cloud, bytes) = (Cloud::mounted(), noise(1, 3 * MIB));
    cloud.server.requests();
    cloud.server.once_each(&[
        (Call::List, "states", Fate::Hangs),
        (Call::Put, "parts", Fate::Hangs),
        (Call::Put, "packs", Fate::Refused(400, "RequestTimeout")),
        (Call::Put, "states", Fate::Refused(409, "ConditionalRequestConflict")),
        (Call::Put, "states", Fate::ReplyLost),
        (Call::Get, "packs", Fate::Hangs),
        (Call::Get, "packs", Fate::HangsMidway),
        (Call::Get, "packs", Fate::Refused(503, "SlowDown")),
    ]);
    cloud.write("file", &bytes);
    cloud.umount();
    assert_eq!((cloud.traffic(Call::Put, "packs").0, cloud.server.keys("packs").len()), (2, 1));
    cloud.start_over("", "ro");
    cloud.assert_holds("file", &bytes);
    assert_eq!(fs::read_to_string(cloud.store.join("log")).unwrap_or_default(), "");
}

#[test]
fn with_one_request_in_four_failing_everything_works() {
    let (cloud, bytes, mut random) = (Cloud::new(), noise(1, 8 * MIB), fastrand::Rng::with_seed(1));
    let faults = [Fate::Reset, Fate::ReplyLost, Fate::Refused(500, "InternalError"), Fate::Refused(429, "")];
    cloud.server.on_request(move |_| faults.get(random.usize(..16)).copied().unwrap_or(Fate::Works));
    cloud.run(&format!("init store --remote {URL}"));
    cloud.run("mount store mnt");
    cloud.write("deleted", noise(2, MIB));
    cloud.run("gc mnt");
    fs::remove_file(cloud.path("deleted")).unwrap();
    cloud.write("file", &bytes);
    cloud.run("gc mnt");
    cloud.umount();
    cloud.start_over("", "rw");
    cloud.assert_holds("file", &bytes);
    cloud.run("check --data mnt");
}

#[test]
fn a_scattered_file_fetches_at_most_three_times_what_is_read() {
    const PIECE: usize = 16 << 10;
    let (cloud, bytes) = (Cloud::mounted(), noise(1, 100 * MIB));
    // Copied from a shuffled file, so that the kernel cannot put the pieces in order.
    let mut places = Vec::from_iter((0..bytes.len()).step_by(PIECE));
    fastrand::Rng::with_seed(1).shuffle(&mut places);
    cloud.write("shuffled", &bytes);
    let (shuffled, file) = (cloud.open("shuffled"), cloud.open("file"));
    places.truncate(24 * MIB / PIECE);
    for place in &places {
        rustix::fs::copy_file_range(&shuffled, Some(&mut (*place as u64)), &file, None, PIECE).unwrap();
    }
    drop((shuffled, file));
    cloud.umount();

    cloud.start_over("", "ro,cache_size=64m");
    cloud.server.requests();
    cloud.assert_holds("file", places.iter().map(|at| &bytes[*at..][..PIECE]).collect::<Vec<_>>().concat());
    let fetched = cloud.traffic(Call::Get, "packs").1;
    assert!((24 * MIB..72 * MIB).contains(&fetched), "{fetched}");

    let (shuffled, mut found) = (fs::File::open(cloud.path("shuffled")).unwrap(), vec![0; PIECE]);
    shuffled.read_exact_at(&mut found, places[1000] as u64).unwrap();
    assert_same(&found, &bytes[places[1000]..][..PIECE]);
}

#[test]
fn a_new_version_is_as_small_with_a_cold_cache_as_with_a_warm_one() {
    let mut bytes = noise(1, 8 * MIB);
    let (cloud, other) = (Cloud::holding("old", &bytes), noise(2, 8 * MIB));
    cloud.run("mount store mnt");
    cloud.write("other", &other);
    cloud.umount();
    bytes.iter_mut().step_by(50_000).for_each(|byte| *byte ^= 1);
    cloud.start_over("", "rw");
    // It waits for old bytes only once it has found the link to be fast.
    cloud.assert_holds("other", &other);
    cloud.server.requests();
    cloud.write("new", &bytes);
    cloud.umount();
    let sent = cloud.traffic(Call::Put, "packs").1;
    assert!(sent < 20_000, "{sent}");
}

#[test]
fn an_upload_limit_holds_a_pack_back() {
    let cloud = Cloud::holding("first", b"");
    cloud.run("mount store mnt -o upload_limit=200k");
    cloud.write("file", noise(1, 600 << 10));
    sync(cloud.path("file"));
    // Only a lower bound, which no busy machine can break.
    let start = std::time::Instant::now();
    cloud.umount();
    assert!(start.elapsed().as_millis() >= 2900);
    assert_eq!(cloud.traffic(Call::Put, "packs").0, 1);
}

#[test]
fn only_a_fatal_signal_ends_a_wait_for_the_remote() {
    let cloud = Cloud::holding("cold", &noise(1, MIB));
    cloud.start_over("", "cache_size=64m");
    cloud.write("warm", "");
    sync(&cloud.point);
    // Either call would take minutes.
    cloud.server.limit(Some(8_000));
    for (files, signal) in [
        ("if=mnt/cold of=/dev/null iflag=direct", Signal::TERM),
        ("if=/dev/urandom of=mnt/new", Signal::KILL),
    ] {
        let mut dd = cloud.command("dd").args(files.split(' ')).args(["bs=1M", "count=200"]).spawn().unwrap();
        let counts = || fs::read_to_string(format!("/proc/{}/io", dd.id())).unwrap();
        eventually("it is stuck", || {
            let is_full =
                !files.contains("new") || cloud.path("new").metadata().is_ok_and(|it| it.len() > 30 << 20);
            let before = counts();
            std::thread::sleep(Duration::from_secs(1));
            is_full && before == counts()
        });
        // If its call returned, it would print its count of records.
        let before = counts();
        kill_process(Pid::from_child(&dd), Signal::USR1).unwrap();
        std::thread::sleep(Duration::from_secs(1));
        assert_eq!(counts(), before);
        kill_process(Pid::from_child(&dd), signal).unwrap();
        eventually("it is gone", || dd.try_wait().unwrap().is_some());
    }
    cloud.server.limit(None);
    cloud.assert_holds("cold", noise(1, MIB));
}

#[test]
fn whoever_waits_for_a_commit_that_waits_for_the_remote_can_be_killed() {
    let cloud = Cloud::holding("cold", &noise(1, MIB));
    cloud.start_over("", "cache_size=64m");
    cloud.write("warm", "");
    sync(&cloud.point);
    cloud.server.limit(Some(100));
    let start = |script: &str| {
        let waiter = cloud.script(&format!("exec {script}")).spawn().unwrap();
        std::thread::sleep(Duration::from_secs(1));
        waiter
    };
    // The end of the file has to be cut again with what is appended.
    let append = "dd if=/dev/urandom of=mnt/cold bs=70k count=1 oflag=append conv=notrunc,fsync";
    for mut waiter in [append, "dd if=/dev/urandom of=mnt/warm count=1", "mkdir mnt/folder"].map(start) {
        assert!(waiter.try_wait().unwrap().is_none());
        waiter.kill().unwrap();
        eventually("it is gone", || waiter.try_wait().unwrap().is_some());
    }
    cloud.server.limit(None);
    sync(&cloud.point);
    assert!(!cloud.path("folder").exists());
    assert_same(&fs::read(cloud.path("cold")).unwrap()[..MIB], &noise(1, MIB));
}
