//! Carrying out a request, in the daemon or in the command's own process.

use std::time::SystemTime;

use serde::Serialize;
use serde_json::Value;

use super::{Request, json};
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::fs::{Comparison, DatasetRef, Fs, Notify, Outdated, Requester, SnapshotRef};
use crate::progress::Progress;
use crate::store::PATH_IN_LOG;

/// The items of a long answer that go in one message.
const PART_LEN: usize = 256;

/// What a request runs with.
pub struct Context<'a> {
    pub fs: &'a Fs,
    pub progress: &'a Progress,
    /// Whose rights count.
    pub requester: &'a Requester,
    /// The user and the group who ask.
    pub caller: (u32, u32),
    /// Tells the kernel what has changed behind its back. `None` if not mounted.
    pub notify: Option<Notify<'a>>,
    /// Hands the client some items of the answer before the rest is known.
    pub send_part: &'a dyn Fn(Value) -> Result<()>,
}

impl Context<'_> {
    pub fn run(&self, request: &Request) -> Result<Value> {
        self.run_in(&DatasetRef::default(), request).map_err(|error| match error {
            Error::Posix(libc::ENOSPC) if self.fs.volume.is_bound_by_cap() => Error::Refused(format!(
                "{error}; raise the store's size with `oncefs resize`, or delete files or snapshots, and try again"
            )),
            Error::Posix(libc::ENOSPC) => {
                Error::Refused(format!("{error}; delete files or snapshots, and try again"))
            }
            Error::Posix(libc::EDQUOT) => {
                Error::Refused(format!("{error}; `oncefs dataset set` raises the quota"))
            }
            _ => error,
        })
    }

    fn run_in(&self, dataset: &DatasetRef, request: &Request) -> Result<Value> {
        let Self { fs, progress, requester, caller, .. } = *self;
        // It follows a failure too: a change whose commit found no room is made, and waits for the next one.
        let notify = self.notify.unwrap_or(&|_| {});
        let create = |name: &[u8], time| {
            let created = fs.take_snapshot(dataset.id, name, time);
            notify(Outdated::Name(dataset.id.folder(), name));
            json(created?)
        };
        let delete = |snapshots: &[SnapshotRef]| {
            let deleted = fs.delete_snapshots(snapshots);
            snapshots.iter().for_each(|it| notify(Outdated::Name(dataset.id.folder(), &it.name)));
            self.logged(deleted, snapshots.iter().map(|it| format!("deleted {}", describe(dataset, it))))
        };
        let diff = |first, second: &Option<Vec<u8>>, path| {
            let comparison = Comparison { dataset: dataset.id, first, second: second.as_deref(), path };
            self.in_parts(|report| fs.diff(comparison, progress, report))
        };
        match request {
            Request::Status | Request::AwaitClose | Request::Errand(_) => {
                Err(Error::Refused("the store is not mounted".into()))
            }
            Request::Commit => json(fs.fsync()?),
            Request::Upload => json(fs.upload(progress)?),
            Request::Rest => json(fs.rest(progress)?),
            Request::Du { paths } => json(fs.du(paths, requester, progress)?),
            Request::Stats => json(fs.stats(self.notify.is_some())?),
            Request::Check { data, repair: false } => json(fs.check(*data, progress)?),
            Request::Check { data, repair: true } => json(fs.repair(*data, progress)?),
            Request::ForeseeRepair { data } => json(fs.foresee_repair(*data, progress)?),
            Request::Resize { size } => json(fs.resize(*size)?),
            Request::ResizeMount { size } => {
                fs.volume.set_size_cap(Some(*size));
                Ok(Value::Null)
            }
            Request::Gc => json(fs.gc(progress)?),
            Request::Recompress { level } => json(fs.recompress(*level, progress)?),
            Request::Clone { source, parent, name } => {
                let (source, parent) =
                    (fs.resolve(source, requester)?.ino, fs.resolve(parent, requester)?.ino);
                let cloned = fs.clone_tree(source, (parent, name), requester, progress);
                notify(Outdated::Name(parent, name));
                json(cloned?)
            }

            Request::Locate { path } => json(fs.locate(path)?),
            Request::InDataset { dataset, request } => self.run_in(dataset, request),
            Request::CreateSnapshot { name } => create(name, None),
            Request::CreateSnapshotAt { name, time } => create(name, Some(*time)),
            Request::DeleteSnapshot { name } => delete(&[fs.snapshot_ref(dataset.id, name)?]),
            Request::DeleteSnapshots { snapshots } => delete(snapshots),
            Request::ListSnapshots => json(fs.snapshots(dataset.id)?),
            Request::ListSnapshotRefs => json(fs.snapshot_refs(dataset.id)?),
            Request::HoldSnapshots { snapshots, is_held } => {
                let verb = if *is_held { "held" } else { "released" };
                let lines = snapshots.iter().map(|it| format!("{verb} {}", describe(dataset, it)));
                self.logged(fs.hold_snapshots(snapshots, *is_held), lines)
            }
            Request::Diff { first, second } => diff(first, second, b""),
            Request::DiffBelow { first, second, path } => diff(first, second, path),
            Request::Versions { path } => json(fs.versions(path, progress)?),
            Request::ForeseeRollback { path, snapshot } => {
                self.in_parts(|report| fs.foresee_rollback((path, snapshot), progress, report))
            }
            Request::Rollback { path, snapshot } => {
                let line = format!(
                    "rolled back to {}{PATH_IN_LOG}{}",
                    describe(dataset, snapshot),
                    escape::name(path)
                );
                self.logged(fs.roll_back((path, snapshot), progress, notify), [line])
            }
            Request::ForeseePurge { path } => json(fs.foresee_purge(path)?),
            Request::Purge { path } => {
                // First, since a purge that is made cannot be repeated.
                let layout = &fs.foresee_purge(path).map(|_| &fs.volume.layout)?;
                layout.strike_from_log(&escape::name(path)).at("strike the name from", &layout.log())?;
                self.logged(
                    fs.purge(path, progress, notify),
                    [format!("purged a path of {}", owner(dataset))],
                )
            }
            Request::AskForWipe => json(fs.ask_for_wipe()?),

            Request::ListDatasets => json(fs.datasets(progress)?),
            Request::CreateDataset { name, quota } => {
                json(fs.create_dataset(name, *quota, caller, progress, notify)?)
            }
            Request::SetDataset { name, setting } => json(fs.set_dataset(name, *setting, progress, notify)?),
            Request::List { path, is_recursive } => {
                self.in_parts(|report| fs.list_path(path, *is_recursive, progress, report))
            }
            Request::SetQuota { name, quota } => json(fs.set_quota(name, *quota)?),
            Request::DeleteDataset { name, is_forced } => {
                let line = format!("deleted the dataset `/{}` with all its snapshots", escape::name(name));
                self.logged(fs.delete_dataset(name, *is_forced, progress, notify), [line])
            }
        }
    }

    /// Gives the last part.
    fn in_parts<T: Serialize>(
        &self,
        list: impl FnOnce(&mut dyn FnMut(T) -> Result<()>) -> Result<()>,
    ) -> Result<Value> {
        let mut part = Vec::new();
        list(&mut |item| {
            part.push(item);
            if part.len() < PART_LEN { Ok(()) } else { (self.send_part)(json(std::mem::take(&mut part))?) }
        })?;
        json(part)
    }

    /// Writes a change to the history into the store's log, wherever the other messages go. A failure that is no
    /// refusal may have come after the change.
    fn logged(
        &self,
        outcome: Result<impl Serialize>,
        lines: impl IntoIterator<Item = String>,
    ) -> Result<Value> {
        let remark = match &outcome {
            Err(Error::Refused(_) | Error::Usage(_)) => return outcome.and_then(json),
            Err(error) => format!(" failed ({error}), and may have"),
            Ok(_) => String::new(),
        };
        let (now, (uid, _)) = (humantime::format_rfc3339_seconds(SystemTime::now()), self.caller);
        for line in lines.into_iter().map(|what| format!("[{now} HISTORY] user {uid}{remark} {what}")) {
            if let Err(error) = self.fs.volume.layout.append_to_log(format!("{line}\n").as_bytes()) {
                log::warn!("the store's log does not take this line ({error}): {line}");
            }
        }
        json(outcome?)
    }
}

fn owner(dataset: &DatasetRef) -> String {
    match &dataset.name[..] {
        b"" => "the whole filesystem".into(),
        name => format!("the dataset `/{}`", escape::name(name)),
    }
}

fn describe(dataset: &DatasetRef, snapshot: &SnapshotRef) -> String {
    format!("the snapshot `{}` of {}", escape::name(&snapshot.name), owner(dataset))
}
