//! A transfer between two real stores, whose messages a stranger changes. Noise would never get past the first.

use std::io;

use super::super::link::{Link, MAX_MESSAGE, Report};
use super::loopback::transfer;
use super::protocol::{Answer, Record, decode, encode};
use super::receive::Receiving;
use crate::fs::{Fs, Node, Replace, Running, Stamp, Threads};
use crate::meta::{DatasetId, Ino};
use crate::progress::Progress;
use crate::settings::Settings;
use crate::store::Layout;
use crate::volume::{Options, Volume};
use crate::wire;

pub fn frames(mut input: &[u8]) {
    // It may fail, but not panic.
    let _ = Report::decode(input);
    let mut nowhere = io::sink();
    let mut link = Link::new(&mut input, &mut nowhere);
    while let Ok(Some(message)) = link.receive() {
        assert!(message.len() <= 2 * MAX_MESSAGE);
    }
}

fn store(layout: Layout) -> Running {
    let options = Options::default();
    Volume::create(&layout, &options.disk, &Settings { parity: 0, ..Settings::default() }).unwrap();
    Fs::open(layout, &options, Threads { workers: 1.try_into().unwrap(), timers: false }).unwrap()
}

/// Each four bytes are a change: the number of a message, a place in it, and a byte to put or to insert there.
/// Whatever comes of it, the receiver's store is sound, keeps what it had, and takes the next transfer.
pub fn stream(input: &[u8]) {
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let [source, replica] = ["source", "replica"].map(|name| store(Layout::new(folder.path().join(name))));
    let make = |fs: &Fs, folder, name: &str, mode, target: &'static str| {
        let node = Node { mode, target: target.as_bytes(), ..Node::default() };
        fs.make(folder, Some(name.as_bytes()), node).unwrap().ino
    };
    let run = |meddle: &mut dyn FnMut(&mut Vec<u8>) -> bool| {
        let how = Receiving { verifies: true, is_confined: true, is_dry_run: false };
        transfer((&source, ""), (&replica, "copy"), how, meddle)
    };
    let [a, b] = ["a", "b"].map(|name| make(&source, Ino::ROOT, name, libc::S_IFDIR, ""));
    let [file, _] = ["file", "gone"].map(|name| make(&source, a, name, libc::S_IFREG, ""));
    source.write(file, 0, &[1; 5000], Stamp::Now).unwrap();
    source.take_snapshot(DatasetId::WHOLE, b"one", None).unwrap();
    let own = make(&replica, Ino::ROOT, "own", libc::S_IFREG, "");
    replica.write(own, 0, b"own", Stamp::Now).unwrap();
    assert!(run(&mut |_| true).failure.is_none());

    source.write(file, 9000, b"more", Stamp::Now).unwrap();
    source.set_xattr(file, b"user.a", b"value", 0, |_| true).unwrap();
    source.link(file, b, b"link").unwrap();
    source.remove(a, b"gone", false).unwrap();
    source.rename((Ino::ROOT, b"a"), (b, b"a"), Replace::Allowed).unwrap();
    make(&source, b, "symlink", libc::S_IFLNK, "a/file");
    source.take_snapshot(DatasetId::WHOLE, b"two", None).unwrap();
    let mut number = 0;
    run(&mut |message| {
        for [_, high, low, byte] in
            input.as_chunks().0.iter().take(8).filter(|change| change[0] % 48 == number)
        {
            let at = usize::from(u16::from_be_bytes([high >> 1, *low])) % (message.len() + 1);
            message.splice(at..message.len().min(at + usize::from(high & 1)), [*byte]);
        }
        reseal(message);
        number = number.saturating_add(1);
        number < u8::MAX
    });

    let report = replica.check(true, &Progress::default()).unwrap();
    assert!(report.is_clean() && replica.volume.db.failure().is_none(), "{report:#?}");
    for (path, start) in [("own", &b"own"[..]), ("copy/.snapshots/one/a/file", &[1; 5000])] {
        let ino = replica.resolve(path.as_bytes(), &Default::default()).unwrap().ino;
        assert_eq!(replica.read(ino, 0, 9000).unwrap(), start);
    }
    source.take_snapshot(DatasetId::WHOLE, b"three", None).unwrap();
    let next = run(&mut |_| true);
    assert!(next.failure.is_none(), "{next:?}");
}

/// A fuzzer cannot guess the checksum of packed extents.
fn reseal(message: &mut Vec<u8>) {
    let Ok((answer @ Answer::Records { .. }, mut rest)) = decode(message) else { return };
    let mut sealed = Vec::new();
    encode(&answer, &mut sealed).unwrap();
    while let Ok((mut record, later)) = decode(rest) {
        if let Record::Extents(stretch) = &mut record {
            stretch.packed = wire::seal(stretch.packed[..stretch.packed.len().saturating_sub(4)].to_vec());
        }
        encode(&record, &mut sealed).unwrap();
        rest = later;
    }
    *message = [&sealed, rest].concat();
}
