//! A link between two simulated stores. It holds as little as a real pipe, and can be cut at any byte.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::rc::Rc;

use crate::fs::link::{FrameHead, FrameKind, Report};
use crate::testing::scheduler;

const CAPACITY: usize = 64 << 10;

#[derive(Default)]
pub struct Wire {
    /// What is on the way to each of the two ends.
    queues: [VecDeque<u8>; 2],
    /// The bytes that may still pass.
    pub left: usize,
    pub passed: usize,
    pub has_hung_up: bool,
    pub reports: Vec<Report>,
}

impl Wire {
    pub fn new(left: usize) -> Rc<RefCell<Self>> {
        Rc::new(Self { left, ..Self::default() }.into())
    }

    fn is_dead(&self) -> bool {
        self.has_hung_up || self.left == 0
    }
}

/// One end, 0 or 1.
#[derive(Clone)]
pub struct Pipe(pub Rc<RefCell<Wire>>, pub usize);

impl Read for Pipe {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let Self(wire, end) = self;
        scheduler::wait(None, || !wire.borrow().queues[*end].is_empty() || wire.borrow().is_dead());
        wire.borrow_mut().queues[*end].read(bytes)
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (wire, other) = (&self.0, 1 - self.1);
        scheduler::wait(None, || wire.borrow().queues[other].len() < CAPACITY || wire.borrow().is_dead());
        let wire = &mut *wire.borrow_mut();
        if wire.is_dead() {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        let len = bytes.len().min(wire.left).min(CAPACITY - wire.queues[other].len());
        (wire.left, wire.passed) = (wire.left - len, wire.passed + len);
        wire.queues[other].write(&bytes[..len])
    }

    /// It is given one frame, and keeps a report as the command would.
    fn write_all(&mut self, mut frame: &[u8]) -> io::Result<()> {
        if FrameHead::read(&mut &*frame).unwrap().unwrap().kind == FrameKind::Report {
            self.0.borrow_mut().reports.push(Report::decode(&frame[FrameHead::LEN..]).unwrap());
            return Ok(());
        }
        while !frame.is_empty() {
            frame = &frame[self.write(frame)?..];
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
