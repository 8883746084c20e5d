//! Commands that change any number of names, and yet hold up nobody who works elsewhere.
//!
//! Such a command puts its *intent* on record, and then goes on in short commits behind a fence. The tree is sound after
//! each step, and after a crash the next mount does the rest. Where the disk might fill before the end, the command
//! is one commit instead, which can be undone.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::SeqCst;

use serde::{Deserialize, Serialize};

use super::notices::Notices;
use super::trees::{Notify, Outdated};
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result};
use crate::meta::{Ino, Meta};
use crate::progress::Progress;

/// With this much room, and twice the size of the database, a command goes in short commits.
const AMPLE_ROOM: u64 = 256 << 20;

/// What is left to do after a crash. Its JSON is part of the format.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Intent {
    /// With the ids of the snapshot to go back to, and of the one that was taken first.
    Rollback {
        path: Vec<u8>,
        snapshot: u64,
        saved: u64,
    },
    Purge {
        path: Vec<u8>,
    },
    DeleteDataset {
        name: Vec<u8>,
    },
}

/// What a step needs room for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    Adding,
    Removing,
}

pub(super) struct Steps<'a> {
    pub fs: &'a Fs,
    progress: &'a Progress,
    /// The gate is closed.
    is_one_commit: bool,
    has_begun: Cell<bool>,
    notices: RefCell<Notices>,
}

impl<'a> Steps<'a> {
    fn new(fs: &'a Fs, progress: &'a Progress, is_one_commit: bool) -> Self {
        let notices = Notices::new(fs.volume.budget.scratch_entries()).into();
        Self { fs, progress, is_one_commit, has_begun: false.into(), notices }
    }

    /// The store as it is now, but without the steps so far if they are one commit. While the view lasts, each commit makes
    /// the log longer.
    pub fn view(&self) -> Result<Meta> {
        if self.is_one_commit { self.fs.volume.db.view() } else { self.fs.volume.view() }
    }

    /// Has the kernel told at the end, however far the command has come.
    pub fn outdate(&self, outdated: Outdated<'_>) {
        self.notices.borrow_mut().add(outdated);
    }

    /// Follows a step that has given a name to an inode, or taken one from it. Each name is told by itself: one that is in
    /// use outlasts the folder above it, and would keep its inode for ever.
    pub fn outdate_name(&self, (folder, name): (Ino, &[u8]), ino: Ino) {
        // What the kernel looks up later is new to it, unless the steps are undone.
        let may_have = |ino| self.is_one_commit || ino == Ino::ROOT || self.fs.is_looked_up(ino);
        if may_have(folder) {
            self.outdate(Outdated::Name(folder, name));
        }
        // The listing of a folder has its parent.
        if may_have(ino) {
            let is_folder = self.fs.stat(ino).is_ok_and(|it| it.is_directory());
            self.outdate(if is_folder { Outdated::Contents(ino) } else { Outdated::Attributes(ino) });
        }
    }

    /// Runs `first` with the gate closed, and records the intent that it gives. Whatever may refuse the command must come
    /// before this, or in `first` before that changes anything.
    pub fn begin(&self, stage: &str, first: impl FnOnce() -> Result<Option<Intent>>) -> Result<()> {
        self.progress.advance(0)?;
        self.enter(stage);
        if self.is_one_commit {
            return first().map(drop);
        }
        let volume = &self.fs.volume;
        let begun = volume.commit_with(|_| {
            let intent = first()?.map(|intent| serde_json::json!(intent).to_string());
            self.has_begun.set(true);
            volume.db.change(|meta| meta.set_intent(intent.as_deref()))
        });
        match begun {
            // The intent is in the transaction, and goes to the disk with the next commit that finds room.
            Err(error) if self.has_begun.get() && error.is_no_room() => Ok(()),
            begun => begun,
        }
    }

    pub fn enter(&self, stage: &str) {
        self.progress.begin(stage, 0);
    }

    /// Once a part of the command may be on disk, it can no longer be called off.
    pub fn advance(&self, amount: u64) -> Result<()> {
        self.progress.advance(amount).or_else(|error| if self.has_begun.get() { Ok(()) } else { Err(error) })
    }

    /// It must leave the tree sound.
    pub fn change<T>(&self, need: Need, change: impl FnOnce(&mut Meta) -> Result<T>) -> Result<T> {
        let (fs, volume) = (self.fs, &self.fs.volume);
        self.advance(1)?;
        if self.is_one_commit {
            let admit = || {
                if need == Need::Adding { volume.admit(METADATA_ROOM) } else { volume.admit_without_commit() }
            };
            let value = admit().and_then(|()| volume.db.change(change))?;
            // No commit comes between, so this is the last chance to undo a step that has outgrown the disk.
            return admit().map(|()| value);
        }
        if need == Need::Adding { fs.admit(METADATA_ROOM) } else { fs.admit_change() }?;
        volume.keep_commit_short()?;
        volume.change(change)
    }

    /// Even after a failure no intent is left, since the next mount would undo what has been written by then.
    fn end(&self, made: Result<()>) -> Result<()> {
        if !self.has_begun.get() {
            return made;
        }
        self.fs.volume.change(|meta| meta.set_intent(None))?;
        made.map_err(|error| Error::Partial(error.to_string()))
    }
}

impl Fs {
    /// Runs a command on a path. `log_room` is the most that its commits add to the log while it keeps a view.
    pub(super) fn in_steps(
        &self,
        (path, progress, notify): (&[u8], &Progress, Notify<'_>),
        log_room: u64,
        mut command: impl FnMut(&Steps<'_>) -> Result<()>,
    ) -> Result<()> {
        let (volume, _no_clone) = (&self.volume, self.exclude_clones()?);
        let needed = log_room.saturating_add(AMPLE_ROOM + 2 * volume.db.lock().size()?);
        let is_one_commit = volume.room()? < needed;
        self.with_room(|| {
            let (steps, fence) = (Steps::new(self, progress, is_one_commit), self.fence.raise(path));
            let made = match is_one_commit {
                true => self.try_all_or_nothing(|| command(&steps)),
                false => volume.db.require_writable().and_then(|()| steps.end(command(&steps))),
            };
            self.untold.fetch_add(1, SeqCst);
            // Whoever waits at it may hold a lock of the kernel's that telling needs.
            drop(fence);
            if let Err(error) = steps.notices.into_inner().deliver(notify) {
                log::error!("mount the store again to see all that a command has changed: {error}");
            }
            self.untold.fetch_sub(1, SeqCst);
            if made.as_ref().is_err_and(|it| it.is_no_room() || matches!(it, Error::Partial(_))) {
                // A view has kept the log from being emptied. If that fails too, the command's own error says more.
                let _ = volume.trim_log();
            }
            made
        })?;
        if is_one_commit { Ok(()) } else { self.fsync() }
    }
}
