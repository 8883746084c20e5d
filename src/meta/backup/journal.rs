//! The pages that have changed since the manifest was made. Each checkpoint first appends its pages here, so the
//! main file never has a page that the copy lacks.

use std::io::IoSlice;
use std::path::PathBuf;

use super::manifest::{MAX_STORED_PART, PART_PAGES, Part, unpack};
use crate::error::{Error, Result};
use crate::meta::landmarks::CommitNumber;
use crate::meta::page::{Form, PAGE, Page};
use crate::store::{Disk, DiskFile};
use crate::wire::{self, Reader};

/// The most that a record's head can take: a few numbers, and a range for each page.
const MAX_HEAD: usize = 128 + 8 * PART_PAGES;

/// What the copy is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tip {
    pub commit: CommitNumber,
    pub pages: u32,
}

/// What precedes a part in the journal. The parts of one checkpoint are a *batch*, which counts only if it is whole.
#[derive(Debug, PartialEq, Eq)]
pub struct RecordHead {
    /// The batch leads from this commit to its tip.
    before: CommitNumber,
    tip: Tip,
    is_last: bool,
    /// Of the part's bytes, which follow.
    len: u32,
    part: Part,
}

impl RecordHead {
    pub fn encode(&self) -> Vec<u8> {
        let Self { before, tip, is_last, len, ref part } = *self;
        let mut body = Vec::new();
        for number in [before.0, tip.commit.0, tip.pages.into(), is_last.into(), len.into()] {
            wire::put(&mut body, number);
        }
        part.encode(&mut body);
        let body = wire::seal(body);
        [&(body.len() as u32).to_le_bytes()[..], &body].concat()
    }

    /// Takes one off the reader.
    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let len = reader.u32()? as usize;
        let body = &mut Reader::sealed(reader.bytes(len)?)?;
        let (before, commit) = (CommitNumber(body.varint()?), CommitNumber(body.varint()?));
        let (tip, is_last) = (Tip { commit, pages: body.varint32()? }, body.varint()? == 1);
        let len = body.varint32().filter(|len| u64::from(*len) <= MAX_STORED_PART)?;
        Some(Self { before, tip, is_last, len, part: Part::decode(body)? })
    }
}

/// A part, and where its bytes lie.
pub struct Record {
    pub part: Part,
    offset: u64,
    len: u32,
}

/// Pages with the form that each has been given, in order.
pub type Forms = Vec<(u32, Form)>;

pub struct Journal {
    path: PathBuf,
    disk: Disk,
    file: Option<DiskFile>,
    /// Oldest first.
    pub records: Vec<Record>,
    /// Of the last whole batch.
    end: u64,
}

impl Journal {
    pub fn open(path: PathBuf, disk: &Disk) -> Self {
        // A file that cannot be opened is as good as none.
        let file = disk.open(&path).ok();
        Self { path, disk: disk.clone(), file, records: Vec::new(), end: 0 }
    }

    pub fn exists(&self) -> bool {
        self.file.is_some()
    }

    pub fn len(&self) -> u64 {
        self.end
    }

    /// Whether bytes follow the last whole batch.
    pub fn is_torn(&self) -> bool {
        self.file.as_ref().is_some_and(|file| file.len().ok() != Some(self.end))
    }

    /// Takes up the batches that lead on from `tip`, and moves that to the last of them.
    pub fn replay(&mut self, tip: &mut Tip) -> Forms {
        let mut forms = Vec::new();
        self.file.iter().filter(|_| self.is_torn()).for_each(DiskFile::forget_failed_writes);
        while let Some((head, records, new)) = self.next_batch().filter(|it| it.0.before <= tip.commit) {
            self.end = records.last().map_or(0, Record::end).next_multiple_of(PAGE as u64);
            // A crash may have left what the manifest has taken in since.
            if head.tip.commit >= tip.commit {
                *tip = head.tip;
                self.records.extend(records);
                forms.extend(new);
            }
        }
        forms
    }

    fn next_batch(&self) -> Option<(RecordHead, Vec<Record>, Forms)> {
        let (file, mut records, mut forms) = (self.file.as_ref()?, Vec::new(), Vec::new());
        let mut span = None;
        loop {
            let start = records.last().map_or(self.end, Record::end);
            let bytes = file.read_leniently(start, MAX_HEAD).ok()?;
            let mut reader = Reader(&bytes);
            let head = RecordHead::decode(&mut reader).filter(|it| *span.get_or_insert(it.tip) == it.tip)?;
            let offset = start + (bytes.len() - reader.0.len()) as u64;
            let record = Record { part: head.part.clone(), offset, len: head.len };
            forms.extend(record.part.numbered(&self.read(&record)?).map(|(at, page)| (at, Form::of(page))));
            records.push(record);
            if head.is_last {
                return Some((head, records, forms));
            }
        }
    }

    /// A part's pages, unless they are damaged.
    pub fn read(&self, record: &Record) -> Option<Vec<u8>> {
        let stored = self.file.as_ref()?.read_leniently(record.offset, record.len as usize).ok()?;
        unpack(&stored, &record.part.name)
    }

    /// Makes the file fit to be appended to, and its name durable.
    pub fn begin(&mut self) -> Result<()> {
        self.disk.ensure_parent(&self.path)?;
        self.file = Some(match self.disk.open_to_change(&self.path) {
            Err(error) if error.is_not_found() => self.disk.create(&self.path)?,
            file => file?,
        });
        self.disk.sync_parent(&self.path)
    }

    fn writable(&self) -> Result<&DiskFile> {
        let file = self.file.as_ref().ok_or_else(|| Error::Refused("it has no journal".into()))?;
        file.require_linked().map(|()| file)
    }

    /// Durably adds a batch of at least one page. `numbers` are in order.
    pub fn append(
        &mut self,
        (before, tip): (CommitNumber, Tip),
        numbers: &[u32],
        read: impl Fn(u32) -> Result<Page>,
    ) -> Result<Forms> {
        let (file, mut records, mut forms) = (self.writable()?, Vec::new(), Vec::new());
        let mut end = self.end;
        if self.is_torn() {
            file.set_len(end)?;
        }
        for some in numbers.chunks(PART_PAGES) {
            let pages = some.iter().map(|number| read(*number)).collect::<Result<Vec<_>>>()?;
            forms.extend(some.iter().copied().zip(pages.iter().map(Form::of)));
            let (part, stored) =
                (Part::new(some, pages.as_flattened()), Part::pack(pages.as_flattened(), &self.path)?);
            let is_last = forms.len() == numbers.len();
            let head = RecordHead { before, tip, is_last, len: stored.len() as u32, part };
            let encoded = head.encode();
            let record = Record { part: head.part, offset: end + encoded.len() as u64, len: head.len };
            // So that the next batch writes no sector of this one again.
            let padded = if is_last { record.end().next_multiple_of(PAGE as u64) } else { record.end() };
            let padding = &[0; PAGE][..(padded - record.end()) as usize];
            file.write_parts_at(&[&encoded[..], &stored, padding].map(IoSlice::new), end)?;
            end = padded;
            records.push(record);
        }
        file.sync()?;
        self.records.extend(records);
        self.end = end;
        Ok(forms)
    }

    /// For when the manifest has all its pages. What a crash brings back of them does no harm.
    pub fn clear(&mut self) -> Result<()> {
        (self.records, self.end) = (Vec::new(), 0);
        let Err(error) = self.writable().and_then(|file| file.set_len(0)) else { return Ok(()) };
        log::info!("the journal is made anew: {error}");
        self.file = None;
        self.file = Some(self.disk.create(&self.path)?);
        self.disk.sync_parent(&self.path)
    }

    pub fn remove(&mut self) -> Result<()> {
        self.file = None;
        self.disk.remove(&self.path).and_then(|()| self.disk.sync_parent(&self.path))
    }
}

impl Record {
    fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }
}
