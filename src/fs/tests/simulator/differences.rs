//! What `diff` and `versions` must say of the trees of the model.

use std::collections::BTreeMap;

use super::super::tree::{Node, Tree};
use super::op::Path;
use crate::fs::{Change, Difference};
use crate::meta::{DatasetId, Ino, Time};

/// What only follows from a change of names does not count.
fn form(node: &Node) -> Node {
    let mtime = if node.is_directory() { Time::default() } else { node.mtime };
    Node { links: 0, parent: None, dataset: DatasetId::WHOLE, mtime, ..node.clone() }
}

/// Each inode and its form, by its path. A folder sorts before what is in it.
fn paths(tree: &Tree, root: Ino) -> BTreeMap<String, (Ino, Node)> {
    let mut paths = BTreeMap::from([("/".to_owned(), (root, form(&tree.nodes[&root])))]);
    let mut folders = BTreeMap::from([(root, String::new())]);
    for (folder, name, ino) in tree.below(root) {
        let path = format!("{}/{}", folders[&folder], name.escape_ascii());
        folders.insert(ino, path.clone());
        paths.insert(path, (ino, form(&tree.nodes[&ino])));
    }
    paths
}

/// To apply the list to the old tree must give the new one, and no line of it may be needless.
pub fn verify(root: Ino, old: &Tree, new: &Tree, found: &[Difference]) {
    let (old, new) = (paths(old, root), paths(new, root));
    let of = |change| found.iter().filter(move |it| it.change == change);
    let removed = of(Change::Removed).map(|it| (&it.path, None));
    let mut fates = BTreeMap::from_iter(
        removed.chain(of(Change::Renamed).map(|it| (it.from.as_ref().unwrap(), Some(&it.path)))),
    );
    let (mut applied, mut moved) = (BTreeMap::new(), BTreeMap::from([("", String::new())]));
    for (path, inode) in &old {
        let (folder, name) = path.rsplit_once('/').unwrap();
        let follows_folder =
            || Some(format!("{}/{name}", moved.get(folder).unwrap_or_else(|| panic!("{path} is left over"))));
        if let Some(to) = fates.remove(path).map_or_else(follows_folder, |to| to.cloned()) {
            assert!(applied.insert(to.clone(), inode.clone()).is_none(), "two at {to}: {found:#?}");
            moved.insert(path, to);
        }
    }
    assert!(fates.is_empty(), "{fates:?} are not in the old tree");
    for Difference { path, .. } in of(Change::Added) {
        assert!(
            applied.insert(path.clone(), new[path].clone()).is_none(),
            "{path} is there already: {found:#?}"
        );
    }
    for Difference { path, contents, .. } in of(Change::Changed) {
        let former = applied.insert(path.clone(), new[path].clone()).expect(path);
        assert_ne!(former, new[path], "{path}");
        assert_eq!(*contents, Some(former.1.contents != new[path].1.contents), "{path}");
    }
    let differs = |path: &&String| applied.get(*path).map(|it| &it.1) != new.get(*path).map(|it| &it.1);
    assert_eq!(applied.keys().chain(new.keys()).find(differs), None, "{found:#?}");
}

/// For each form of what is at a path: how many trees have it, and its size.
pub fn versions(model: &Tree, path: &Path) -> Vec<(usize, u64)> {
    let mut snapshots = Vec::from_iter(&model.snapshots);
    snapshots.sort_by_key(|(_, it)| it.id);
    let old =
        snapshots.into_iter().filter_map(|(title, it)| Some(&it.tree.nodes[&model.find_in(title, path)?]));
    let mut forms = Vec::<(Node, usize)>::new();
    for node in old
        .chain(model.descend(Ino::ROOT, &path.0).map(|ino| &model.nodes[&ino]))
        .filter(|it| !it.is_directory())
    {
        let form = Node { mtime: Time::default(), ..form(node) };
        match forms.iter_mut().find(|(known, _)| *known == form) {
            Some((_, count)) => *count += 1,
            None => forms.push((form, 1)),
        }
    }
    forms.into_iter().map(|(form, count)| (count, form.contents.len())).collect()
}
