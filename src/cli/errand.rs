//! Getting a link to a store that runs an errand: in its daemon if it is mounted, and else in this process.

use std::io::{self, BufReader, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;

use super::target::{Holder, Target};
use crate::budget::Budget;
use crate::error::Result;
use crate::fs::link::{Link, Report, cut};
use crate::fs::{Errand, Running, Threads};
use crate::fuse::control::Request;
use crate::meta::Access;
use crate::progress::Progress;
use crate::volume::Options;

/// `talk` is given what comes from the store, and the socket that leads there. The store's last word is a report of its
/// outcome. `budget` counts only if it is not mounted.
pub fn with_link<T>(
    target: &Target,
    errand: &Errand,
    budget: Budget,
    talk: impl FnOnce(&mut dyn Read, &UnixStream) -> Result<T>,
) -> Result<T> {
    let request = Request::Errand(errand.clone());
    target.require_fit_for(&request)?;
    let access = if errand.changes_the_store() { Access::ReadWrite } else { Access::ReadOnly };
    // It commits as it goes, and leaves the long chores to a mount.
    let options = Options { access, budget, recompress: false, scrub: None, ..Options::default() };
    let fs = match target.open(&options, Threads::default())? {
        Holder::Us(fs) => fs,
        Holder::Daemon(_) => {
            let (socket, ahead) = target.send(&request)?.into_link()?;
            return talk(&mut io::Cursor::new(ahead).chain(&socket), &socket);
        }
    };
    let (ours, theirs) = UnixStream::pair().map_err(cut)?;
    thread::scope(|scope| {
        scope.spawn(move || run(fs, errand, &theirs));
        let outcome = talk(&mut &ours, &ours);
        // It fails only if the other end is closed, and so needs no waking.
        let _ = ours.shutdown(Shutdown::Both);
        outcome
    })
}

fn run(fs: Running, errand: &Errand, socket: &UnixStream) {
    let (mut input, mut output, progress) = (BufReader::new(socket), socket, &Progress::default());
    let link = &mut Link::new(&mut input, &mut output);
    let outcome = fs.run_errand(errand, link, progress, &|_| {});
    // Closing may take long, and whoever still writes to it must not be held up.
    let _ = socket.shutdown(Shutdown::Read);
    let closed = fs.close_with(progress);
    // If that fails, the asker has gone or will miss the report, which it takes for a failure.
    let _ = link.report(&Report::of(outcome.and(closed)));
}
