//! Readers who go through the kernel's cache, beside the calls that change a file.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use rustix::fs::{Advice, FallocateFlags, copy_file_range, fadvise, fallocate};

use crate::harness::*;

const SIZE: usize = 512 << 10;

#[repr(align(4096))]
struct Aligned([u8; SIZE]);

/// Runs `change` while others keep reading random pages of `file`, and hand each to `verify`.
fn beside_readers(sandbox: &Sandbox, verify: impl Fn(usize, &[u8]) + Sync, change: impl FnOnce() + Send) {
    let (is_done, verify) = (&AtomicBool::new(false), &verify);
    thread::scope(|scope| {
        for seed in 0..3 {
            let (file, mut random) = (File::open(sandbox.path("file")).unwrap(), Rng::with_seed(seed));
            fadvise(&file, 0, None, if seed == 0 { Advice::Normal } else { Advice::Random }).unwrap();
            scope.spawn(move || {
                let mut page = [0; 4096];
                while !is_done.load(Relaxed) {
                    let at = random.usize(..SIZE / 4096) * 4096;
                    let len = file.read_at(&mut page, at as u64).unwrap();
                    verify(at, &page[..len]);
                }
            });
        }
        let changed = scope.spawn(change).join();
        is_done.store(true, Relaxed);
        changed.unwrap();
    });
}

/// Writes through `io_submit`, and waits for the completion.
fn write_asynchronously(file: &File, bytes: &Aligned, context: libc::c_ulong) {
    // SAFETY: all zeros are a valid `iocb`. It, the buffer and the event outlive the write, which is waited for.
    unsafe {
        let mut request: libc::iocb = std::mem::zeroed();
        (request.aio_lio_opcode, request.aio_fildes) = (1, file.as_raw_fd() as u32);
        (request.aio_buf, request.aio_nbytes) = (bytes.0.as_ptr() as u64, SIZE as u64);
        let (requests, mut event, one) = ([&raw mut request], [0_u64; 4], 1 as libc::c_long);
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, one, requests.as_ptr()), 1);
        assert_eq!(libc::syscall(libc::SYS_io_getevents, context, one, one, event.as_mut_ptr(), 0_usize), 1);
        assert_eq!(event[2], SIZE as u64);
    }
}

#[test]
fn truncating_and_refilling_shows_readers_no_zeros() {
    let sandbox = Sandbox::mounted();
    let bytes: Vec<u8> = noise(1, SIZE).into_iter().map(|byte| byte | 1).collect();
    sandbox.write("source", &bytes);
    let (source, file, mut random) = (sandbox.open("source"), sandbox.open("file"), Rng::with_seed(1));
    let verify = |at: usize, found: &[u8]| assert_same(found, &bytes[at..at + found.len()]);
    beside_readers(&sandbox, verify, || {
        for _ in 0..500 {
            let size = if random.bool() { 0 } else { random.usize(..SIZE) };
            let (mut from, mut to) = (0, 0);
            assert_eq!(copy_file_range(&source, Some(&mut from), &file, Some(&mut to), SIZE), Ok(SIZE));
            file.set_len(size as u64).unwrap();
            if random.u8(..4) == 0 {
                file.write_all_at(&bytes[size..], size as u64).unwrap();
            }
        }
    });
}

#[test]
fn once_a_change_has_returned_every_read_sees_it() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", vec![0; SIZE]);
    let (source, file, mut random) = (sandbox.open("source"), sandbox.open("file"), Rng::with_seed(1));
    let direct = File::options().write(true).custom_flags(libc::O_DIRECT).open(sandbox.path("file")).unwrap();
    let (mut bytes, mut found, mut context) = (Box::new(Aligned([0; SIZE])), vec![0; SIZE], 0);
    // SAFETY: `context` is zero, as the call demands, and outlives it.
    assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 1, &raw mut context) }, 0);
    beside_readers(
        &sandbox,
        |_, page| assert_eq!(page.len(), 4096),
        || {
            for round in 0..300 {
                bytes.0.fill((round % 255 + 1) as u8);
                match random.u8(..5) {
                    0 => file.write_all_at(&bytes.0, 0).unwrap(),
                    1 => direct.write_all_at(&bytes.0, 0).unwrap(),
                    2 => write_asynchronously(&direct, &bytes, context),
                    3 => {
                        source.write_all_at(&bytes.0, 0).unwrap();
                        assert_eq!(
                            copy_file_range(&source, Some(&mut 0), &file, Some(&mut 0), SIZE),
                            Ok(SIZE)
                        );
                    }
                    _ => {
                        bytes.0.fill(0);
                        fallocate(
                            &file,
                            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                            0,
                            SIZE as u64,
                        )
                        .unwrap();
                    }
                }
                file.read_exact_at(&mut found, 0).unwrap();
                assert_same(&found, &bytes.0);
            }
        },
    );
    // SAFETY: the context is ours, and has no request under way.
    unsafe { libc::syscall(libc::SYS_io_destroy, context) };
}
