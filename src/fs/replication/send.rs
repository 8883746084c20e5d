//! The sender: it answers questions about the snapshots of one dataset, and about nothing else.

use roaring::RoaringTreemap;

use super::super::link::{Link, MAX_WINDOW};
use super::super::paths::{dataset_along, descend, linked, names_in, path_in};
use super::super::snapshots::require_history;
use super::changes::ChangedNames;
use super::describe::{Base, Describer};
use super::protocol::{
    Answer, Form, MAX_READ, NONSENSE, Offer, Pick, Piece, Question, Setback, decode, encode, explain,
    sensible,
};
use crate::error::{Error, Result, require};
use crate::escape;
use crate::fs::Fs;
use crate::meta::{Dataset, DatasetId, Ino, Kind, Meta, Snapshot, SnapshotId};
use crate::progress::Progress;
use crate::settings::Compression;

/// Beyond it, compression is slower than nearly any link, and needs much memory.
const MAX_LEVEL: i32 = 10;
const OFFERS: u32 = 1024;
/// An answer ends once it has so many bytes of records, or has had to read so many.
const RECORD_BYTES: usize = 128 << 10;
const DIGESTED_BYTES: u64 = 32 << 20;
/// Shorter reads say nothing of what the next will be.
const STREAMED: u32 = 64 << 10;

pub struct Sender<'a> {
    fs: &'a Fs,
    progress: &'a Progress,
    dataset: Dataset,
    chosen: Option<Chosen<'a>>,
}

struct Chosen<'a> {
    snapshot: Pick,
    base: Option<Pick>,
    form: Form,
    spoiled: RoaringTreemap,
    /// With the size of its files. It is made for the first records.
    describer: Option<(Describer<'a>, u64)>,
    /// The inode that was last worked on, to be named if it is damaged.
    position: Option<Ino>,
}

impl Fs {
    /// Returns once the link has ended.
    pub(in crate::fs) fn send(
        &self,
        path: &[u8],
        packs: bool,
        link: &mut Link<'_>,
        progress: &Progress,
    ) -> Result<()> {
        let mut sender = Sender::new(self, path, progress)?;
        if packs {
            let window = if self.volume.budget.bytes() < 256 << 20 { MAX_WINDOW - 2 } else { MAX_WINDOW };
            link.compress(level(&self.volume.db.lock()), window)?;
        }
        while let Some(question) = link.receive()? {
            if let Some(answer) = sender.reply(&question)? {
                link.send(&answer)?;
            }
        }
        Ok(())
    }
}

fn source(meta: &Meta, path: &[u8]) -> Result<Dataset> {
    require_history(meta)?;
    let names = names_in(path);
    let dataset = dataset_along(meta, &names)?;
    if names.len() == usize::from(dataset.id != DatasetId::WHOLE) {
        return Ok(dataset);
    }
    Err(Error::Refused(
        "it is neither a dataset nor a whole filesystem; `oncefs dataset list` shows what there is".into(),
    ))
}

/// The link is to take no more than the store does.
fn level(meta: &Meta) -> i32 {
    let compression = meta.settings.compression;
    match compression {
        Compression::None => 1,
        Compression::Zstd(first) if meta.totals.waiting.0 >= meta.totals.live_bytes.0 / 2 => first,
        Compression::Zstd(_) => compression.settled_level().0.into(),
    }
    .min(MAX_LEVEL)
}

fn message(answer: &Answer) -> Result<Vec<u8>> {
    let mut message = Vec::new();
    encode(answer, &mut message).map(|()| message)
}

impl<'a> Sender<'a> {
    pub fn new(fs: &'a Fs, path: &[u8], progress: &'a Progress) -> Result<Self> {
        Ok(Self { fs, progress, dataset: source(&fs.volume.db.lock(), path)?, chosen: None })
    }

    /// `None` for a question that has no answer.
    pub fn reply(&mut self, question: &[u8]) -> Result<Option<Vec<u8>>> {
        self.fs.volume.counters.calls.add(1);
        decode(question).and_then(|(question, _)| self.answer(question)).map_err(explain)
    }

    fn answer(&mut self, question: Question) -> Result<Option<Vec<u8>>> {
        self.progress.advance(0)?;
        let answer = match question {
            Question::List { after } => {
                // A purge gives its snapshots their new revisions before it changes them.
                let _no_purge = self.fs.drafts.lock();
                return self.list(after).map(Some);
            }
            Question::Choose { snapshot, base, form } => {
                sensible(base.is_none_or(|base| base.id < snapshot.id))?;
                let spoiled = RoaringTreemap::new();
                self.chosen = Some(Chosen { snapshot, base, form, spoiled, describer: None, position: None });
                return Ok(None);
            }
            // What goes wrong with a base that has changed comes out with the next answer.
            Question::Spoiled(paths) => match self.spoil(&paths) {
                Err(error) if self.snapshots().is_ok() => return Err(error),
                _ => return Ok(None),
            },
            Question::More => self.records(),
            Question::Read(pieces) => self.read(&pieces),
        };
        // Only now is it known that what was read is still of those snapshots.
        match self.snapshots().and(answer) {
            Err(Error::Posix(libc::ESTALE)) => message(&Answer::Setback(Setback::Changed)),
            Err(Error::Posix(libc::ENAMETOOLONG)) => message(&Answer::Setback(Setback::TooDeep)),
            Err(error) if error.is_damage() => Err(self.name_damage(&error)),
            answer => answer,
        }
        .map(Some)
    }

    fn list(&self, after: u64) -> Result<Vec<u8>> {
        let after = SnapshotId(after.min(i64::MAX as u64));
        self.fs.volume.db.read(|meta| {
            let offer = |it: Snapshot| Offer {
                pick: Pick { id: it.id.0, identity: meta.identity(&it) },
                created: it.created.seconds,
                is_backdated: it.is_backdated,
                files: it.files,
                logical_bytes: it.logical_bytes,
                name: it.name,
            };
            let offers =
                meta.snapshots_after(self.dataset.id, after, OFFERS)?.into_iter().map(offer).collect();
            message(&Answer::Snapshots { lineage: meta.lineage(&self.dataset), offers })
        })
    }

    /// The chosen one and its base. It fails with ESTALE unless they are still what they were.
    fn snapshots(&self) -> Result<(Snapshot, Option<Snapshot>)> {
        let chosen = self.chosen.as_ref().ok_or(NONSENSE)?;
        self.fs.volume.db.read(|meta| {
            let find = |pick: Pick| {
                let found = meta.snapshot(SnapshotId(pick.id.min(i64::MAX as u64)))?;
                let is_it =
                    |it: &Snapshot| it.dataset == self.dataset.id && meta.identity(it) == pick.identity;
                found.filter(is_it).ok_or(Error::Posix(libc::ESTALE))
            };
            Ok((find(chosen.snapshot)?, chosen.base.map(find).transpose()?))
        })
    }

    fn spoil(&mut self, paths: &[Vec<u8>]) -> Result<()> {
        let (base, chosen) = self.snapshots()?.1.zip(self.chosen.as_mut()).ok_or(NONSENSE)?;
        for path in paths {
            let ino = self.fs.volume.db.read(|meta| descend(meta, base.root, &names_in(path)))?;
            chosen.spoiled.extend(ino.map(|ino| ino.number().0));
        }
        Ok(())
    }

    fn records(&mut self) -> Result<Vec<u8>> {
        let ((snapshot, base), chosen) = (self.snapshots()?, self.chosen.as_mut().ok_or(NONSENSE)?);
        let (describer, total) = match &mut chosen.describer {
            Some(begun) => begun,
            none => {
                let base = base.map(|base| {
                    let spoiled = chosen.spoiled.clone();
                    let changes = ChangedNames::find(self.fs, (&base, &snapshot), &spoiled, self.progress)?;
                    Ok::<_, Error>(Base { snapshot: base, spoiled, changes })
                });
                let base = base.transpose()?;
                let total = base.as_ref().map_or(snapshot.logical_bytes, |it| it.changes.bytes);
                none.insert((Describer::new(self.fs, &snapshot, base, chosen.form)?, total))
            }
        };
        let (mut records, mut is_last, read_before) = (Vec::new(), false, describer.bytes_read());
        while !is_last
            && records.len() < RECORD_BYTES
            && describer.bytes_read() - read_before < DIGESTED_BYTES
        {
            match describer.next().inspect_err(|_| chosen.position = describer.position())? {
                Some(record) => encode(&record, &mut records)?,
                None => is_last = true,
            }
        }
        Ok([message(&Answer::Records { is_last, total: *total })?, records].concat())
    }

    fn read(&mut self, pieces: &[Piece]) -> Result<Vec<u8>> {
        sensible(pieces.iter().map(|it| u64::from(it.len)).sum::<u64>() <= MAX_READ)?;
        let (volume, (snapshot, _)) = (&self.fs.volume, self.snapshots()?);
        let chosen = self.chosen.as_mut().ok_or(NONSENSE)?;
        let (mut answer, mut file, mut end) = (message(&Answer::Data)?, None, 0u64);
        for piece in pieces {
            if let Some(number) = piece.file {
                let ino = *chosen.position.insert(snapshot.id.ino(Ino(number)));
                (file, end) = (volume.db.read(|meta| linked(meta, ino))?, 0);
            }
            // A number can be made up, and a dataset's snapshot holds nothing of any other.
            let file =
                file.as_ref().filter(|it| it.kind() == Kind::File && snapshot.dataset.covers(it.dataset));
            let (file, start) = (file.ok_or(NONSENSE)?, end.saturating_add(piece.skip));
            end = start.saturating_add(piece.len.into());
            sensible(end <= file.size)?;
            let bytes = match piece.len {
                STREAMED.. => volume.read(file.ino, start..end, file.size)?,
                _ => volume.ingest.read(file.ino, start..end)?,
            };
            require(bytes.len() == piece.len as usize, libc::ESTALE)?;
            answer.extend_from_slice(&bytes);
        }
        Ok(answer)
    }

    fn name_damage(&self, error: &Error) -> Error {
        let place = self.snapshots().and_then(|(snapshot, _)| {
            let meta = &self.fs.volume.db.lock();
            let ino = self.chosen.as_ref().and_then(|it| it.position).unwrap_or(snapshot.root);
            let inside =
                meta.inode(ino).and_then(|inode| path_in(meta, &snapshot, &inode)).unwrap_or_default();
            Ok(escape::name(&[meta.path_of(&snapshot)?, inside].join(&b'/')))
        });
        Error::Refused(format!(
            "{} is damaged ({}), so that snapshot was not sent; run `oncefs check --data --repair` there, and if the \
             damage stays, purge the file or delete the snapshot",
            place.unwrap_or_else(|_| "a snapshot".into()),
            error.cause()
        ))
    }
}
