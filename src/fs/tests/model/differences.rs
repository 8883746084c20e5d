//! What `diff` must say, from a walk of both trees.

use std::collections::{BTreeMap, BTreeSet};

use crate::fs::tests::Fixture;
use crate::fs::tests::script::{Listing, Shown};
use crate::fs::{Change, Difference};
use crate::meta::{Ino, Inode};

/// Each name, as its folder's number, the entry and its inode's number; with its path and inode.
type Tree = BTreeMap<(Ino, Vec<u8>, Ino), (String, Inode)>;

fn root(snapshot: Option<&str>) -> String {
    snapshot.map_or(String::new(), |name| format!("/.snapshots/{name}"))
}

fn walk(fs: &Fixture, snapshot: Option<&str>) -> Tree {
    let (mut tree, mut folders) = (Tree::new(), vec![(String::new(), fs.ino(&root(snapshot)))]);
    while let Some((path, folder)) = folders.pop() {
        for entry in fs.volume.db.lock().entries(folder, 0, u32::MAX).unwrap() {
            let path = format!("{path}/{}", String::from_utf8_lossy(&entry.name));
            folders.extend(entry.inode.is_directory().then(|| (path.clone(), entry.inode.ino)));
            tree.insert((folder.number(), entry.name, entry.inode.ino.number()), (path, entry.inode));
        }
    }
    tree
}

/// `listing` is the model's.
pub fn verify(fs: &Fixture, listing: &Listing, first: &str, second: Option<&str>) {
    let found = fs.differences(first, second);
    let paths = |changes: &[Change]| -> Vec<String> {
        found.iter().filter(|it| changes.contains(&it.change)).map(|it| it.path.clone()).collect()
    };
    let sorted = |mut paths: Vec<String>| {
        paths.sort();
        paths
    };
    let (old, new) = (walk(fs, Some(first)), walk(fs, second));
    let only_in = |this: &Tree, other: &Tree| {
        sorted(
            this.iter().filter(|(name, _)| !other.contains_key(name)).map(|(_, it)| it.0.clone()).collect(),
        )
    };
    let renamed_from = found.iter().filter_map(|it| it.from.clone()).collect();
    assert_eq!(sorted([paths(&[Change::Removed]), renamed_from].concat()), only_in(&old, &new));
    assert_eq!(sorted(paths(&[Change::Added, Change::Renamed])), only_in(&new, &old));

    let number_at = |tree: &Tree, path: &str| tree.values().find(|it| it.0 == path).unwrap().1.ino.number();
    for Difference { path, from, .. } in &found {
        assert!(from.iter().all(|from| number_at(&old, from) == number_at(&new, path)), "{from:?} to {path}");
    }
    let (added, changed) = (paths(&[Change::Added]), BTreeSet::from_iter(paths(&[Change::Changed])));
    let shown = |tree, path: &str| Shown { links: 0, ..listing[&(root(tree) + path)].clone() };
    let map = |ino| fs.volume.db.lock().extents(ino, 0..u64::MAX).unwrap();
    for (path, inode) in new.values().filter(|(path, _)| !added.contains(path)) {
        let (old_path, was) = old.values().find(|(_, it)| it.ino.number() == inode.ino.number()).unwrap();
        let differs = shown(Some(first), old_path) != shown(second, path)
            || (!inode.is_directory() && (was.mtime, map(was.ino)) != (inode.mtime, map(inode.ino)));
        assert_eq!(changed.contains(path), differs, "{path}");
    }
}
