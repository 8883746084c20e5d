//! What a transfer costs, and what it refuses. The simulator holds what arrives to the model.

use std::cell::Cell;

use super::Fixture;
use super::damage::edit_file;
use crate::fs::link::Report;
use crate::fs::replication::loopback::{Meddler, Outcome, transfer};
use crate::fs::{Allocation, Changes, Node, Receiving, Replace, Requester, Setting, Stamp};
use crate::meta::{DatasetId, Flags, Ino, Time};
use crate::progress::Progress;
use crate::testing::{noise, prose};
use crate::volume::{Options, Whence};

const MIB: usize = 1 << 20;
const VERIFYING: Receiving = Receiving { is_dry_run: false, verifies: true, is_confined: false };

struct Pair {
    source: Fixture,
    replica: Fixture,
    taken: Cell<u32>,
}

impl Pair {
    /// The replica's snapshot has "old" in `file`, and its live tree has part of the next one.
    fn in_mid_transfer() -> Self {
        let pair = Self::new();
        let file = pair.source.put("file", b"old");
        pair.night();
        pair.source.write_all(file, 0, &noise(1, 30 * MIB));
        pair.snapshot();
        pair.cut_after(25 * MIB);
        pair
    }

    fn new() -> Self {
        Self::of(Fixture::new(), Fixture::new())
    }

    fn of(source: Fixture, replica: Fixture) -> Self {
        Self { source, replica, taken: Cell::new(0) }
    }

    /// They are called 1, 2 and so on.
    fn snapshot(&self) {
        self.taken.update(|count| count + 1);
        self.source.create_snapshot(self.taken.get().to_string().as_bytes()).unwrap();
    }

    fn meddled(&self, meddle: Meddler<'_>) -> Outcome {
        transfer((&self.source, ""), (&self.replica, "copy"), Receiving::default(), meddle)
    }

    /// Gives the bytes that it took, and then compares both sides.
    #[track_caller]
    fn send(&self) -> usize {
        let sent = self.meddled(&mut |_| true);
        let compared = transfer((&self.source, ""), (&self.replica, "copy"), VERIFYING, &mut |_| true);
        assert!(sent.failure.is_none() && compared.failure.is_none(), "{sent:?} {compared:?}");
        assert!(!compared.reports.iter().any(|it| matches!(it, Report::Problem(_))), "{compared:?}");
        sent.bytes
    }

    #[track_caller]
    fn night(&self) -> usize {
        self.snapshot();
        self.send()
    }

    #[track_caller]
    fn is_refused(&self, words: &str) {
        let failure = self.meddled(&mut |_| true).failure.unwrap().to_string();
        assert!(failure.contains(words), "{failure}");
    }

    fn id(&self) -> DatasetId {
        self.replica.locate(b"copy").unwrap().dataset.id
    }

    fn names(&self) -> Vec<String> {
        self.replica.snapshots(self.id()).unwrap().into_iter().map(|it| it.name).collect()
    }

    fn set(&self, setting: Setting) -> Option<Vec<u8>> {
        self.replica.set_dataset(b"copy", setting, &Progress::default(), &|_| {}).unwrap()
    }

    /// Cuts the link once so many bytes have passed.
    fn cut_after(&self, mut bytes: usize) {
        let outcome =
            self.meddled(&mut |message| bytes.checked_sub(message.len()).map(|left| bytes = left).is_some());
        assert!(outcome.failure.unwrap().to_string().contains("cut"));
    }
}

#[test]
fn all_arrives_but_the_numbers_of_inodes() {
    let pair @ Pair { source, replica, .. } = &Pair::new();
    let file = source.put("file", &noise(1, 20_000));
    source.allocate(file, (100, 5000), Allocation::Punch, false, Stamp::Now).unwrap();
    source.write_all(file, 1 << 40, b"far");
    source.link(file, source.folder("", "folder"), b"\xff link").unwrap();
    source.set_xattr(file, b"trusted.a", b"\0", 0, |_| true).unwrap();
    let before_1970 = Some(Time { seconds: -5, nanoseconds: 7 });
    source.change(file, Changes { uid: Some(7), atime: before_1970, ..Changes::default() }).unwrap();
    source.set_flags(file, Flags { immutable: true, ..Flags::default() }).unwrap();
    source.take_snapshot(DatasetId::WHOLE, b"old", Some(1000)).unwrap();
    pair.send();

    let (original, copy) =
        (source.stat(file).unwrap(), replica.stat(replica.ino("copy/.snapshots/old/file")).unwrap());
    let shown = |it: &crate::meta::Inode| {
        (it.mode, it.uid, it.links, it.size, it.holes, it.flags, [it.atime, it.mtime, it.ctime], it.birth)
    };
    assert_eq!(shown(&copy), shown(&original));
    assert_eq!(replica.read(copy.ino, 0, 30_000).unwrap(), source.read(file, 0, 30_000).unwrap());
    assert_eq!(
        [(0, Whence::Hole), (100, Whence::Data)].map(|(at, it)| replica.seek(copy.ino, at, it).unwrap()),
        [100, 5100]
    );
    assert_eq!(replica.xattr(copy.ino, b"trusted.a").unwrap(), b"\0");
    assert_eq!(
        replica.snapshot_ref(pair.id(), b"old").map(|it| (it.created, it.is_backdated)).unwrap(),
        (1000, true)
    );
}

#[test]
fn a_night_costs_what_has_changed() {
    let pair @ Pair { source, replica, .. } = &Pair::new();
    let (mut large, tree) = (noise(1, 8 * MIB), source.folder("", "tree"));
    let file = source.put("large", &large);
    (0..2000).for_each(|number| _ = source.put(&format!("tree/{number}"), &noise(number, 100)));
    assert!(pair.night() > 8 * MIB);

    source.rename((Ino::ROOT, b"tree"), (source.folder("", "new"), b"moved"), Replace::Allowed).unwrap();
    source.remove(tree, b"7", false).unwrap();
    source.write_all(file, 5_000_000, b"changed");
    assert!(pair.night() < 2000);
    replica.expect("copy/new/moved/8", &noise(8, 100));

    large.splice(3_000_000..3_000_000, noise(2, 1000));
    source.put("next version", &large);
    source.delete("large");
    assert!(pair.night() < 4000);
    replica.expect("copy/next version", &large);
    assert!(replica.figures().unique_bytes < 9 * MIB as u64);
}

#[test]
fn bytes_that_one_transfer_has_several_times_go_once() {
    let pair = Pair::new();
    let bytes = noise(1, 300_000);
    pair.source.put("a", &bytes.repeat(4));
    pair.source.put("b", &bytes);
    assert!(pair.night() < 400_000);
}

#[test]
fn sources_deduplicate_against_each_other_but_a_confined_one_is_asked_for_all() {
    let (replica, bytes) = (Fixture::new(), noise(1, 5 * MIB));
    let sources = [Fixture::new(), Fixture::new()];
    for (source, lead) in sources.iter().zip([0, 777]) {
        source.put("file", &[&noise(2, lead)[..], &bytes].concat());
        source.create_snapshot(b"1").unwrap();
    }
    let send = |source: usize, name, is_confined| {
        transfer(
            (&sources[source], ""),
            (&replica, name),
            Receiving { is_confined, ..VERIFYING },
            &mut |_| true,
        )
        .bytes
    };
    assert!(send(0, "a", false) > 5 * MIB && send(1, "b", false) > 5 * MIB);
    assert!(send(0, "again", false) < 10_000 && send(0, "confined", true) > 5 * MIB);
    assert!(replica.figures().unique_bytes < 5 * MIB as u64 + 100_000);
}

#[test]
fn a_transfer_goes_on_where_it_stopped() {
    let mut pair = Pair::new();
    pair.source.put("file", &noise(1, 40 * MIB));
    pair.snapshot();
    pair.cut_after(36 * MIB);
    assert!(pair.names().is_empty());
    assert!(pair.replica.take_snapshot(pair.id(), b"half", None).is_err());
    pair.replica.crash();
    pair.replica.open().unwrap();
    pair.replica.collect();
    // What was on the way when the link was cut is lost.
    assert!(pair.send() < 24 * MIB);
    pair.replica.expect("copy/.snapshots/1/file", &noise(1, 40 * MIB));
}

#[test]
fn with_no_snapshot_in_common_only_names_go_again() {
    let pair @ Pair { source, replica, .. } = &Pair::new();
    source.put("kept", &noise(1, MIB));
    source.put("gone", b"gone");
    pair.night();
    let kept = replica.ino("copy/kept");
    source.delete_snapshot(b"1").unwrap();
    source.delete("gone");
    assert!(pair.night() < 2000);
    assert_eq!((pair.names().join(" "), replica.ino("copy/kept")), ("1 2".into(), kept));
    assert!(replica.try_get("copy/gone").is_err());
}

#[test]
fn what_the_replica_has_pruned_stays_away_and_a_name_is_never_taken_over() {
    let pair @ Pair { source, replica, .. } = &Pair::new();
    (0..3).for_each(|_| pair.snapshot());
    pair.send();
    replica.delete_snapshots(&[replica.snapshot_ref(pair.id(), b"2").unwrap()]).unwrap();
    source.delete_snapshot(b"3").unwrap();
    pair.send();
    assert_eq!(pair.names(), ["1", "3"]);
    source.put("new", b"new");
    source.create_snapshot(b"3").unwrap();
    pair.send();
    let [.., old, new] = &pair.names()[..] else { panic!() };
    assert!(old == "3" && new.starts_with("3-20"), "{new}");
    replica.expect(&format!("copy/.snapshots/{new}/new"), b"new");
}

#[test]
fn it_starts_over_if_either_side_prunes_or_collects_meanwhile() {
    for at in 0..30 {
        let pair @ Pair { source, replica, .. } = &Pair::new();
        let bytes = noise(1, 100_000);
        source.put("first", &bytes);
        pair.night();
        source.delete("first");
        source.put("moves", b"moves");
        pair.night();
        source.put("second", &bytes);
        source.rename((Ino::ROOT, b"moves"), (Ino::ROOT, b"moved"), Replace::Allowed).unwrap();
        (0..2).for_each(|_| pair.snapshot());
        let mut seen = 0;
        let outcome = pair.meddled(&mut |_| {
            if seen == at / 2 && at % 2 == 0 {
                replica.delete_snapshots(&replica.snapshot_refs(pair.id()).unwrap()).unwrap();
                replica.collect();
            } else if seen == at / 2 {
                [b"2", b"3"].iter().for_each(|name| source.delete_snapshot(*name).unwrap());
                source.collect();
            }
            seen += 1;
            true
        });
        assert!(outcome.failure.is_none(), "{at}: {outcome:?}");
        replica.expect("copy/.snapshots/4/second", &bytes);
        pair.send();
    }
}

#[test]
fn a_replica_is_read_only_and_nobodys_changes_are_lost() {
    let pair @ Pair { source, replica, .. } = &Pair::new();
    source.put("file", b"theirs");
    pair.night();
    let file = replica.ino("copy/file");
    assert_eq!(replica.write(file, 0, b"x", Stamp::Now).unwrap_err().errno(), libc::EROFS);
    assert_eq!(replica.remove(replica.ino("copy"), b"file", false).unwrap_err().errno(), libc::EROFS);
    pair.set(Setting::Writable);
    pair.night();
    assert_eq!(replica.write(file, 0, b"x", Stamp::Now).unwrap_err().errno(), libc::EROFS);

    pair.set(Setting::Writable);
    replica.write_all(file, 0, b"ours!!");
    pair.snapshot();
    pair.is_refused("dataset set --read-only");
    replica.write_all(file, 6, b"!");
    let kept = String::from_utf8(pair.set(Setting::ReadOnly).unwrap()).unwrap();
    pair.send();
    replica.expect("copy/file", b"theirs");
    replica.expect(&format!("copy/.snapshots/{kept}/file"), b"ours!!!");
}

#[test]
fn a_replica_that_is_made_writable_in_mid_transfer_is_its_newest_snapshot() {
    let pair @ Pair { replica, .. } = &Pair::in_mid_transfer();
    assert!(replica.try_get("copy/file").unwrap().len() > MIB);
    pair.set(Setting::Writable);
    replica.expect("copy/file", b"old");
    assert_eq!(super::tree::list(replica, replica.ino("copy")).unwrap().len(), 1);
}

#[test]
fn a_whole_filesystem_comes_back_as_one() {
    let pair @ Pair { source, replica, .. } = &Pair::new();
    source.put("file", b"text");
    pair.night();
    let new = Fixture::new();
    assert!(transfer((replica, "copy"), (&new, ""), VERIFYING, &mut |_| true).failure.is_none());
    new.set_dataset(b"", Setting::Writable, &Progress::default(), &|_| {}).unwrap();
    new.expect(".snapshots/1/file", b"text");
    new.put("later", b"later");
    new.create_snapshot(b"2").unwrap();
    assert!(transfer((&new, ""), (replica, "copy"), VERIFYING, &mut |_| true).failure.is_none());
    replica.expect("copy/.snapshots/2/later", b"later");
}

#[test]
fn what_is_not_its_to_replace_is_refused() {
    let pair @ Pair { source, replica, .. } = &Pair::new();
    pair.is_refused("no snapshot");
    source.put("file", b"twelve bytes");
    pair.snapshot();
    replica.folder("", "copy");
    replica.put("copy/own", b"own");
    pair.is_refused("files of its own");
    replica.dataset("copy", Some(5));
    pair.is_refused("did not come from this source");
    replica.delete("copy/own");
    pair.is_refused("quota");
    replica.set_quota(b"copy", None).unwrap();
    source.take_snapshot(DatasetId::WHOLE, b"2100", Some(4_102_444_800)).unwrap();
    pair.is_refused("future");
    assert_eq!(pair.names(), ["1"]);
}

#[test]
fn damage_on_either_side_is_named() {
    let mut pair = Pair::of(Fixture::without_parity(), Fixture::without_parity());
    pair.source.put("a", &prose(1, 50_000));
    pair.night();
    pair.source.put("b", &noise(2, 50_000));
    pair.source.reopen();
    pair.source.put("c", &noise(3, 50_000));
    pair.snapshot();
    for (fs, file) in [(&mut pair.source, "c"), (&mut pair.replica, "copy/a")] {
        fs.reopen();
        let file = fs.ino(file);
        let block = fs.volume.db.lock().extents(file, 0..1);
        let stored = fs.volume.db.lock().block(block.unwrap()[0].block).unwrap().unwrap();
        edit_file(&fs.volume.blocks.packs.path(stored.pack), |bytes| {
            bytes[stored.offset as usize + 100] ^= 1
        });
        fs.skips_check = true;
    }
    pair.is_refused("/.snapshots/2/c is damaged");
    assert_eq!(pair.names(), ["1"]);
    pair.source.delete_snapshot(b"2").unwrap();
    let outcome = transfer((&pair.source, ""), (&pair.replica, "copy"), VERIFYING, &mut |_| true);
    assert_eq!(outcome.reports, [Report::Problem(".snapshots/1/a is damaged here".into())]);
}

#[test]
fn a_comparison_finds_what_a_liar_has_sent() {
    for (truth, lie, words) in [
        ("contents", "Contents", "its contents"),
        ("value", "Value", "its xattrs"),
        ("target", "Target", "its target"),
        ("name", "Name", "missing"),
    ] {
        let pair @ Pair { source, replica, .. } = &Pair::new();
        source.set_xattr(source.put("name", b"contents"), b"user.a", b"value", 0, |_| true).unwrap();
        let node = Node { mode: libc::S_IFLNK | 0o777, target: b"target", ..Node::default() };
        source.make(Ino::ROOT, Some(b"link"), node).unwrap();
        pair.snapshot();
        pair.meddled(&mut |message| {
            if let Some(at) = message.windows(truth.len()).position(|it| it == truth.as_bytes()) {
                message[at..][..lie.len()].copy_from_slice(lie.as_bytes());
            }
            true
        });
        let outcome = transfer((source, ""), (replica, "copy"), VERIFYING, &mut |_| true);
        assert!(matches!(&outcome.reports[..], [Report::Problem(it)] if it.contains(words)), "{outcome:?}");
    }
}

#[test]
fn privileges_that_were_sent_work_only_once_they_are_allowed() {
    let replica = Fixture::with(&Default::default(), Options { opens_devices: true, ..Options::default() });
    let pair @ Pair { source, replica, .. } = &Pair::of(Fixture::new(), replica);
    for (name, mode) in
        [("program", libc::S_IFREG | 0o4755), ("disk", libc::S_IFBLK | 0o666), ("plain", libc::S_IFREG)]
    {
        source
            .make(Ino::ROOT, Some(name.as_bytes()), Node { mode, device: 0x801, ..Node::default() })
            .unwrap();
    }
    pair.night();
    replica.create_snapshot(b"whole").unwrap();
    for (is_allowed, device) in [(false, 0), (true, 0x801)] {
        for top in ["copy", "copy/.snapshots/1", ".snapshots/whole/copy"] {
            let may_run =
                |name| replica.require_may_run(replica.ino(&format!("{top}/{name}")), Requester::default);
            assert_eq!((may_run("program").is_ok(), may_run("plain").is_ok()), (is_allowed, true));
            let listed = super::tree::list(replica, replica.ino(top))
                .unwrap()
                .into_iter()
                .map(|it| it.inode.device)
                .max();
            let found = replica.lookup(replica.ino(top), b"disk").unwrap().unwrap();
            assert_eq!([listed.unwrap(), found.device, replica.stat(found.ino).unwrap().device], [device; 3]);
        }
        pair.set(Setting::AllowSetuid(true));
    }
}

#[test]
fn a_transfer_whose_snapshot_is_gone_is_undone_and_no_rollback_of_the_whole_brings_it_back() {
    let pair @ Pair { source, replica, .. } = &Pair::in_mid_transfer();
    replica.create_snapshot(b"whole").unwrap();
    source.delete_snapshot(b"2").unwrap();
    pair.send();
    replica.expect("copy/file", b"old");
    replica.take_snapshot(pair.id(), b"own", None).unwrap();
    let whole = replica.snapshot_ref(DatasetId::WHOLE, b"whole").unwrap();
    let refusal = replica.roll_back((b"", &whole), &Progress::default(), &|_| {}).unwrap_err();
    assert!(refusal.to_string().contains("replica `copy`"), "{refusal}");
}

#[test]
fn what_has_filled_the_disk_makes_way_for_a_snapshot_that_fits() {
    for has_snapshot in [false, true] {
        let capped = Options { size: Some(40 * MIB as u64), ..Options::default() };
        let pair @ Pair { source, replica, .. } =
            &Pair::of(Fixture::new(), Fixture::with(&Default::default(), capped));
        if has_snapshot {
            pair.night();
        }
        source.put("too large", &noise(1, 50 * MIB));
        source.create_snapshot(b"too large").unwrap();
        pair.is_refused("no room");
        source.delete("too large");
        source.delete_snapshot(b"too large").unwrap();
        source.put("fits", &noise(2, 15 * MIB));
        pair.night();
        replica.expect("copy/fits", &noise(2, 15 * MIB));
    }
}

#[test]
fn the_next_snapshot_heals_a_replica() {
    let mut pair = Pair::of(Fixture::new(), Fixture::without_parity());
    let bytes = noise(1, 5 * MIB);
    pair.source.put("file", &bytes);
    pair.night();
    pair.replica.close().unwrap();
    let (pack, _) = super::files_in(&pair.replica.layout.packs()).pop_first().unwrap();
    edit_file(&pack, |stored| stored[3 * MIB..][..200_000].fill(0));
    assert_eq!(pair.replica.repair_closed(true).unwrap().damaged_file_count, 2);
    pair.replica.open().unwrap();
    assert!(pair.night() < MIB);
    ["1", "2"].iter().for_each(|name| pair.replica.expect(&format!("copy/.snapshots/{name}/file"), &bytes));
}
