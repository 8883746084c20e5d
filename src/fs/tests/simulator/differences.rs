//! What `diff` must say of two trees of the model.

use std::collections::{BTreeMap, BTreeSet};

use super::super::tree::{Name, Node, Tree};
use crate::fs::{Change, Difference, Fs};
use crate::meta::{Ino, SnapshotId, Time};

/// Each name, as its folder, its entry and its inode; with its path.
type Paths = BTreeMap<(Ino, Name, Ino), String>;

fn paths(tree: &Tree) -> Paths {
    let (mut paths, mut folders) = (Paths::new(), BTreeMap::from([(Ino::ROOT, String::new())]));
    for (folder, name, ino) in tree.below(Ino::ROOT) {
        let path = format!("{}/{}", folders[&folder], name.escape_ascii());
        folders.insert(ino, path.clone());
        paths.insert((folder, name, ino), path);
    }
    paths
}

pub fn verify(
    fs: &Fs,
    (old_id, old): (SnapshotId, &Tree),
    (new_id, new): (SnapshotId, &Tree),
    found: &[Difference],
) {
    let listed = |changes: &[Change]| {
        found.iter().filter(|it| changes.contains(&it.change)).map(|it| &it.path).collect::<Vec<_>>()
    };
    let sorted = |mut paths: Vec<&String>| {
        paths.sort();
        Vec::from_iter(paths.into_iter().cloned())
    };
    let (old_paths, new_paths) = (paths(old), paths(new));
    let only_in = |this: &Paths, other: &Paths| {
        sorted(this.iter().filter(|it| !other.contains_key(it.0)).map(|it| it.1).collect())
    };
    let renamed_from = found.iter().filter_map(|it| it.from.as_ref()).collect();
    assert_eq!(sorted([listed(&[Change::Removed]), renamed_from].concat()), only_in(&old_paths, &new_paths));
    assert_eq!(sorted(listed(&[Change::Added, Change::Renamed])), only_in(&new_paths, &old_paths));

    let ino_at = |paths: &Paths, path: &str| paths.iter().find(|it| it.1 == path).unwrap().0.2;
    for Difference { path, from, .. } in found {
        assert!(
            from.iter().all(|from| ino_at(&old_paths, from) == ino_at(&new_paths, path)),
            "{from:?} to {path}"
        );
    }
    let [added, changed] =
        [Change::Added, Change::Changed].map(|change| BTreeSet::from_iter(listed(&[change])));
    // What only follows from a change of names does not count.
    let shown = |node: &Node| {
        let mtime = if node.is_directory() { Time::default() } else { node.mtime };
        Node { links: 0, parent: None, mtime, ..node.clone() }
    };
    let map = |ino| fs.volume.db.lock().extents(ino, 0..u64::MAX).unwrap();
    for ((.., ino), path) in new_paths.iter().filter(|(_, path)| !added.contains(path)) {
        let differs = shown(&old.nodes[ino]) != shown(&new.nodes[ino]);
        let is_cut_anew = || map(old_id.ino(*ino)) != map(new_id.ino(*ino));
        assert!(changed.contains(path) == differs || (!differs && is_cut_anew()), "{path}");
    }
}
