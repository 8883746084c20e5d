//! The adapter, before a stand-in for a kernel that is newer than any at hand.

use std::fs::File;
use std::io::{Read, Write};
use std::sync::Arc;

use fuser::{Config, Session, SessionACL};
use rustix::mount::MountFlags;
use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair};

use super::adapter::{Adapter, HAS_SYNCFS};
use super::caches::Caches;
use super::mappings::Mappings;
use super::relay::Relay;
use super::synchrony::Synchrony;
use crate::fs::tests::Fixture;

const INIT: u32 = 26;
const DESTROY: u32 = 38;
const SYNCFS: u32 = 50;
const INIT_EXT: u32 = 1 << 30;

fn send(mut kernel: &File, opcode: u32, arguments: &[u32]) {
    // Its length and opcode; an id; the root; and no caller.
    let head = [40 + 4 * arguments.len() as u32, opcode, 2 * opcode, 0, 1, 0, 0, 0, 0, 0];
    kernel.write_all(&Vec::from_iter(head.iter().chain(arguments).flat_map(|it| it.to_ne_bytes()))).unwrap();
}

/// The words after the head of an answer, which must be a success.
fn receive(mut kernel: &File) -> Vec<u32> {
    let mut bytes = [0; 256];
    let len = kernel.read(&mut bytes).unwrap();
    let words = Vec::from_iter(bytes[..len].as_chunks().0.iter().map(|it| u32::from_ne_bytes(*it)));
    assert_eq!(words[1], 0);
    words[4..].to_vec()
}

#[test]
fn syncfs_is_taken_where_it_is_offered_and_commits() {
    let (mut fixture, offered) = (Fixture::new(), (HAS_SYNCFS.bits() >> 32) as u32);
    let (kernel, device) =
        socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None).unwrap();
    let (kernel, fs) = (&File::from(kernel), fixture.shared());
    let relay = Relay::new(device.try_clone().unwrap(), 1, Arc::default());
    let caches = Caches::new(Arc::clone(&fs), Arc::new(Mappings::new(None)), Arc::default());
    let adapter = Adapter::new(fs, relay, caches, Synchrony::new(None, MountFlags::empty()).unwrap(), false);

    send(kernel, INIT, &[&[7, 47, 1 << 17, INIT_EXT, offered][..], &[0; 11]].concat());
    let session = Session::from_fd(adapter, device, SessionACL::All, Config::default()).unwrap();
    assert_eq!(receive(kernel)[8], offered);
    let serving = std::thread::spawn(move || session.run());
    fixture.put("file", b"kept");
    send(kernel, SYNCFS, &[0, 0]);
    receive(kernel);
    fixture.shut_down();
    send(kernel, DESTROY, &[]);
    serving.join().unwrap().unwrap();

    fixture.crash();
    fixture.open().unwrap();
    fixture.expect("file", b"kept");
}
