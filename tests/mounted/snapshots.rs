//! Snapshots and clones.

use std::fs::{self, File};
use std::io::Write;
use std::mem::MaybeUninit;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::fs::{AtFlags, Mode, OFlags, SeekFrom, StatxFlags};

use crate::attributes::{set_xattr, xattr};
use crate::crowds::meanwhile;
use crate::harness::*;

#[test]
fn a_snapshot_outlives_the_original_and_its_collection() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", noise(1, 2 * MIB));
    assert!(!sandbox.path(".snapshots/monday").exists());
    sandbox.run(&["snapshot", "create", "mnt", "monday"]);
    sandbox.shell("rm mnt/file");
    sandbox.run(&["gc", "mnt"]);
    sandbox.crash();
    sandbox.mount(&[]);
    sandbox.assert_holds(".snapshots/monday/file", noise(1, 2 * MIB));
    assert!(list(&sandbox.point).is_empty());
    assert_eq!(list(sandbox.path(".snapshots")), ["monday"]);
    assert!(sandbox.run(&["snapshot", "list", "mnt"]).contains("monday"));

    sandbox.run(&["snapshot", "delete", "mnt", "monday"]);
    assert!(!sandbox.path(".snapshots/monday").exists() && list(sandbox.path(".snapshots")).is_empty());
    eventually("its bytes are freed", || sandbox.stat("unique_bytes") == 0);
}

#[test]
fn a_name_can_be_used_again_and_shows_the_new_snapshot() {
    let sandbox = Sandbox::mounted();
    for text in ["first", "second"] {
        sandbox.write("file", text);
        sandbox.run(&["snapshot", "create", "mnt", "latest"]);
        sandbox.assert_holds(".snapshots/latest/file", text);
        sandbox.refuses(&["snapshot", "create", "mnt", "latest"], 1, "already");
        sandbox.run(&["snapshot", "delete", "mnt", "latest"]);
    }
    sandbox.refuses(&["snapshot", "delete", "mnt", "latest"], 1, "no snapshot");
    sandbox.refuses(&["snapshot", "create", "mnt", "a/b"], 2, "slash");
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", "kept");
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    let (frozen, live) = (&sandbox.path(".snapshots/one/file"), &sandbox.path("other"));
    assert_errno(File::options().write(true).open(frozen), libc::EROFS);
    assert_errno(fs::remove_file(frozen), libc::EROFS);
    assert_errno(fs::rename(frozen, live), libc::EROFS);
    assert_errno(fs::hard_link(frozen, live), libc::EXDEV);
    assert_errno(rustix::fs::chmod(frozen, rustix::fs::Mode::RWXU), libc::EROFS);
    assert_errno(fs::create_dir(sandbox.path(".snapshots/one/new")), libc::EROFS);
    assert_errno(fs::remove_dir(sandbox.path(".snapshots")), libc::EROFS);
    sandbox.before_and_after_remount(|| sandbox.assert_holds(frozen, "kept"));
}

#[test]
fn snapshots_and_clones_include_what_open_files_and_past_mappings_were_given() {
    for (command, copy) in
        [("snapshot create mnt one", ".snapshots/one/folder"), ("clone mnt/folder mnt/copy", "copy")]
    {
        let sandbox = Sandbox::undisturbed();
        sandbox.mount(&[]);
        fs::create_dir(sandbox.path("folder")).unwrap();
        let (copy, make_copy) = (sandbox.path(copy), sandbox.when_told(command));
        let files: Vec<File> = (0..100).map(|number| sandbox.open(format!("folder/{number}"))).collect();
        (0..).zip(&files).for_each(|(seed, mut file)| file.write_all(&noise(seed, 100_000)).unwrap());
        let sparse = sandbox.open("folder/sparse");
        sparse.write_all_at(b"far", 1 << 40).unwrap();
        let mapped = sandbox.open("folder/mapped");
        mapped.set_len(MIB as u64).unwrap();
        Mapping::of(&mapped).write(0, &noise(1, MIB));
        make_copy();

        (0..100).for_each(|seed| sandbox.assert_holds(copy.join(seed.to_string()), noise(seed, 100_000)));
        sandbox.assert_holds(copy.join("mapped"), noise(1, MIB));
        assert_eq!(sandbox.metadata(copy.join("sparse")).len(), (1 << 40) + 3);
    }
}

#[test]
fn a_snapshot_under_a_running_writer_has_all_that_was_written_before() {
    let sandbox = Sandbox::mounted();
    let (bytes, written) = (noise(1, 96 * MIB), AtomicUsize::new(0));
    let mut snapshots =
        (0..4).map(|it| (it, sandbox.when_told(&format!("snapshot create mnt {it}")))).collect::<Vec<_>>();
    let mut file = sandbox.open("log");
    let append = || {
        for piece in bytes.chunks(50_000) {
            file.write_all(piece).unwrap();
            written.fetch_add(piece.len(), SeqCst);
        }
    };
    meanwhile(append, || {
        for (name, take) in snapshots.drain(..) {
            eventually("there is something to lose", || written.load(SeqCst) > 8 * MIB);
            let before = written.load(SeqCst);
            take();
            let found = fs::read(sandbox.path(format!(".snapshots/{name}/log"))).unwrap();
            assert_same(&found[..before.min(found.len())], &bytes[..before]);
        }
    });
}

#[test]
fn a_clone_keeps_links_xattrs_and_times_and_moves_no_data() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("cd mnt && mkdir -p tree/inner && ln -s inner/file tree/symlink");
    sandbox.write("tree/inner/file", noise(1, MIB));
    set_xattr(sandbox.path("tree/inner/file"), "user.note", b"kept");
    sandbox.shell("cd mnt/tree && ln inner/file link && touch -d 2001-02-03 link inner");
    sandbox.remount();
    sandbox.run(&["clone", "mnt/tree", "mnt/copy"]);
    assert_eq!((sandbox.stat("mount.read_bytes"), sandbox.stat("mount.written_bytes")), (0, 0));
    sandbox.refuses(&["clone", "mnt/tree", "mnt/copy"], 1, "exists");
    sandbox.refuses(&["clone", "mnt/tree", "mnt/tree/inner/loop"], 1, "into itself");
    sandbox.refuses(&["clone", "mnt/tree", "elsewhere"], 1, "not in an oncefs mount");

    let time = sandbox.metadata("tree/link").mtime();
    sandbox.shell("echo changed > mnt/tree/link && rm -r mnt/tree");
    sandbox.run(&["gc", "mnt"]);
    sandbox.before_and_after_remount(|| {
        assert_eq!(list(&sandbox.point), ["copy"]);
        sandbox.assert_holds("copy/symlink", noise(1, MIB));
        let (file, link) = (sandbox.metadata("copy/inner/file"), sandbox.metadata("copy/link"));
        assert_eq!((file.ino(), file.nlink(), file.mtime()), (link.ino(), 2, time));
        assert_eq!(sandbox.metadata("copy/inner").mtime(), time);
        assert_eq!(xattr(sandbox.path("copy/link"), "user.note"), Ok(b"kept".to_vec()));
    });
}

#[test]
fn a_clone_of_a_snapshot_rolls_back() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("mkdir mnt/work && echo good > mnt/work/file");
    sandbox.umount();
    sandbox.run(&["snapshot", "create", "store", "good"]);
    sandbox.mount(&[]);
    sandbox.shell("rm -r mnt/work");
    sandbox.run(&["clone", "mnt/.snapshots/good/work", "mnt/work"]);
    sandbox.run(&["snapshot", "delete", "mnt", "good"]);
    sandbox.shell("echo better >> mnt/work/file");
    sandbox.before_and_after_remount(|| sandbox.assert_holds("work/file", "good\nbetter\n"));
}

#[test]
fn whatever_is_open_in_a_deleted_snapshot_is_stale() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("mkdir mnt/folder && echo text | tee mnt/file > mnt/folder/inner && ln -s file mnt/link");
    set_xattr(sandbox.path("file"), "user.note", b"kept");
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    let open = |name, flags| {
        rustix::fs::open(sandbox.path(".snapshots/one").join(name), flags | OFlags::CLOEXEC, Mode::empty())
            .unwrap()
    };
    let (folder, file) = (open("folder", OFlags::RDONLY), File::from(open("file", OFlags::RDONLY)));
    let link = open("link", OFlags::PATH | OFlags::NOFOLLOW);
    sandbox.run(&["snapshot", "delete", "mnt", "one"]);
    // While its rows may still be there, and once they are gone.
    for _ in 0..2 {
        assert_errno(
            rustix::fs::RawDir::new(&folder, &mut [MaybeUninit::uninit(); 4096]).next().unwrap(),
            libc::ESTALE,
        );
        assert_errno(rustix::fs::statat(&folder, "inner", AtFlags::empty()), libc::ESTALE);
        let uncached = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
        assert_errno(rustix::fs::statx(&file, "", uncached, StatxFlags::SIZE), libc::ESTALE);
        assert_errno(rustix::fs::readlinkat(&link, "", []), libc::ESTALE);
        assert_errno(rustix::fs::fgetxattr(&file, "user.note", &mut [0_u8; 16]), libc::ESTALE);
        assert_errno(rustix::fs::flistxattr(&file, &mut [0_u8; 16]), libc::ESTALE);
        assert_errno(file.read_at(&mut [0; 4], 0), libc::ESTALE);
        assert_errno(rustix::fs::seek(&file, SeekFrom::Data(0)), libc::ESTALE);
        assert_errno(rustix::fs::copy_file_range(&file, None, sandbox.open("copy"), None, 4), libc::ESTALE);
        sandbox.run(&["gc", "mnt"]);
    }
}

#[test]
fn diff_lists_what_happened_between_snapshots_and_since() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("cd mnt && mkdir folder && echo 1 | tee same edited gone folder/inner");
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    assert_eq!(sandbox.run(&["snapshot", "diff", "mnt", "one"]), "");
    sandbox.shell("cd mnt && echo 2 >>edited && rm gone && mv folder moved && touch 'new\nline'");
    sandbox.run(&["snapshot", "create", "mnt", "two"]);
    let expected = "changed  /edited\nremoved  /gone\nrenamed  /folder/ -> /moved/\nadded    /new\\x0aline";
    assert_eq!(sandbox.run(&["snapshot", "diff", "mnt", "one/", "mnt/.snapshots/two"]).trim(), expected);

    // More than one message holds.
    sandbox.shell("cd mnt && touch $(seq 600)");
    let since = |dir| sandbox.run(&["snapshot", "diff", dir, "two", "--json"]);
    let mounted = since("mnt");
    let added: Vec<serde_json::Value> = serde_json::from_str(&mounted).unwrap();
    assert_eq!(added.len(), 600);
    assert_eq!(added[0], serde_json::json!({"change": "added", "type": "file", "path": "/1"}));
    sandbox.umount();
    assert_eq!(since("store"), mounted);
    sandbox.refuses(&["snapshot", "diff", "store", "three"], 1, "no snapshot");
}
