//! Both ends of a transfer on one thread, with somebody in between. For tests and the fuzzer.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, Read, Write};

use super::super::link::{FrameHead, FrameKind, Link, Report};
use super::receive::Receiving;
use super::send::Sender;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::progress::Progress;

/// It is shown each question and each answer, and may change them. With false it cuts the link.
pub type Meddler<'a> = &'a mut dyn FnMut(&mut Vec<u8>) -> bool;

#[derive(Debug, Default)]
pub struct Outcome {
    /// But for progress.
    pub reports: Vec<Report>,
    /// Of all messages, which are not compressed.
    pub bytes: usize,
    pub failure: Option<Error>,
}

struct Queue<'a>(&'a RefCell<VecDeque<u8>>);

impl Read for Queue<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.0.borrow_mut().read(bytes)
    }
}

impl Write for Queue<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Each write to it is one frame.
struct FarEnd<'a, 'b> {
    sender: Sender<'a>,
    link: Link<'b>,
    meddle: Meddler<'a>,
    outcome: Outcome,
}

impl FarEnd<'_, '_> {
    /// False if the link is cut.
    fn take(&mut self, mut frame: &[u8]) -> Result<bool> {
        let kind = FrameHead::read(&mut frame)?.map_or(FrameKind::Beat, |head| head.kind);
        if kind == FrameKind::Report {
            let report = Report::decode(frame)?;
            self.outcome.reports.extend((!matches!(report, Report::Progress(_))).then_some(report));
            return Ok(true);
        }
        let mut question = self.link.open(kind, frame).unwrap_or_default();
        self.outcome.bytes += question.len();
        if !(self.meddle)(&mut question) {
            return Ok(false);
        }
        let Some(mut answer) = self.sender.reply(&question)? else { return Ok(true) };
        self.outcome.bytes += answer.len();
        if (self.meddle)(&mut answer) { self.link.send(&answer).map(|()| true) } else { Ok(false) }
    }
}

impl Write for FarEnd<'_, '_> {
    fn write(&mut self, frame: &[u8]) -> io::Result<usize> {
        match self.take(frame) {
            Ok(true) => return Ok(frame.len()),
            Ok(false) => {}
            Err(error) => self.outcome.failure = Some(error),
        }
        Err(io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn transfer(from: (&Fs, &str), to: (&Fs, &str), how: Receiving, meddle: Meddler<'_>) -> Outcome {
    let (answers, progress) = (RefCell::default(), &Progress::default());
    let sender = match Sender::new(from.0, from.1.as_bytes(), progress) {
        Ok(sender) => sender,
        Err(error) => return Outcome { failure: Some(error), ..Outcome::default() },
    };
    let (mut nothing, mut written, mut read) = (io::empty(), Queue(&answers), Queue(&answers));
    let link = Link::new(&mut nothing, &mut written);
    let mut far =
        FarEnd { sender, link, meddle: &mut |message| meddle(message), outcome: Outcome::default() };
    let received = to.0.receive(to.1.as_bytes(), how, &mut Link::new(&mut read, &mut far), progress, &|_| {});
    Outcome { failure: far.outcome.failure.or(received.err()), ..far.outcome }
}
