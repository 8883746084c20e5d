//! Keeping other changes away from a path while a command works on it in many commits.
//!
//! What is written through a descriptor is not kept away. It changes no name, and counts as made after the command.

use std::sync::atomic::Ordering::SeqCst;

use roaring::RoaringTreemap;

use super::Fs;
use super::paths::{Name, contains, linked, names_in};
use crate::error::{Result, require};
use crate::host::{self, Condvar, Mutex};
use crate::interrupt;
use crate::meta::{Ino, Meta};

#[derive(Default)]
pub(super) struct Fence {
    /// Locked before the database.
    state: Mutex<State>,
    changed: Condvar,
    /// The inodes whose names the latest command has changed: those that the kernel had then, and those with several.
    /// Locked after the database.
    pub relinked: Mutex<RoaringTreemap>,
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

impl Subject<'_> {
    /// What the kernel has found by a path.
    fn ino(self) -> Ino {
        let (Self::Name(ino, _) | Self::Inode(ino)) = self;
        ino
    }
}

/// While it lasts, no command begins to work on its subjects. Never take two.
#[must_use]
pub(super) struct Pass<'a> {
    fence: &'a Fence,
    round: u64,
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
        self.relinked.lock().clear();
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
    ///
    /// It fails with ESTALE if the command may have given the path of one to another inode. The kernel then looks again.
    pub(super) fn pass(&self, subjects: &[Subject<'_>]) -> Result<Pass<'_>> {
        let (db, mut state, mut has_waited) = (&self.volume.db, self.fence.state.lock(), false);
        let is_relinked = |subject: &&Subject<'_>| self.fence.relinked.lock().contains(subject.ino().0);
        let is_fenced = |meta: &Meta, path: &[u8]| {
            Ok(subjects.iter().any(|it| is_relinked(&it)) || Enclosure::new(meta, path)?.has_any(subjects)?)
        };
        while let Some(path) = &state.path
            && db.read(|meta| is_fenced(meta, path))?
        {
            interrupt::require_caller()?;
            self.fence.changed.wait_until(&mut state, host::now() + interrupt::GLANCE);
            has_waited = true;
        }
        state.present += 1;
        let pass = Pass { fence: &self.fence, round: state.round };
        drop(state);
        if has_waited || self.untold.load(SeqCst) > 0 {
            for subject in subjects.iter().filter(is_relinked) {
                let inode = db.read(|meta| meta.inode(subject.ino()))?;
                // One that has another name gets a pass when the kernel asks again.
                require(inode.links > 0 && (inode.is_directory() || !has_waited), libc::ESTALE)?;
            }
        }
        Ok(pass)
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
            _ if !subject.ino().is_live() => Ok(false),
            Subject::Name(folder, name) => {
                Ok(self.way.iter().any(|it| it.0 == folder && it.1 == name) || self.has_folder(folder)?)
            }
            Subject::Inode(ino) if Some(ino) == self.top => Ok(true),
            Subject::Inode(ino) => {
                let mut names = self.meta.names(&self.meta.inode(ino)?)?.into_iter();
                names.try_fold(false, |found, (folder, _)| Ok(found || self.has_folder(folder)?))
            }
        }
    }

    fn has_folder(&self, folder: Ino) -> Result<bool> {
        match self.top {
            // From one that has been deleted, the way up may be gone.
            Some(top) if linked(self.meta, folder)?.is_some() => {
                contains(self.meta, &self.meta.inode(top)?, folder)
            }
            _ => Ok(false),
        }
    }
}
