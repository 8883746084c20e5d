//! Passing frames between the two sides, and keeping their reports.

use std::io::{BufRead, Write};
use std::process::Child;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use super::end::{End, Input};
use crate::error::{Error, Result};
use crate::fs::link::{FrameHead, FrameKind, Report, cut};

/// For the other side, once one has ended. A local one is waited for, since it may be closing its store.
const PATIENCE: Duration = Duration::from_secs(10);
/// With a limit: how much is sent at once, and how much of a pause is made up for.
const BURST: Duration = Duration::from_millis(50);

pub const SOURCE: usize = 0;
pub const DESTINATION: usize = 1;

/// Bytes a second, and when the next may go.
struct Limit(u64, Instant);

impl Limit {
    /// Waits, and says how many of them may go now.
    fn admit(&mut self, len: usize) -> usize {
        let len = len.min((self.0 as f64 * BURST.as_secs_f64()) as usize);
        thread::sleep(self.1.saturating_duration_since(Instant::now()));
        self.1 = self.1.max(Instant::now() - BURST) + Duration::from_secs_f64(len as f64 / self.0 as f64);
        len
    }
}

pub struct Relay {
    processes: Vec<Child>,
    /// Each with its side. A side's last is its outcome.
    reports: Receiver<(usize, Report)>,
    /// What has come from both sides.
    bytes: Arc<AtomicU64>,
}

impl Relay {
    pub fn start(ends: [End; 2], limit: Option<u64>) -> Self {
        let ((reporter, reports), bytes) = (mpsc::sync_channel(64), Arc::<AtomicU64>::default());
        let (mut processes, mut inputs, mut outputs) = (Vec::new(), Vec::new(), Vec::new());
        for End { process, input, output } in ends {
            processes.push(process);
            inputs.push(input);
            outputs.push(output);
        }
        for (side, mut output) in outputs.into_iter().enumerate() {
            let (other, reporter, bytes) =
                (Arc::clone(&inputs[1 - side]), reporter.clone(), Arc::clone(&bytes));
            let limit = limit.map(|rate| Limit(rate, Instant::now()));
            thread::spawn(move || {
                let outcome = forward(&mut output, &other, limit, &bytes, (side, &reporter));
                // Nobody listens once the outcome is decided.
                let _ = reporter.send((side, outcome.unwrap_or_else(|error| Report::of(Err(error)))));
                other.lock().take();
            });
        }
        Self { processes, reports, bytes }
    }

    /// Hands on each report but the two last. Gives the bytes that have passed, or the first failure.
    pub fn wait(
        mut self,
        is_local: [bool; 2],
        mut show: impl FnMut(usize, Report) -> Result<()>,
    ) -> Result<u64, (usize, Error)> {
        let (mut has_ended, mut failure) = ([false; 2], None);
        while has_ended != [true; 2] {
            let may_be_dead = [SOURCE, DESTINATION].iter().any(|it| has_ended[*it] && !is_local[1 - it]);
            let (side, report) = match self.reports.recv_timeout(PATIENCE) {
                Err(RecvTimeoutError::Timeout) if !may_be_dead => continue,
                Err(_) => break,
                Ok(next) => next,
            };
            has_ended[side] |= matches!(report, Report::Done | Report::Failed { .. });
            let outcome = match report {
                Report::Done => Ok(()),
                Report::Failed { usage: true, reason } => Err(Error::Usage(reason)),
                Report::Failed { usage: false, reason } => Err(Error::Refused(reason)),
                report => show(side, report),
            };
            failure = failure.or(outcome.err().map(|error| (side, error)));
        }
        for (process, is_local) in self.processes.iter_mut().zip(is_local) {
            // Its last word came after it had let go of the store.
            let deadline = Instant::now() + PATIENCE / 5;
            while process.try_wait().is_ok_and(|status| status.is_none())
                && (is_local || Instant::now() < deadline)
            {
                thread::sleep(Duration::from_millis(2));
            }
            // It may have ended by itself.
            let _ = process.kill().and_then(|()| process.wait());
        }
        let unfinished = || (DESTINATION, cut(std::io::ErrorKind::TimedOut.into()));
        failure.or((!has_ended[DESTINATION]).then(unfinished)).map_or(Ok(self.bytes.load(Relaxed)), Err)
    }
}

/// Gives the side's last report. Once the other side has gone, its frames are dropped.
fn forward(
    output: &mut impl BufRead,
    other: &Input,
    mut limit: Option<Limit>,
    bytes: &AtomicU64,
    (side, reporter): (usize, &SyncSender<(usize, Report)>),
) -> Result<Report> {
    let ended = || cut(std::io::ErrorKind::UnexpectedEof.into());
    loop {
        let head = FrameHead::read(output)?.ok_or_else(ended)?;
        bytes.fetch_add((FrameHead::LEN + head.len) as u64, Relaxed);
        if head.kind == FrameKind::Report {
            match Report::decode(&head.read_body(output)?)? {
                last @ (Report::Done | Report::Failed { .. }) => return Ok(last),
                report => _ = reporter.send((side, report)),
            }
            continue;
        }
        let (other, mut left) = (&mut *other.lock(), head.len);
        other.take_if(|other| other.write_all(&head.bytes()).is_err());
        while left > 0 {
            let piece =
                Some(output.fill_buf().map_err(cut)?).filter(|it| !it.is_empty()).ok_or_else(ended)?;
            let len = left.min(piece.len());
            let len = limit.as_mut().filter(|_| other.is_some()).map_or(len, |limit| limit.admit(len));
            other.take_if(|other| other.write_all(&piece[..len]).is_err());
            output.consume(len);
            left -= len;
        }
    }
}
