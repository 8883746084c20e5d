use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::fs::tests::Fixture;
use crate::fs::{Changes, Node, Stamp};
use crate::meta::{Ino, Kind};
use crate::testing::{noise, prose};

const MIB: u64 = 1 << 20;

fn du_with(fs: &Fixture, paths: &[&str], requester: &Requester, limit: usize) -> Result<Footprints> {
    let paths: Vec<Vec<u8>> = paths.iter().map(|path| path.as_bytes().to_vec()).collect();
    fs.reap(&Progress::default())?;
    measure(&Walker { view: &fs.volume.view()?, requester, progress: &Progress::default(), limit }, &paths)
}

/// The shared and the exclusive bytes of the paths together.
fn split(fs: &Fixture, paths: &[&str]) -> (u64, u64) {
    let total = du_with(fs, paths, &Requester::default(), usize::MAX).unwrap().total;
    (total.shared_bytes, total.exclusive_bytes)
}

fn make(fs: &Fixture, folder: &str, name: &str, mode: u32) -> Ino {
    fs.make(fs.ino(folder), Some(name.as_bytes()), Node { mode, ..Node::default() }).unwrap().ino
}

#[test]
fn what_it_says_would_be_freed_is_freed() {
    let fs = Fixture::new();
    let (common, own) = (noise(1, 1 << 20), prose(2, 2 << 20));
    fs.put("a", &common);
    fs.commit();
    let b = fs.put("b", &own);
    fs.copy((fs.ino("a"), 0), (b, 2 * MIB), MIB, Stamp::default()).unwrap();
    let usage = du_with(&fs, &["b"], &Requester::default(), usize::MAX).unwrap().each[0];
    assert_eq!((usage.logical_bytes, usage.shared_bytes, usage.exclusive_bytes), (3 * MIB, MIB, 2 * MIB));

    let before = fs.figures();
    fs.delete("b");
    fs.collect();
    let after = fs.figures();
    assert_eq!(before.unique_bytes - after.unique_bytes, usage.exclusive_bytes);
    let freed = before.compressed_bytes - after.compressed_bytes;
    assert!(freed.abs_diff(usage.freeable_bytes) < freed / 100, "{freed} freed; {usage:?}");
}

#[test]
fn a_file_goes_only_with_its_last_name() {
    let fs = Fixture::new();
    fs.link(fs.put("a", &noise(1, 5000)), Ino::ROOT, b"b").unwrap();
    assert_eq!(split(&fs, &["a"]), (5000, 0));
    assert_eq!(split(&fs, &["a", "a"]), (5000, 0));
    assert_eq!(split(&fs, &["a", "b"]), (0, 5000));
    assert_eq!(split(&fs, &["a", "/"]), (0, 5000));
}

#[test]
fn snapshots_hold_data_until_they_are_deleted() {
    let fs = Fixture::new();
    fs.put("a", &noise(1, 3 << 20));
    fs.put("b", &noise(2, 5000));
    fs.create_snapshot(b"one").unwrap();
    fs.create_snapshot(b"two").unwrap();
    fs.delete("b");
    assert_eq!(split(&fs, &["/"]), (3 * MIB, 0));
    assert_eq!(split(&fs, &[".snapshots/one"]), (3 * MIB + 5000, 0));
    assert_eq!(split(&fs, &[".snapshots", ".snapshots/one"]), (3 * MIB, 5000));
    assert_eq!(split(&fs, &["/", ".snapshots"]), (0, 3 * MIB + 5000));
    fs.delete_snapshot(b"two").unwrap();
    assert_eq!(split(&fs, &[".snapshots/one"]), (3 * MIB, 5000));
}

#[test]
fn a_snapshot_frees_the_rows_that_only_it_sees() {
    let fs = Fixture::new();
    let files: Vec<Ino> = (0..5000).map(|number| fs.create(&format!("file number {number}"))).collect();
    fs.create_snapshot(b"one").unwrap();
    fs.create_snapshot(b"two").unwrap();
    let frees = |paths| du_with(&fs, paths, &Requester::default(), usize::MAX).unwrap().total.freeable_bytes;
    assert_eq!(frees(&[".snapshots"]), 0);

    let size = || fs.volume.view().unwrap().size().unwrap();
    let before = size();
    files.iter().for_each(|ino| _ = fs.change(*ino, Changes::default()).unwrap());
    let added = size() - before;
    assert_eq!((frees(&[".snapshots/one"]), frees(&[".snapshots/two"])), (0, 0));
    let freed = frees(&[".snapshots/one", ".snapshots/two"]);
    assert!(freed.abs_diff(added) < added / 3, "{freed} against {added}");
}

#[test]
fn what_the_modes_forbid_is_left_out() {
    let fs = Fixture::new();
    make(&fs, "/", "closed", libc::S_IFDIR | 0o700);
    fs.write_all(make(&fs, "closed", "inner", libc::S_IFREG | 0o644), 0, &noise(1, 100));
    fs.change(fs.put("secret", &noise(2, 20)), Changes { mode: Some(0o600), ..Changes::default() }).unwrap();
    fs.put("open", &noise(3, 3));
    let user = Requester { uid: 1000, gid: 1000, groups: Vec::new() };
    let usage = du_with(&fs, &["/"], &user, usize::MAX).unwrap().total;
    assert_eq!((usage.files, usage.logical_bytes, usage.exclusive_bytes, usage.unreadable), (1, 3, 3, 2));
    let refusal = du_with(&fs, &["closed/inner"], &user, usize::MAX).unwrap_err().to_string();
    assert!(refusal.contains("Permission denied"), "{refusal}");
}

#[test]
fn a_folder_within_itself_is_damage() {
    let fs = Fixture::new();
    let folder = make(&fs, "/", "a", libc::S_IFDIR | 0o755);
    let enter = |parent, name| fs.volume.change(|meta| meta.enter(parent, name, &mut meta.inode(folder)?));
    enter(folder, b"loop").unwrap();
    assert!(du_with(&fs, &["/"], &Requester::default(), usize::MAX).unwrap_err().is_damage());
    fs.volume.change(|meta| meta.remove_entry(folder, b"loop")).unwrap();
    enter(Ino::ROOT, b"a").unwrap();
}

/// Every name of a regular file below `folder`, with the stored bytes that it reads.
fn spell_out(view: &Meta, folder: Ino, path: &str, names: &mut BTreeMap<String, BTreeSet<(BlockId, u32)>>) {
    for entry in view.entries(folder, 0, u32::MAX).unwrap().entries {
        let path = format!("{path}/{}", escape::name(&entry.name));
        if entry.inode.kind() == Kind::Directory {
            spell_out(view, entry.inode.ino, &path, names);
        } else {
            let bytes = names.entry(path).or_default();
            for it in view.extents(entry.inode.ino, 0..u64::MAX).unwrap() {
                bytes.extend(it.in_block().map(|at| (it.block, at)));
            }
        }
    }
}

#[test]
fn it_agrees_with_a_count_of_every_byte_however_little_memory_it_has() {
    let (fs, mut random) = (Fixture::new(), fastrand::Rng::with_seed(7));
    let folders = ["/x", "/y", "/z"];
    folders.iter().for_each(|folder| _ = make(&fs, "/", &folder[1..], libc::S_IFDIR | 0o755));
    let mut files = vec![fs.put("first", &noise(0, 2000))];
    for step in 1..40 {
        let (folder, name) = (folders[random.usize(..3)], step.to_string());
        let old = files[random.usize(..files.len())];
        match random.u8(..4) {
            0 => drop(fs.link(old, fs.ino(folder), name.as_bytes()).unwrap()),
            1 => fs
                .clone_tree(
                    old,
                    (fs.ino(folder), name.as_bytes()),
                    &Requester::default(),
                    &Default::default(),
                )
                .unwrap(),
            _ => {
                let new = make(&fs, folder, &name, libc::S_IFREG | 0o644);
                fs.write_all(new, 0, &noise(step, 2000));
                fs.commit();
                // Enough pieces that some chunk maps need runs.
                for _ in 0..random.usize(..12) {
                    let (from, to) = ((old, random.u64(..1900)), (new, random.u64(..1900)));
                    fs.copy(from, to, random.u64(1..100), Stamp::default()).unwrap();
                }
                files.push(new);
            }
        }
        if step == 15 {
            fs.create_snapshot(b"s").unwrap();
        }
    }
    fs.clone_tree(fs.ino("x"), (Ino::ROOT, b"gone"), &Requester::default(), &Default::default()).unwrap();
    for entry in fs.volume.view().unwrap().entries(fs.ino("gone"), 0, u32::MAX).unwrap().entries {
        fs.remove(fs.ino("gone"), &entry.name, false).unwrap();
    }

    let (view, mut names) = (fs.volume.view().unwrap(), BTreeMap::new());
    spell_out(&view, Ino::ROOT, "", &mut names);
    spell_out(&view, fs.ino(".snapshots/s"), "/.snapshots/s", &mut names);
    let expected = |paths: &[&str]| {
        let bytes = |inside: bool| -> BTreeSet<_> {
            let chosen =
                names.iter().filter(|(name, _)| paths.iter().any(|it| name.starts_with(it)) == inside);
            chosen.flat_map(|(_, bytes)| bytes).collect()
        };
        let (inside, outside) = (bytes(true), bytes(false));
        (inside.intersection(&outside).count() as u64, inside.difference(&outside).count() as u64)
    };
    let paths = ["/x", "/y", "/.snapshots/s/z"];
    let usages = du_with(&fs, &paths, &Requester::default(), usize::MAX).unwrap();
    for (paths, usage) in paths.chunks(1).zip(&usages.each).chain([(&paths[..], &usages.total)]) {
        assert_eq!((usage.shared_bytes, usage.exclusive_bytes), expected(paths), "{paths:?}");
    }
    assert!(usages.total.shared_bytes > 0 && usages.total.exclusive_bytes > 0);
    for limit in [1, 3, 50] {
        assert_eq!(du_with(&fs, &paths, &Requester::default(), limit).unwrap(), usages, "{limit}");
    }

    drop(view);
    let mut fs = fs;
    fs.downgrade();
    fs.options.access = crate::meta::Access::ReadOnly;
    fs.open().unwrap();
    let paths = paths.map(|path| path.as_bytes().to_vec());
    assert_eq!(fs.du(&paths, &Requester::default(), &Progress::default()).unwrap(), usages);
}
