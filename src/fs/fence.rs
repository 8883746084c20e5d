//! Keeping other changes away from a path while a command works on it in many commits.
//!
//! What is written through a descriptor is not kept away. It changes no name, and counts as made after the command.

use super::Fs;
use super::paths::{Name, names_in};
use super::rename::contains;
use crate::error::Result;
use crate::host::{Condvar, Mutex};
use crate::meta::{Ino, Meta};

#[derive(Default)]
pub(super) struct Fence {
    /// Locked before the database.
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// From the root.
    path: Option<Vec<u8>>,
    /// The passes that were given in this round, and those left of earlier ones.
    round: u64,
    present: usize,
    earlier: usize,
}

/// What a call is about to change.
#[derive(Clone, Copy)]
pub(super) enum Subject<'a> {
    Name(Ino, &'a [u8]),
    Inode(Ino),
}

/// While it lasts, no command begins to work on its subjects. Never take two.
#[must_use]
pub(super) struct Pass<'a> {
    fence: &'a Fence,
    round: u64,
    pub has_waited: bool,
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        let state = &mut *self.fence.state.lock();
        if state.round == self.round {
            state.present -= 1;
        } else {
            state.earlier -= 1;
            self.fence.changed.notify_all();
        }
    }
}

/// While it lasts, no call changes a name on the way to its path, or anything at or below that.
#[must_use]
pub(super) struct Raised<'a>(&'a Fence);

impl Drop for Raised<'_> {
    fn drop(&mut self) {
        self.0.state.lock().path = None;
        self.0.changed.notify_all();
    }
}

impl Fence {
    /// There is one at a time, since its command excludes all others.
    pub fn raise(&self, path: &[u8]) -> Raised<'_> {
        let mut state = self.state.lock();
        state.path = Some(path.to_vec());
        // Twice, since a rename from before may bring the subject of a later pass below the path.
        for _ in 0..2 {
            (state.round, state.earlier) = (state.round + 1, std::mem::take(&mut state.present));
            self.changed.wait_while(&mut state, |state| state.earlier > 0);
        }
        Raised(self)
    }
}

impl Fs {
    /// Waits while a command works on any of them. Hold no lock.
    pub(super) fn pass(&self, subjects: &[Subject<'_>]) -> Result<Pass<'_>> {
        let (mut state, mut has_waited) = (self.fence.state.lock(), false);
        while let Some(path) = &state.path
            && self.volume.db.read(|meta| Enclosure::new(meta, path)?.has_any(subjects))?
        {
            self.fence.changed.wait(&mut state);
            has_waited = true;
        }
        state.present += 1;
        Ok(Pass { fence: &self.fence, round: state.round, has_waited })
    }
}

/// A path as it is now.
struct Enclosure<'a> {
    meta: &'a Meta,
    /// As far as its folders exist.
    way: Vec<Name>,
    top: Option<Ino>,
}

impl<'a> Enclosure<'a> {
    fn new(meta: &'a Meta, path: &[u8]) -> Result<Self> {
        let (mut way, mut top) = (Vec::new(), Some(Ino::ROOT));
        for name in names_in(path) {
            let Some(folder) = top else { break };
            way.push((folder, name.to_vec()));
            top = meta.entry(folder, name)?;
        }
        Ok(Self { meta, way, top })
    }

    fn has_any(&self, subjects: &[Subject<'_>]) -> Result<bool> {
        subjects.iter().try_fold(false, |found, subject| Ok(found || self.has(*subject)?))
    }

    fn has(&self, subject: Subject<'_>) -> Result<bool> {
        match subject {
            Subject::Name(ino, _) | Subject::Inode(ino) if !ino.is_live() => Ok(false),
            Subject::Name(folder, name) => {
                Ok(self.way.iter().any(|it| it.0 == folder && it.1 == name) || self.has_folder(folder)?)
            }
            Subject::Inode(ino) if Some(ino) == self.top => Ok(true),
            Subject::Inode(ino) => {
                let inode = self.meta.inode(ino)?;
                if inode.links == 0 {
                    // The command may have taken its name.
                    let was_on_the_way = self.way.last().is_some_and(|it| it.0 == inode.parent);
                    return Ok(was_on_the_way || self.has_folder(inode.parent)?);
                }
                let mut names = self.meta.names(&inode)?.into_iter();
                names.try_fold(false, |found, (folder, _)| Ok(found || self.has_folder(folder)?))
            }
        }
    }

    /// One that has been deleted counts too: the command may be replacing it, and the way up may be gone.
    fn has_folder(&self, folder: Ino) -> Result<bool> {
        match (self.meta.find_inode(folder)?, self.top) {
            (Some(inode), _) if inode.links == 0 => Ok(true),
            (Some(_), Some(top)) => contains(self.meta, &self.meta.inode(top)?, folder),
            _ => Ok(false),
        }
    }
}
