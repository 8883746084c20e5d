//! The forms that the file at one path has had.

use serde::{Deserialize, Serialize};

use super::Fs;
use super::compare::Attributes;
use super::paths::LivePath;
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Inode, Kind, Meta, Snapshot};
use crate::progress::Progress;

/// One form: contents, mode, owner, flags and xattrs. The names of these fields are those of `snapshot versions
/// --json`, and stay as they are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    #[serde(rename = "type")]
    pub kind: Kind,
    pub size: u64,
    /// Of the first tree that has it, in seconds since 1970.
    pub modified: i64,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Escaped, oldest first.
    pub snapshots: Vec<String>,
    /// For a file in a dataset, those of the whole filesystem.
    pub whole_snapshots: Vec<String>,
    /// The live tree has it.
    pub current: bool,
}

struct Form {
    /// As the last tree has it, since the next is most likely to be stored alike.
    inode: Inode,
    attributes: Attributes,
    version: Version,
}

impl Fs {
    /// In the order in which they first appeared.
    pub fn versions(&self, path: &[u8], progress: &Progress) -> Result<Vec<Version>> {
        let view = &self.volume.view()?;
        let place = LivePath::new(view, path)?;
        let (snapshots, mut forms) = (view.snapshots_covering(place.dataset.id)?, Vec::new());
        let mut is_folder = false;
        progress.begin("comparing", snapshots.len() as u64 + 1);
        for tree in snapshots.iter().map(Some).chain([None]) {
            progress.advance(1)?;
            match place.find(view, tree)? {
                Some(inode) if inode.is_directory() => is_folder = true,
                Some(inode) => {
                    let version = self.version_of(view, inode, &mut forms, progress)?;
                    match tree {
                        Some(Snapshot { dataset, name, .. }) if *dataset == place.dataset.id => {
                            version.snapshots.push(escape::name(name));
                        }
                        Some(whole) => version.whole_snapshots.push(escape::name(&whole.name)),
                        None => version.current = true,
                    }
                }
                None => {}
            }
        }
        match (forms.is_empty(), is_folder, escape::name(path)) {
            (true, true, path) => Err(Error::Refused(format!(
                "{path} is a folder; name a file in it, or use `oncefs snapshot diff --path`"
            ))),
            (true, false, path) => Err(Error::Refused(format!("there is no {path}, now or in any snapshot"))),
            _ => Ok(forms.into_iter().map(|form| form.version).collect()),
        }
    }

    /// It is added if it is new.
    fn version_of<'a>(
        &self,
        view: &Meta,
        inode: Inode,
        forms: &'a mut Vec<Form>,
        progress: &Progress,
    ) -> Result<&'a mut Version> {
        let attributes = Attributes::of(view, &inode)?;
        for place in (0..forms.len()).rev() {
            if forms[place].attributes == attributes
                && self.has_same_contents(view, &forms[place].inode, &inode, progress)?
            {
                forms[place].inode = inode;
                return Ok(&mut forms[place].version);
            }
        }
        let version = Version {
            kind: inode.kind(),
            size: inode.size,
            modified: inode.mtime.seconds,
            mode: inode.mode & !libc::S_IFMT,
            uid: inode.uid,
            gid: inode.gid,
            snapshots: Vec::new(),
            whole_snapshots: Vec::new(),
            current: false,
        };
        Ok(&mut forms.push_mut(Form { inode, attributes, version }).version)
    }
}
