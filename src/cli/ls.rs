use std::cell::{Cell, RefCell};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;

use super::output;
use super::target::{Symlink, Target};
use crate::error::{Error, Result, require};
use crate::fs::Listed;
use crate::fuse::control::{Request, decode};
use crate::meta::Kind;

/// A list is sorted as far as it fits in so many lines.
const SORTED: usize = 100_000;

/// List files without mounting the store
///
/// It needs no right to write. On a damaged store it lists all that can be read, names the rest, and exits with 1.
#[derive(Args)]
pub struct Ls {
    /// A store, or a mount point
    store: PathBuf,

    /// A folder or a file in it; .snapshots and NAME/.snapshots list the snapshots
    #[arg(default_value = "")]
    path: OsString,

    /// List all that lies below too
    #[arg(short = 'R', long)]
    recursive: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The store, and the path from the root of its filesystem.
pub fn find(store: &Path, path: &OsString) -> Result<(Target, Vec<u8>)> {
    let (target, inside) = Target::find_within(store, Symlink::Followed)?;
    let path = [&inside[..], path.as_bytes()].join(&b'/');
    Ok((target, path[path.iter().take_while(|byte| **byte == b'/').count()..].to_vec()))
}

pub fn incomplete(problems: u64) -> Result<()> {
    if problems == 0 {
        return Ok(());
    }
    let what = output::counted(problems, "file or folder", "files or folders");
    Err(Error::Refused(format!("{what} could not be read whole; `oncefs check --data` looks for damage")))
}

impl Ls {
    pub fn run(self) -> Result<()> {
        let (target, path) = find(&self.store, &self.path)?;
        let (waiting, problems, printed) = (RefCell::new(Vec::new()), Cell::new(0), Cell::new(0u64));
        let print = || {
            let mut listed: Vec<Listed> = waiting.take();
            listed.sort_by(|a, b| a.path.split('/').cmp(b.path.split('/')));
            let lines = listed.iter().map(|it| match (self.json, printed.replace(printed.get() + 1)) {
                (false, _) => line(it),
                (true, count) => format!("{}{}", if count == 0 { '[' } else { ',' }, serde_json::json!(it)),
            });
            require(
                listed.is_empty() || output::print_while_read(&Vec::from_iter(lines).join("\n"))?,
                libc::EPIPE,
            )
        };
        let take_part = |items| {
            for item in decode::<Vec<Result<Listed, String>>>(items)? {
                match item {
                    Ok(listed) => waiting.borrow_mut().push(listed),
                    Err(complaint) => {
                        output::notice(&complaint);
                        problems.update(|count| count + 1);
                    }
                }
            }
            if waiting.borrow().len() >= SORTED { print() } else { Ok(()) }
        };
        let request = Request::List { path, is_recursive: self.recursive };
        match target.ask_with_parts(&request, &take_part).and_then(take_part).and_then(|()| print()) {
            Err(Error::Posix(libc::EPIPE)) => {}
            Ok(()) if self.json => output::print(if printed.get() == 0 { "[]" } else { "]" })?,
            listed => listed?,
        }
        incomplete(problems.get())
    }
}

fn line(it: &Listed) -> String {
    let kind = match it.kind {
        Kind::File => '-',
        Kind::Directory => 'd',
        Kind::Symlink => 'l',
        Kind::Fifo => 'p',
        Kind::Socket => 's',
        Kind::CharDevice => 'c',
        Kind::BlockDevice => 'b',
    };
    let rights =
        [(6, libc::S_ISUID, ["s", "S"]), (3, libc::S_ISGID, ["s", "S"]), (0, libc::S_ISVTX, ["t", "T"])];
    let rights = rights.map(|(shift, special, letters)| {
        let letter = |bit: u32, letters: [&'static str; 2]| letters[usize::from(it.mode >> shift & bit == 0)];
        let last = if it.mode & special == 0 { ["x", "-"] } else { letters };
        [letter(4, ["r", "-"]), letter(2, ["w", "-"]), letter(1, last)].concat()
    });
    let time = chrono::DateTime::from_timestamp(it.modified, 0);
    let time = time
        .map_or_else(|| format!("@{}", it.modified), |time| time.format("%Y-%m-%dT%H:%M:%SZ").to_string());
    let target = it.target.as_ref().map_or(String::new(), |target| format!(" -> {target}"));
    format!(
        "{kind}{} {:>5} {:>5} {:>12} {time} {}{target}",
        rights.concat(),
        it.uid,
        it.gid,
        it.size,
        it.path
    )
}
