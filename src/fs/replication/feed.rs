//! The receiver's end of the link. It asks ahead, so that it seldom waits for a round trip.
//!
//! The sender reads no question while it writes an answer. So the open questions must fit in the buffers on the way,
//! or each end would wait for the other.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use bytes::{Buf, Bytes};

use super::super::link::{Link, cut};
use super::protocol::{
    Answer, Form, MAX_READ, MAX_SNAPSHOTS, NONSENSE, Offer, Pick, Piece, Question, Record, WINDOW, decode,
    encode, sensible,
};
use crate::error::{Error, Result};
use crate::fs::MAX_NAME;
use crate::meta::Lineage;

const OPEN_BYTES: usize = 32 << 10;
const OPEN_QUESTIONS: usize = 64;
const MAX_PIECES: usize = 1024;
/// The answers with records that may be on the way, or waiting here.
const BATCHES: usize = 4;

/// A question that has not been answered.
struct Open {
    len: usize,
    /// How much it asks for. `None` if it asks for records.
    data: Option<usize>,
}

/// The pieces that have not been asked for yet.
#[derive(Default)]
struct Wanted {
    pieces: Vec<Piece>,
    bytes: u64,
    /// The file and the end of the last.
    last: Option<(u64, u64)>,
}

pub struct Feed<'a, 'b> {
    pub link: &'a mut Link<'b>,
    open: VecDeque<Open>,
    wanted: Wanted,
    batches: VecDeque<Bytes>,
    has_last_batch: bool,
    data: VecDeque<Bytes>,
    /// The size of all the files that are being described.
    pub total: u64,
}

impl<'a, 'b> Feed<'a, 'b> {
    pub fn new(link: &'a mut Link<'b>) -> Self {
        Self {
            link,
            open: VecDeque::new(),
            wanted: Wanted::default(),
            batches: VecDeque::new(),
            has_last_batch: false,
            data: VecDeque::new(),
            total: 0,
        }
    }

    /// For a question that has no answer, or that is the only open one.
    pub fn tell(&mut self, question: &Question) -> Result<()> {
        let mut message = Vec::new();
        encode(question, &mut message).and_then(|()| self.link.send(&message))
    }

    /// With what follows it.
    fn next_answer(&mut self) -> Result<(Answer, Bytes)> {
        let message =
            Bytes::from(self.link.receive()?.ok_or_else(|| cut(io::ErrorKind::UnexpectedEof.into()))?);
        decode(&message).map(|(answer, rest)| (answer, message.slice_ref(rest)))
    }

    /// Drops all that is on the way.
    fn reset(&mut self) -> Result<()> {
        while self.open.pop_front().is_some() {
            self.next_answer()?;
        }
        (self.wanted, self.batches, self.has_last_batch, self.data, self.total) = Default::default();
        Ok(())
    }

    pub fn offers(&mut self) -> Result<(Lineage, Vec<Offer>)> {
        self.reset()?;
        let mut all = Vec::<Offer>::new();
        loop {
            self.tell(&Question::List { after: all.last().map_or(0, |it| it.pick.id) })?;
            let (Answer::Snapshots { lineage, offers }, _) = self.next_answer()? else {
                return Err(NONSENSE);
            };
            if offers.is_empty() {
                return Ok((lineage, all));
            }
            sensible(
                all.len() + offers.len() <= MAX_SNAPSHOTS
                    && offers.iter().all(|it| it.name.len() <= MAX_NAME),
            )?;
            all.extend(offers);
        }
    }

    pub fn choose(&mut self, snapshot: Pick, base: Option<Pick>, form: Form) -> Result<()> {
        self.reset().and_then(|()| self.tell(&Question::Choose { snapshot, base, form }))
    }

    fn ask(&mut self, question: &Question, data: Option<usize>) -> Result<()> {
        let mut message = Vec::new();
        encode(question, &mut message)?;
        while self.open.len() >= OPEN_QUESTIONS
            || self.open.iter().map(|it| it.len).sum::<usize>() > OPEN_BYTES.saturating_sub(message.len())
        {
            self.take_answer()?;
        }
        self.open.push_back(Open { len: message.len(), data });
        self.link.send(&message)
    }

    fn take_answer(&mut self) -> Result<()> {
        let open = self.open.pop_front().ok_or(NONSENSE)?;
        match (self.next_answer()?, open.data) {
            ((Answer::Records { is_last, total }, records), None) => {
                (self.has_last_batch, self.total) = (self.has_last_batch || is_last, total);
                self.batches.push_back(records);
            }
            ((Answer::Data, data), Some(len)) if data.len() == len => self.data.push_back(data),
            ((Answer::Setback(setback), _), _) => return Err(Error::Posix(setback as i32)),
            _ => return Err(NONSENSE),
        }
        Ok(())
    }

    /// `None` after the last; and unless it `waits`, also if the next has not come yet.
    pub fn next_record(&mut self, waits: bool) -> Result<Option<Record>> {
        loop {
            if let Some(batch) = self.batches.front_mut().filter(|batch| !batch.is_empty()) {
                let (record, rest) = decode(batch)?;
                batch.advance(batch.len() - rest.len());
                return Ok(Some(record));
            }
            self.batches.pop_front();
            let under_way =
                |this: &Self| this.batches.len() + this.open.iter().filter(|it| it.data.is_none()).count();
            while !self.has_last_batch && under_way(self) < BATCHES {
                self.ask(&Question::More, None)?;
            }
            if self.batches.is_empty() {
                if self.has_last_batch || !waits {
                    return Ok(None);
                }
                self.take_answer()?;
            }
        }
    }

    /// Asks, soon, for up to a window of a file. [`Self::take`] gives the bytes in the same order.
    pub fn want(&mut self, file: u64, range: Range<u64>) -> Result<()> {
        let (wanted, len) = (&mut self.wanted, range.end - range.start);
        wanted.pieces.push(match wanted.last.replace((file, range.end)) {
            Some((last, end)) if last == file && end <= range.start => {
                Piece { file: None, skip: range.start - end, len: len as u32 }
            }
            _ => Piece { file: Some(file), skip: range.start, len: len as u32 },
        });
        wanted.bytes += len;
        let is_full = wanted.bytes >= MAX_READ - WINDOW || wanted.pieces.len() == MAX_PIECES;
        if is_full { self.ask_for_wanted() } else { Ok(()) }
    }

    fn ask_for_wanted(&mut self) -> Result<()> {
        let Wanted { pieces, bytes, .. } = std::mem::take(&mut self.wanted);
        if pieces.is_empty() { Ok(()) } else { self.ask(&Question::Read(pieces), Some(bytes as usize)) }
    }

    pub fn take(&mut self, mut out: &mut [u8]) -> Result<()> {
        while !out.is_empty() {
            match self.data.front_mut() {
                Some(data) if data.is_empty() => drop(self.data.pop_front()),
                Some(data) => {
                    let (now, later) = out.split_at_mut(out.len().min(data.len()));
                    data.copy_to_slice(now);
                    out = later;
                }
                None if self.wanted.pieces.is_empty() => self.take_answer()?,
                None => self.ask_for_wanted()?,
            }
        }
        Ok(())
    }

    /// Runs `fetch`, which wants some bytes and takes them, ahead of all that has been wanted so far.
    pub fn out_of_turn(&mut self, fetch: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.ask_for_wanted()?;
        while !self.open.is_empty() {
            self.take_answer()?;
        }
        let earlier = std::mem::take(&mut self.data);
        fetch(self).map(|()| self.data = earlier)
    }
}
