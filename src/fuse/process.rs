//! What `/proc` tells of the thread behind a request, or of a daemon.
//!
//! It tells nothing of a thread that is gone or hidden, or in a namespace above ours, whose id is 0.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::meta::Ino;

/// A thread is taken to have had a CPU this long after it was woken.
pub const WAKING: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub enum Capability {
    Fsetid = 4,
    SysAdmin = 21,
}

fn status(thread: u32, field: &str) -> Option<String> {
    let status = fs::read(format!("/proc/{thread}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    status.lines().find_map(|line| Some(line.strip_prefix(field)?.trim().to_owned()))
}

/// The user and the group by which its access to files is checked.
pub fn ids_of(thread: u32) -> (Option<u32>, Option<u32>) {
    let id = |field| status(thread, field)?.split_whitespace().nth(3)?.parse().ok();
    (id("Uid:"), id("Gid:"))
}

/// Its supplementary groups.
pub fn groups_of(thread: u32) -> Vec<u32> {
    let groups = status(thread, "Groups:").unwrap_or_default();
    groups.split_whitespace().filter_map(|group| group.parse().ok()).collect()
}

/// What it has in a user namespace of its own does not count.
pub fn has(thread: u32, capability: Capability) -> Option<bool> {
    let capabilities = u64::from_str_radix(&status(thread, "CapEff:")?, 16).ok()?;
    let shares_our_users =
        fs::read(format!("/proc/{thread}/uid_map")).ok() == fs::read("/proc/self/uid_map").ok();
    Some(capabilities >> capability as u32 & 1 == 1 && shares_our_users)
}

pub fn is_named(thread: u32, name: &str) -> bool {
    fs::read(format!("/proc/{thread}/comm")).is_ok_and(|it| it.trim_ascii_end() == name.as_bytes())
}

/// Whether it is on a CPU, or waits for one.
pub fn is_running(thread: u32) -> bool {
    status(thread, "State:").is_some_and(|state| state.starts_with('R'))
}

pub fn is_stopped(process: u32) -> bool {
    status(process, "State:").is_some_and(|state| state.starts_with(['T', 't']))
}

/// A set of signals, with a bit for each.
fn signals(thread: u32, field: &str) -> Option<u64> {
    u64::from_str_radix(&status(thread, field)?, 16).ok()
}

const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// Whether it ends as soon as its call returns.
pub fn is_killed(thread: u32) -> Option<bool> {
    use libc::{SIGCHLD, SIGCONT, SIGKILL, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
    let harmless: u64 =
        [SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH].map(bit).iter().sum();
    let set = |field| signals(thread, field);
    // A debugger may hold back any other.
    let is_traced = status(thread, "TracerPid:")? != "0";
    let spared = if is_traced {
        !bit(SIGKILL)
    } else {
        harmless | set("SigBlk:")? | set("SigIgn:")? | set("SigCgt:")?
    };
    Some((set("SigPnd:")? | set("ShdPnd:")?) & !spared != 0)
}

/// Whether it has been killed, but one of its threads is not gone yet.
pub fn is_dying(process: u32) -> bool {
    signals(process, "ShdPnd:").is_some_and(|pending| pending & bit(libc::SIGKILL) != 0)
        || status(process, "State:").is_some_and(|state| state.starts_with('Z'))
}

/// The word that the argument points at, if it is waiting in the ioctl `command`.
pub fn ioctl_argument(thread: u32, command: u32) -> Option<u32> {
    // Its call shows only once it sleeps, and the request may have reached us sooner.
    let sleeping = (0..1000).find_map(|_| match fs::read_to_string(format!("/proc/{thread}/syscall")) {
        Ok(call) if call.starts_with("running") => {
            std::thread::sleep(Duration::from_millis(1));
            None
        }
        call => Some(call),
    });
    let call = sleeping?.ok()?;
    let argument =
        |place: usize| u64::from_str_radix(call.split(' ').nth(place)?.strip_prefix("0x")?, 16).ok();
    let address = argument(3).filter(|_| argument(2).is_some_and(|it| it as u32 == command))?;
    let mut word = [0; 4];
    File::open(format!("/proc/{thread}/mem")).ok()?.read_exact_at(&mut word, address).ok()?;
    Some(u32::from_ne_bytes(word))
}

/// The bytes of dirty pages in its shared mappings of a file on `device`, which is `major:minor`.
pub fn dirty_bytes(thread: u32, device: &str, ino: Ino) -> u64 {
    let lines = |name| {
        let file = File::open(format!("/proc/{thread}/{name}")).into_iter();
        let lines = file.flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok));
        lines.map(|line| String::from_utf8_lossy(&line).into_owned())
    };
    let numbers = device.split(':').filter_map(|number| number.parse::<u32>().ok());
    let device = numbers.map(|number| format!("{number:02x}")).collect::<Vec<_>>().join(":");
    let ino = ino.0.to_string();
    let is_ours = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, access, _, on, file, ..] => access.ends_with('s') && on == device && file == ino,
        _ => false,
    };
    // The second list has the kernel walk every page table of the process.
    if !lines("maps").any(|line| is_ours(&line)) {
        return 0;
    }
    let (mut bytes, mut is_inside) = (0, false);
    for line in lines("smaps") {
        let mut words = line.split_whitespace();
        match words.next() {
            Some("Shared_Dirty:" | "Private_Dirty:") if is_inside => {
                bytes += words.next().and_then(|kib| kib.parse::<u64>().ok()).unwrap_or(0) << 10;
            }
            Some(word) if !word.ends_with(':') => is_inside = is_ours(&line),
            _ => {}
        }
    }
    bytes
}
