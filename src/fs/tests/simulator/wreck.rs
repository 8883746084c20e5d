//! Damage beyond all limits, and what a repair must make of it: each file is right, or gives EIO and is named. Only if
//! commits are undone may one be as it once was. None that read right before reads otherwise.

use std::collections::BTreeMap;
use std::path::Path;

use super::super::files_in;
use super::super::tree::{self, Contents, Node, Tree};
use super::damage::DATABASE;
use super::disk::SimulatedDisk;
use crate::error::Result;
use crate::escape;
use crate::fs::{Fs, Running, SNAPSHOTS, Threads};
use crate::meta::{Access, Ino, Kind};
use crate::progress::Progress;
use crate::store::Layout;
use crate::upkeep::{Report, rehearse_repair, repair_store};
use crate::volume::Options;

/// All that each file has held, in order.
pub type Forms = BTreeMap<Ino, Vec<Contents>>;

/// The files by their paths, as a report has those. One that cannot be read has no contents.
type Files = BTreeMap<String, (Ino, Option<Contents>)>;

pub struct Wreck<'a> {
    pub root: &'a Path,
    pub disk: &'a SimulatedDisk,
    pub options: Options,
    pub truth: &'a Tree,
    pub forms: &'a Forms,
    /// The last commits may be gone with no sign of it.
    pub has_hit_log: bool,
    pub rehearses: bool,
}

/// The snapshots and then the live tree, each with its path and its root.
fn trees_of(truth: &Tree) -> Vec<(String, &Tree, Ino)> {
    let snapshots = truth.snapshots.iter().map(|((_, name), it)| {
        let top = truth.children(Ino::ROOT).find(|(_, ino)| *ino == it.root);
        let top = top.map_or(String::new(), |(name, _)| format!("/{}", escape::name(name)));
        (format!("{top}/.snapshots/{}", escape::name(name)), &*it.tree, it.root)
    });
    snapshots.chain([(String::new(), truth, Ino::ROOT)]).collect()
}

fn files_of(truth: &Tree) -> Files {
    let mut files = Files::new();
    for (path, tree, root) in trees_of(truth) {
        let mut paths = BTreeMap::from([(root, path)]);
        for (folder, name, ino) in tree.below(root) {
            let (path, node) = (format!("{}/{}", paths[&folder], escape::name(&name)), &tree.nodes[&ino]);
            files.extend(
                (node.kind() == Kind::File).then(|| (path.clone(), (ino, Some(node.contents.clone())))),
            );
            paths.insert(ino, path);
        }
    }
    files
}

/// As far as their folders can be listed.
fn read(fs: &Fs) -> Files {
    let (mut files, mut folders) = (Files::new(), vec![(String::new(), Ino::ROOT)]);
    while let Some((path, folder)) = folders.pop() {
        let snapshots = fs.lookup(folder, SNAPSHOTS).ok().flatten();
        folders.extend(snapshots.map(|it| (format!("{path}/.snapshots"), it.ino)));
        for entry in tree::list(fs, folder).unwrap_or_default() {
            let path = format!("{path}/{}", escape::name(&entry.name));
            match entry.inode.kind() {
                Kind::Directory => folders.push((path, entry.inode.ino)),
                Kind::File => {
                    let contents = Node::read_contents(fs, &entry.inode);
                    let contents =
                        contents.inspect_err(|error| assert_eq!(error.errno(), libc::EIO, "{error}"));
                    files.insert(path, (entry.inode.ino.number(), contents.ok()));
                }
                _ => {}
            }
        }
    }
    files
}

impl Wreck<'_> {
    fn open(&self, access: Access) -> Result<Running> {
        let threads = Threads { timers: false, ..Threads::default() };
        Fs::open(Layout::new(self.root), &Options { access, ..self.options.clone() }, threads)
    }

    pub fn repair_and_verify(&self) {
        let truth = files_of(self.truth);
        let mut before = self.open(Access::ReadOnly).map_or(Files::new(), |fs| read(&fs));
        if !self.has_hit_log {
            let wrong = before.iter().find(|(path, file)| file.1.is_some() && truth.get(*path) != Some(file));
            assert_eq!(wrong, None, "a wrong answer before the repair");
        }
        before.retain(|path, file| truth.get(path) == Some(file));

        let report = self.repair();
        log::trace!("{report:#?}");
        assert!(report.problems.is_empty(), "{report:#?}");
        let fs = self.open(Access::ReadWrite).unwrap();
        let after = read(&fs);
        let harmed = before.iter().find(|(path, file)| after.get(*path) != Some(file));
        assert_eq!(harmed, None, "{report:#?}");
        self.verify(&truth, &after, &report);
        fs.gc(&Progress::default()).unwrap();
        assert!(read(&fs) == after, "collection has changed a repaired store");
    }

    fn repair(&self) -> Report {
        let (layout, progress) = (Layout::new(self.root), &Progress::default());
        let foretold = self.rehearses.then(|| {
            let before = files_in(self.root);
            let report = rehearse_repair(&layout, &self.options, true, progress);
            assert!(files_in(self.root) == before, "a dry run has changed the store");
            report.ok().map(|report| (report.damaged_files, report.outdated_files))
        });
        let report = repair_store(&layout, &self.options, true, progress);
        let lists = report.as_ref().ok().map(|it| (it.damaged_files.clone(), it.outdated_files.clone()));
        assert!(foretold.as_ref().is_none_or(|foretold| *foretold == lists), "{foretold:#?} for {report:#?}");
        report.unwrap_or_else(|error| {
            assert!(error.to_string().contains("no usable copy"), "the repair has failed: {error}");
            self.disk.state().swap(DATABASE.as_ref(), Some(Vec::new()));
            repair_store(&layout, &self.options, true, progress).unwrap()
        })
    }

    fn verify(&self, truth: &Files, after: &Files, report: &Report) {
        let says = |words| report.repairs.iter().any(|line| line.contains(words));
        let is_undone = self.has_hit_log || says("undone");
        for (path, (ino, found)) in after {
            let Some(found) = found else {
                assert!(
                    report.damaged_files.iter().any(|it| it.path == *path),
                    "{path} is not named in {report:#?}"
                );
                continue;
            };
            let name = path.rsplit('/').next().unwrap();
            let is_offered =
                path.starts_with("/lost+found") && (name.starts_with("pack-") || name.starts_with("blocks"));
            let tree = path.split_once("/.snapshots/").map_or(Some(self.truth), |(top, rest)| {
                // A dataset that has lost its name goes by the number of its root.
                let name = rest.split('/').next().unwrap();
                let is_its = |(path, _, root): &(String, &Tree, Ino)| {
                    let is_of_root = top.strip_prefix("/#") == Some(&root.0.to_string());
                    *path == format!("{top}/.snapshots/{name}")
                        || (is_of_root && path.ends_with(&format!("/{name}")))
                };
                trees_of(self.truth).into_iter().find(is_its).map(|(_, tree, _)| tree)
            });
            let is_right = match truth.get(path) {
                Some((_, contents)) => contents.as_ref() == Some(found),
                None => tree.and_then(|tree| tree.nodes.get(ino)).is_some_and(|node| node.contents == *found),
            };
            if !is_offered && !is_right {
                let of = name
                    .strip_prefix('#')
                    .and_then(|it| it.strip_suffix(".old")?.parse().ok())
                    .map_or(*ino, Ino);
                let forms = self.forms.get(&of).map_or(&[][..], |forms| forms);
                let was_once =
                    forms.contains(found) || forms.windows(2).any(|it| found.is_between(&it[0], &it[1]));
                let was_deleted =
                    (tree.is_none() && says("snapshots")) || (name.starts_with('#') && says("orphans"));
                let is_told = is_undone || name.ends_with(".old") || was_deleted;
                assert!(
                    was_once && is_told,
                    "{path}, {ino}, has {found:?} in place of {:?}: {report:#?}",
                    truth.get(path)
                );
            }
        }
        let missing = truth.keys().find(|path| !after.contains_key(*path));
        assert!(
            missing.is_none() || is_undone || says("are lost") || says("began a new"),
            "{missing:?}: {report:#?}"
        );
    }
}
