//! A stream of messages between a store and somebody far away. `docs/format.md` has the bytes.
//!
//! The command that the user has typed lies between the two ends. It passes their messages on, and keeps their reports.

use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;
use zstd::stream::raw::{CParameter, DParameter, Decoder, InBuffer, Operation, OutBuffer};
use zstd::stream::write::Encoder;

use super::snapshots::SnapshotInfo;
use crate::error::{Error, Result};
use crate::host;
use crate::progress::{Progress, Stage};
use crate::wire::Reader;

pub const MAX_MESSAGE: usize = 4 << 20;
/// zstd can make a message a little longer.
const MAX_FRAME: usize = MAX_MESSAGE + (64 << 10);
/// Of the bytes that compression looks back at, as a power of two.
pub const MAX_WINDOW: u32 = 23;
const PROGRESS_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameKind {
    Plain = 0,
    /// It goes on with the zstd stream of the packed frames before it.
    Packed = 1,
    Report = 2,
    /// It only shows that the link is still there.
    Beat = 3,
}

#[derive(Clone, Copy, Debug)]
pub struct FrameHead {
    pub kind: FrameKind,
    pub len: usize,
}

impl FrameHead {
    pub const LEN: usize = 4;

    /// `None` at the end of the stream.
    pub fn read(input: &mut dyn Read) -> Result<Option<Self>> {
        let mut bytes = [0; Self::LEN];
        match input.read_exact(&mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            read => read.map_err(cut)?,
        }
        let kinds = [FrameKind::Plain, FrameKind::Packed, FrameKind::Report, FrameKind::Beat];
        let (kind, len) = (kinds.get(usize::from(bytes[0])), u32::from_le_bytes(bytes) as usize >> 8);
        kind.filter(|_| len <= MAX_FRAME).map(|kind| Some(Self { kind: *kind, len })).ok_or_else(garbled)
    }

    pub fn read_body(self, input: &mut dyn Read) -> Result<Vec<u8>> {
        let mut body = vec![0; self.len];
        input.read_exact(&mut body).map_err(cut).map(|()| body)
    }

    pub fn bytes(self) -> [u8; Self::LEN] {
        ((self.len as u32) << 8 | self.kind as u32).to_le_bytes()
    }
}

/// What an end tells the command. It may be a stranger's, so its text is not fit to print as it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Report {
    Progress(Stage),
    /// It has arrived, or in a dry run it would.
    Snapshot(SnapshotInfo),
    /// The name of one that is equal on both sides.
    Verified(String),
    Notice(String),
    /// The work goes on, but the command will fail.
    Problem(String),
    Done,
    Failed {
        usage: bool,
        reason: String,
    },
}

impl Report {
    pub fn of(outcome: Result<()>) -> Self {
        match outcome {
            Ok(()) => Self::Done,
            Err(error) => Self::Failed { usage: matches!(error, Error::Usage(_)), reason: error.to_string() },
        }
    }

    pub fn decode(body: &[u8]) -> Result<Self> {
        serde_json::from_slice(body).map_err(|_| garbled())
    }

    pub fn write(&self, output: &mut dyn Write) -> Result<()> {
        write_frame(output, FrameKind::Report, &serde_json::to_vec(self).map_err(|_| garbled())?)
    }
}

pub fn cut(error: io::Error) -> Error {
    let cause =
        if error.kind() == io::ErrorKind::UnexpectedEof { String::new() } else { format!(" ({error})") };
    Error::Refused(format!("the link was cut{cause}; run the command again"))
}

pub fn garbled() -> Error {
    Error::Refused("what has come over the link is garbled; run the command again".into())
}

fn write_frame(output: &mut dyn Write, kind: FrameKind, body: &[u8]) -> Result<()> {
    let frame = [&FrameHead { kind, len: body.len() }.bytes()[..], body].concat();
    output.write_all(&frame).and_then(|()| output.flush()).map_err(cut)
}

/// One end. A message that it gives is just what the other end has sent, and in its place.
pub struct Link<'a> {
    input: &'a mut dyn Read,
    output: &'a mut dyn Write,
    compressor: Option<Encoder<'static, Vec<u8>>>,
    decompressor: Option<Decoder<'static>>,
    /// The messages so far, which seed their checksums.
    sent: u64,
    received: u64,
    progress_due: Instant,
}

impl<'a> Link<'a> {
    pub fn new(input: &'a mut dyn Read, output: &'a mut dyn Write) -> Self {
        Self {
            input,
            output,
            compressor: None,
            decompressor: None,
            sent: 0,
            received: 0,
            progress_due: host::now(),
        }
    }

    /// Compresses all that is sent from now on. Call it once at most.
    pub fn compress(&mut self, level: i32, window: u32) -> Result<()> {
        let compressor = self.compressor.insert(Encoder::new(Vec::new(), level).map_err(cut)?);
        compressor.set_parameter(CParameter::WindowLog(window)).map_err(cut)
    }

    pub fn send(&mut self, message: &[u8]) -> Result<()> {
        let checksum = XxHash3_64::oneshot_with_seed(self.sent, message).to_le_bytes();
        self.sent += 1;
        let Some(compressor) = &mut self.compressor else {
            return write_frame(self.output, FrameKind::Plain, &[&checksum, message].concat());
        };
        *compressor.get_mut() = [&checksum[..], &(message.len() as u32).to_le_bytes()].concat();
        compressor.write_all(message).and_then(|()| compressor.flush()).map_err(cut)?;
        write_frame(self.output, FrameKind::Packed, compressor.get_ref())
    }

    /// `None` at the end of the stream.
    pub fn receive(&mut self) -> Result<Option<Vec<u8>>> {
        while let Some(head) = FrameHead::read(self.input)? {
            let body = head.read_body(self.input)?;
            if matches!(head.kind, FrameKind::Plain | FrameKind::Packed) {
                return self.open(head.kind, &body).map(Some).ok_or_else(garbled);
            }
        }
        Ok(None)
    }

    /// The message in a frame.
    pub fn open(&mut self, kind: FrameKind, body: &[u8]) -> Option<Vec<u8>> {
        let mut reader = Reader(body);
        let checksum = reader.u64()?;
        let message = match kind {
            FrameKind::Packed => self.decompress(reader.u32()? as usize, reader.0)?,
            _ => reader.0.to_vec(),
        };
        self.received += 1;
        (XxHash3_64::oneshot_with_seed(self.received - 1, &message) == checksum).then_some(message)
    }

    fn decompress(&mut self, len: usize, packed: &[u8]) -> Option<Vec<u8>> {
        if self.decompressor.is_none() {
            self.decompressor
                .insert(Decoder::new().ok()?)
                .set_parameter(DParameter::WindowLogMax(MAX_WINDOW))
                .ok()?;
        }
        // With room for one byte more, zstd takes all of a frame that is as long as it says.
        let mut message = vec![0; len.min(MAX_MESSAGE) + 1];
        let (mut input, mut output) = (InBuffer::around(packed), OutBuffer::around(&mut message[..]));
        while input.pos() < packed.len() && output.pos() < output.capacity() {
            self.decompressor.as_mut()?.run(&mut input, &mut output).ok()?;
        }
        let is_whole = output.pos() == len && len <= MAX_MESSAGE;
        message.truncate(len);
        is_whole.then_some(message)
    }

    pub fn report(&mut self, report: &Report) -> Result<()> {
        report.write(self.output)
    }

    /// Reports the stage now and then. It fails if the work has been called off.
    pub fn advance(&mut self, progress: &Progress, amount: u64) -> Result<()> {
        progress.advance(amount)?;
        if host::now() < self.progress_due {
            return Ok(());
        }
        self.progress_due = host::now() + PROGRESS_EVERY;
        self.report(&Report::Progress(progress.stage()))
    }
}
