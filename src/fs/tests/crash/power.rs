//! Follows which changes to a store are on disk for certain, and so what a power cut could leave.
//!
//! A file's bytes are certain once it is synced, and its name once its folder is. Nothing else is
//! promised: any one change may survive while any other does not.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The files of a store, and with `None` its folders.
pub type Image = BTreeMap<PathBuf, Option<Arc<[u8]>>>;

/// What becomes of the changes that are not certain.
#[derive(Clone, Copy, Debug)]
pub enum Luck {
    NothingSurvives,
    /// As when the process is killed.
    AllSurvives,
    OnlyTheLog,
    /// Files have their names and sizes, but zeros where their new bytes should be.
    OnlyNames,
    OnlyRemovals,
    Random(u64),
}

#[derive(Clone, Default)]
struct State {
    /// From the root of the store. `None` before it is made, and after it is removed.
    path: Option<PathBuf>,
    bytes: Arc<[u8]>,
}

struct Tracked {
    /// Kept open, so that no other file gets its inode number.
    file: File,
    number: u64,
    is_folder: bool,
    now: State,
    certain: State,
}

pub struct Power {
    root: PathBuf,
    /// Oldest first.
    files: Vec<Tracked>,
}

impl Power {
    /// All that is in `root` now is taken to be on disk.
    pub fn new(root: &Path) -> Self {
        let mut power = Self { root: root.to_owned(), files: Vec::new() };
        power.look();
        power.files.iter_mut().for_each(|file| file.certain = file.now.clone());
        power
    }

    pub fn relative<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.root).unwrap()
    }

    /// Catches up with what has been done to the files.
    pub fn look(&mut self) {
        self.files.iter_mut().for_each(|file| file.now.path = None);
        let mut folders = vec![self.root.clone()];
        while let Some(folder) = folders.pop() {
            for path in fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path()) {
                // No crash can harm it, and it would be most of each image.
                let Some(file) = File::open(&path).ok().filter(|_| !path.ends_with("reserve")) else {
                    continue;
                };
                let (metadata, relative) = (file.metadata().unwrap(), self.relative(&path).to_owned());
                let (number, is_folder) = (metadata.ino(), metadata.is_dir());
                let known = self.files.iter().position(|file| file.number == number).unwrap_or_else(|| {
                    self.files.push(Tracked {
                        file,
                        number,
                        is_folder,
                        now: State::default(),
                        certain: State::default(),
                    });
                    self.files.len() - 1
                });
                self.files[known].update(relative);
                folders.extend(is_folder.then_some(path));
            }
        }
    }

    pub fn sync(&mut self, path: &Path) {
        let path = self.relative(path);
        for file in &mut self.files {
            if file.now.path.as_deref() == Some(path) {
                file.certain.bytes = Arc::clone(&file.now.bytes);
            }
            let lies_here = |state: &State| state.path.as_ref().and_then(|it| it.parent()) == Some(path);
            if lies_here(&file.now) {
                file.certain.path.clone_from(&file.now.path);
            } else if lies_here(&file.certain) {
                file.certain.path = None;
            }
        }
        // What lay in a folder that is gone does not come back with a new folder of that name.
        let folders =
            self.files.iter().filter(|it| it.is_folder).flat_map(|it| [&it.now.path, &it.certain.path]);
        let folders: Vec<PathBuf> = folders.flatten().cloned().chain([PathBuf::new()]).collect();
        for file in &mut self.files {
            file.certain.path.take_if(|path| !folders.iter().any(|folder| path.parent() == Some(folder)));
        }
    }

    pub fn cut(&self, luck: Luck) -> Image {
        let mut random = fastrand::Rng::with_seed(if let Luck::Random(seed) = luck { seed } else { 0 });
        let mut image = Image::new();
        let (folders, files): (Vec<_>, Vec<_>) = self.files.iter().partition(|it| it.is_folder);
        for file @ Tracked { is_folder, now, certain, .. } in folders.into_iter().chain(files) {
            let is_log = file.is_log();
            let (keeps_name, keeps_bytes) = match luck {
                Luck::NothingSurvives => (false, false),
                Luck::AllSurvives => (true, true),
                Luck::OnlyTheLog => (is_log, is_log),
                Luck::OnlyNames => (true, false),
                Luck::OnlyRemovals => (now.path.is_none(), false),
                Luck::Random(_) => (random.bool(), random.bool()),
            };
            let has_folder = |path: &&PathBuf| {
                path.parent().is_some_and(|folder| folder == Path::new("") || image.contains_key(folder))
            };
            let path = match &now.path {
                Some(path) if keeps_name && has_folder(&path) => Some(path),
                // One that was renamed over goes only when the other takes its place.
                None if keeps_name && self.files.iter().all(|it| it.now.path != certain.path) => None,
                _ => certain.path.as_ref().filter(has_folder),
            };
            let mut bytes = Arc::clone(if keeps_bytes { &now.bytes } else { &certain.bytes });
            if matches!(luck, Luck::OnlyNames) && bytes.len() < now.bytes.len() {
                bytes = [&bytes[..], &vec![0; now.bytes.len() - bytes.len()]].concat().into();
            }
            if matches!(luck, Luck::Random(_)) && random.bool() {
                bytes = torn(&certain.bytes, &bytes, &mut random);
            }
            image.extend(path.map(|path| (path.clone(), (!is_folder).then_some(bytes))));
        }
        image
    }
}

/// A file of which each sector is the old one or the new one.
fn torn(old: &[u8], new: &[u8], random: &mut fastrand::Rng) -> Arc<[u8]> {
    let mut bytes = new.to_vec();
    for (at, sector) in (0..).step_by(512).zip(bytes.chunks_mut(512)).filter(|_| random.u8(..4) == 0) {
        (at..).zip(sector).for_each(|(at, byte)| *byte = old.get(at).copied().unwrap_or(0));
    }
    bytes.into()
}

impl Tracked {
    fn is_log(&self) -> bool {
        self.now.path.as_ref().is_some_and(|path| path.ends_with("meta.db-wal"))
    }

    fn read(&mut self) {
        let mut bytes =
            vec![0; if self.is_folder { 0 } else { self.file.metadata().unwrap().len() as usize }];
        if self.file.read_exact_at(&mut bytes, 0).is_ok() && *bytes != *self.now.bytes {
            self.now.bytes = bytes.into();
        }
    }

    fn update(&mut self, path: PathBuf) {
        self.read();
        self.now.path = Some(path);
    }
}

pub fn unpack(image: &Image, root: &Path) {
    fs::create_dir(root).unwrap();
    for (path, bytes) in image {
        bytes
            .as_ref()
            .map_or_else(|| fs::create_dir(root.join(path)), |it| fs::write(root.join(path), it))
            .unwrap();
    }
}
