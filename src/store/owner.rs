//! Root works in a user's store with that user's rights and no others.
//!
//! So what it makes there is the user's, and no link or `file://` remote leads it anywhere that the
//! user could not go. These rights belong to a thread, and the threads that it starts inherit them.
//! The real and effective user stay root, so the user can neither signal nor trace the process.

use std::io;
use std::mem::MaybeUninit;
use std::sync::OnceLock;

use rustix::process::{Gid, geteuid};
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_thread_groups};

use crate::error::{Error, Result};

/// The group of a user whom the system does not know.
const NO_GROUP: u32 = 65534;
/// The kernel's `NGROUPS_MAX`.
const MAX_GROUPS: usize = 65536;

/// What the process started with. Unset until some thread gives it up.
static ROOT: OnceLock<Rights> = OnceLock::new();

/// All that the kernel goes by when a thread uses a file.
struct Rights {
    uid: u32,
    gid: u32,
    groups: Vec<Gid>,
    capabilities: CapabilitySet,
}

impl Rights {
    fn current() -> io::Result<Self> {
        let (uid, gid) = filesystem_ids();
        let (groups, capabilities) = (rustix::process::getgroups()?, capabilities(None)?.effective);
        Ok(Self { uid, gid, groups, capabilities })
    }

    /// The groups are the account's. A folder's group can be one that its owner is not in.
    fn of_user(uid: u32) -> Self {
        let (gid, groups) = groups_of_account(uid).unwrap_or((NO_GROUP, Vec::new()));
        let groups = groups.into_iter().map(Gid::from_raw).collect();
        Self { uid, gid, groups, capabilities: CapabilitySet::empty() }
    }

    fn take(&self) -> io::Result<()> {
        let sets = capabilities(None)?;
        set_capabilities(None, CapabilitySets { effective: sets.permitted, ..sets })?;
        set_thread_groups(&self.groups)?;
        // SAFETY: both calls take a number and touch no memory.
        unsafe {
            libc::setfsgid(self.gid);
            libc::setfsuid(self.uid);
        }
        // Neither call reports a failure.
        if filesystem_ids() != (self.uid, self.gid) {
            return Err(io::Error::from_raw_os_error(libc::EPERM));
        }
        Ok(set_capabilities(None, CapabilitySets { effective: self.capabilities, ..sets })?)
    }
}

fn filesystem_ids() -> (u32, u32) {
    // SAFETY: both calls touch no memory. Given an invalid id they change nothing, and give the present one.
    unsafe { (libc::setfsuid(u32::MAX) as u32, libc::setfsgid(u32::MAX) as u32) }
}

/// The primary group of an account, and all its groups.
fn groups_of_account(uid: u32) -> Option<(u32, Vec<u32>)> {
    let (mut entry, mut strings) = (MaybeUninit::<libc::passwd>::uninit(), vec![0; 64 << 10]);
    let mut found = std::ptr::null_mut();
    // SAFETY: each pointer is to memory of the size that the call expects or is told. It leaves `found`
    // null, or pointing at `entry`, which it has then filled.
    let account = unsafe {
        libc::getpwuid_r(uid, entry.as_mut_ptr(), strings.as_mut_ptr(), strings.len(), &mut found);
        found.as_ref()?
    };
    let (mut groups, mut count) = (vec![0; MAX_GROUPS], MAX_GROUPS as libc::c_int);
    // SAFETY: the name lies in `strings`, which is still there, and `groups` has room for `count` ids.
    let listed =
        unsafe { libc::getgrouplist(account.pw_name, account.pw_gid, groups.as_mut_ptr(), &mut count) };
    groups.truncate(if listed < 0 { 0 } else { count as usize });
    Some((account.pw_gid, groups))
}

fn cannot_act_as(uid: u32) -> impl Fn(io::Error) -> Error {
    move |error| {
        Error::Refused(format!(
            "root uses a store with the rights of its owner, but cannot act as user {uid}: {error}; \
             run the command as the owner"
        ))
    }
}

/// From now on this thread uses files as `uid` does. It changes nothing unless the process is root's.
pub(super) fn act_as(uid: u32) -> Result<()> {
    if !geteuid().is_root() || filesystem_ids().0 == uid {
        return Ok(());
    }
    let current = Rights::current().map_err(cannot_act_as(uid))?;
    let root = ROOT.get_or_init(|| current);
    let taken = if uid == root.uid { root.take() } else { Rights::of_user(uid).take() };
    taken.map_err(cannot_act_as(uid))
}

/// Runs `work` as [`act_as`] would have it, and then goes back.
pub(super) fn as_user<T>(uid: u32, work: impl FnOnce() -> Result<T>) -> Result<T> {
    if !geteuid().is_root() || filesystem_ids().0 == uid {
        return work();
    }
    let before = Rights::current().map_err(cannot_act_as(uid))?;
    act_as(uid)?;
    let result = work();
    before.take().map_err(cannot_act_as(before.uid))?;
    result
}

/// Runs `work` with the rights that the process started with. It must not touch the store.
pub fn with_own_rights<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    as_user(0, work)
}
