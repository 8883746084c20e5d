use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use clap::Args;

use super::bar::Bar;
use super::errand::with_link;
use super::{ls, output};
use crate::error::{Error, IoContext, Result};
use crate::fs::Errand;
use crate::fs::link::{FrameHead, FrameKind, Link, Report, garbled};

/// Write a file or a tree as a tar archive to standard output, without mounting the store
///
/// The archive has holes, hard links, xattrs and ACLs, and starts with the last name of PATH. It needs no right to
/// write. On a damaged store it gives all that can be read, names the rest, and exits with 1.
#[derive(Args)]
pub struct Export {
    /// A store, or a mount point
    store: PathBuf,

    /// A folder or a file in it; / is all but the snapshots
    path: OsString,
}

impl Export {
    pub fn run(self) -> Result<()> {
        if io::stdout().is_terminal() {
            return Err(Error::Usage(
                "an archive is not for a terminal; add `> FILE.tar`, or `| tar -x`".into(),
            ));
        }
        let (target, path) = ls::find(&self.store, &self.path)?;
        with_link(&target, &Errand::Export { path }, Default::default(), |from_store, _| copy(from_store))
    }
}

fn copy(from_store: &mut dyn Read) -> Result<()> {
    let stdout = Path::new("standard output");
    let mut archive = File::from(io::stdout().as_fd().try_clone_to_owned().at("write to", stdout)?);
    let (mut nothing, mut nowhere, mut bar, mut problems) = (io::empty(), io::sink(), Bar::default(), 0);
    let mut link = Link::new(&mut nothing, &mut nowhere);
    while let Some(head) = FrameHead::read(from_store)? {
        let body = head.read_body(from_store)?;
        if head.kind != FrameKind::Report {
            match archive.write_all(&link.open(head.kind, &body).ok_or_else(garbled)?) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return ls::incomplete(problems),
                written => written.at("write to", stdout)?,
            }
            continue;
        }
        match Report::decode(&body)? {
            Report::Progress(stage) => bar.show(&stage),
            Report::Notice(text) => bar.suspend(|| output::notice(&text)),
            Report::Problem(text) => {
                bar.suspend(|| output::notice(&text));
                problems += 1;
            }
            Report::Done => return ls::incomplete(problems),
            Report::Failed { reason, .. } => return Err(Error::Refused(reason)),
            Report::Snapshot(_) | Report::Verified(_) => return Err(garbled()),
        }
    }
    Err(Error::Refused("the daemon ended before the archive did; run the command again".into()))
}
