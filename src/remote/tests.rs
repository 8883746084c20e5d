//! The protocol on `file://`, with failures and rivals injected at every request.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::collect::Collected;
use super::faults::{Call, Fate};
use super::*;

/// A remote, and room for the ledgers of several machines.
#[derive(Clone)]
struct World(Arc<tempfile::TempDir>);

impl World {
    fn new() -> Self {
        Self(Arc::new(crate::testing::folder()))
    }

    /// With a machine "a" that has published pack 1.
    fn started() -> (Self, Remote) {
        let world = Self::new();
        let remote = world.create("a", None).unwrap();
        save(&remote, &[1]).unwrap();
        (world, remote)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn location(&self) -> Location {
        format!("file://{}", self.path("the remote #%41").display()).parse().unwrap()
    }

    fn root(&self) -> PathBuf {
        self.location().folder().unwrap()
    }

    fn join(&self, machine: &str) -> Remote {
        self.try_join(machine, None).unwrap()
    }

    fn try_join(&self, machine: &str, passphrase: Option<&str>) -> Result<Remote> {
        let passphrase = passphrase.map(|text| self.passphrase(text));
        Archive::open(self.location(), passphrase.as_ref())?.link(&self.path(machine), None)
    }

    fn create(&self, machine: &str, passphrase: Option<&str>) -> Result<Remote> {
        let passphrase = passphrase.map(|text| self.passphrase(text));
        Remote::create(
            &self.path(machine),
            &NewRemote { location: self.location(), passphrase, single_writer: false },
        )
    }

    fn files(&self, folder: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.root().join(folder)).unwrap();
        let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files
    }

    fn passphrase(&self, text: &str) -> Passphrase {
        fs::write(self.path("passphrase"), text).unwrap();
        Passphrase::read(&self.path("passphrase")).unwrap()
    }

    /// The packs of the newest state, each of which must read back.
    fn restored(&self) -> Vec<u8> {
        let remote = self.join("reader");
        let packs = remote.copy().manifest;
        for &pack in &packs {
            assert_eq!(read(&remote, pack).unwrap(), contents(pack));
        }
        packs
    }
}

fn contents(pack: u8) -> Vec<u8> {
    format!("secret {pack} ").repeat(5000).into_bytes()
}

fn upload(remote: &Remote, pack: u8) -> Result<()> {
    remote.upload(Kind::Pack, &[pack; 32], || Ok(contents(pack)))
}

fn read(remote: &Remote, pack: u8) -> Result<bytes::Bytes> {
    remote.read(Kind::Pack, &[pack; 32], 0..u64::MAX)
}

/// Publishes a "database" that is just the list of its packs.
fn save(remote: &Remote, packs: &[u8]) -> Result<()> {
    for &pack in packs.iter().filter(|&&pack| remote.length(Kind::Pack, &[pack; 32]).is_none()) {
        upload(remote, pack)?;
    }
    remote.publish(Copy { manifest: packs.to_vec(), copied_at: 0 }, true, |kind, name| {
        kind == Kind::Pack && packs.contains(&name[0])
    })
}

fn save_and_collect(remote: &Remote, packs: &[u8]) -> Result<Collected> {
    save(remote, packs)?;
    remote.collect(Keep::Newest)
}

/// Runs `event` just before the request with this index. The flag says whether there was one.
fn at_request(
    remote: &Remote,
    index: usize,
    event: impl FnOnce() -> Fate + Send + 'static,
) -> Arc<AtomicBool> {
    let reached = Arc::new(AtomicBool::new(false));
    let (flag, mut event, mut requests) = (reached.clone(), Some(event), 0..);
    remote.faults().set(move |_, _| {
        let Some(event) = event.take_if(|_| requests.next() == Some(index)) else { return Fate::Works };
        flag.store(true, Ordering::Relaxed);
        event()
    });
    reached
}

fn flip_a_bit(path: &Path, at: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn any_request_may_fail_and_the_store_go_on_or_crash() {
    for (fate, crash) in [(Fate::RequestLost, false), (Fate::ReplyLost, false), (Fate::ReplyLost, true)] {
        for index in 0.. {
            let (world, mut remote) = World::started();
            let reached = at_request(&remote, index, move || fate);
            let result = save_and_collect(&remote, &[2]);
            if !reached.load(Ordering::Relaxed) {
                assert!(result.is_ok() && index > 10);
                break;
            }
            assert!(matches!(result, Err(Error::Unavailable { .. })), "{result:?}");
            assert!(matches!(world.restored()[..], [1] | [2]));
            if crash {
                remote = Remote::open(&world.path("a")).unwrap();
                remote.claim(false).unwrap();
            }
            save_and_collect(&remote, &[2, 3]).unwrap();
            assert_eq!(world.restored(), [2, 3]);
            assert_eq!((world.files("packs").len(), world.files("states").len()), (2, 1));
        }
    }
}

#[test]
fn a_writer_overtaken_at_any_request_harms_nothing_newer() {
    for index in 0.. {
        let (world, old) = World::started();
        let rival = world.clone();
        // The rival brings back the very pack that the old writer is dropping, and frees state numbers.
        let reached = at_request(&old, index, move || {
            let new = rival.join("b");
            new.claim(true).unwrap();
            save_and_collect(&new, &[1, 2, 3]).unwrap();
            Fate::Works
        });
        let result = save_and_collect(&old, &[2]);
        if !reached.load(Ordering::Relaxed) {
            assert!(result.is_ok() && index > 10);
            break;
        }
        assert!(matches!(result, Ok(_) | Err(Error::Stale { .. })), "{result:?}");
        for old in [old, Remote::open(&world.path("a")).unwrap()] {
            assert!(matches!(old.claim(true), Err(Error::Stale { .. })));
            assert!(matches!(upload(&old, 4), Err(Error::Stale { .. })));
            assert!(matches!(save(&old, &[]), Err(Error::Stale { .. })));
            assert!(matches!(old.collect(Keep::Newest), Err(Error::Stale { .. })));
        }
        assert_eq!(world.restored(), [1, 2, 3]);
        save_and_collect(&Remote::open(&world.path("b")).unwrap(), &[3]).unwrap();
        assert_eq!(world.restored(), [3]);
    }
}

#[test]
fn of_two_stores_that_claim_at_once_one_wins() {
    let (world, first) = World::started();
    let second = world.join("b");
    first.faults().set(move |call, _| {
        if call == Call::Put {
            // What comes of it shows below.
            let _ = second.claim(true);
        }
        Fate::Works
    });
    assert!(matches!(first.claim(false), Err(Error::Stale { .. })));
    assert!(matches!(first.verify(), Err(Error::Stale { .. })));
    Remote::open(&world.path("b")).unwrap().verify().unwrap();
}

#[test]
fn a_remote_is_held_until_its_writer_lets_go() {
    let (world, first) = World::started();
    assert!(matches!(world.join("b").claim(false), Err(Error::Held { .. })));
    first.publish(first.copy(), false, |_, _| true).unwrap();
    world.join("c").claim(false).unwrap();
    assert!(matches!(first.verify(), Err(Error::Stale { .. })));
}

#[test]
fn a_pack_that_no_state_names_yet_outlives_a_crash_and_a_collection() {
    let (world, remote) = World::started();
    upload(&remote, 2).unwrap();
    let remote = Remote::open(&world.path("a")).unwrap();
    remote.claim(false).unwrap();
    assert_eq!(remote.collect(Keep::Newest).unwrap().deleted_objects, 0);
    assert_eq!(read(&remote, 2).unwrap(), contents(2));
}

#[test]
fn a_reader_keeps_its_packs_while_its_state_is_kept() {
    let (world, writer) = World::started();
    let reader = world.join("b");
    let draft = format!("{}#1", world.files("packs")[0].display());
    fs::write(&draft, "half a pack").unwrap();
    fs::write(world.root().join("packs/1-not-ours"), "").unwrap();
    save(&writer, &[2]).unwrap();
    assert_eq!(writer.collect(Keep::Recent(Duration::from_secs(3600))).unwrap().deleted_objects, 0);
    assert_eq!(read(&reader, 1).unwrap(), contents(1));

    assert_eq!(
        writer.collect(Keep::Recent(Duration::ZERO)).unwrap(),
        Collected { deleted_objects: 1, kept_states: 1 }
    );
    assert!(matches!(read(&reader, 1), Err(Error::Stale { .. })));
    writer.collect(Keep::Newest).unwrap();
    assert!(!Path::new(&draft).exists() && world.root().join("packs/1-not-ours").exists());
}

#[test]
fn a_disk_that_is_not_mounted_is_unavailable_and_not_written_to() {
    let (world, remote) = World::started();
    fs::rename(world.root(), world.path("away")).unwrap();
    for result in
        [read(&remote, 1).map(drop), upload(&remote, 2), save(&remote, &[1]), remote.audit().map(drop)]
    {
        assert!(matches!(result, Err(Error::Unavailable { .. })), "{result:?}");
    }
    assert!(!world.root().exists());
    fs::rename(world.path("away"), world.root()).unwrap();
    save(&remote, &[1, 2]).unwrap();
    assert_eq!(world.restored(), [1, 2]);
}

#[test]
fn lost_and_cut_objects_are_found_and_can_be_replaced() {
    let (world, remote) = World::started();
    save(&remote, &[1, 2]).unwrap();
    let files = world.files("packs");
    fs::remove_file(&files[0]).unwrap();
    fs::write(&files[1], "short").unwrap();
    let faults = remote.audit().unwrap();
    assert!(matches!(faults[..], [(_, [1, ..], Error::Missing { .. }), (_, [2, ..], Error::Damaged { .. })]));
    for range in [0..10, 100..110] {
        assert!(matches!(remote.read(Kind::Pack, &[2; 32], range), Err(Error::Damaged { .. })));
    }
    upload(&remote, 1).and(upload(&remote, 2)).and(save(&remote, &[1, 2])).unwrap();
    assert!(remote.audit().unwrap().is_empty());
    assert_eq!(world.restored(), [1, 2]);
}

#[test]
fn a_place_in_use_is_not_made_a_remote() {
    let (world, _) = World::started();
    let error = world.create("b", None).err().unwrap();
    assert!(error.to_string().contains("is not empty"));
    let error = world.try_join("b", Some("x")).err().unwrap();
    assert!(error.to_string().contains("is not encrypted"));
}

#[test]
fn an_encrypted_remote_shows_nothing_and_notices_everything() {
    let world = World::new();
    let remote = world.create("a", Some("right")).unwrap();
    upload(&remote, 1).and(upload(&remote, 2)).unwrap();
    remote.publish(Copy { manifest: contents(0), copied_at: 0 }, false, |_, _| true).unwrap();
    for file in [world.files("packs"), world.files("states")].concat() {
        assert!(!fs::read(file).unwrap().windows(6).any(|bytes| bytes == b"secret" || bytes == [1; 6]));
    }

    let join = |text| world.try_join("b", text);
    assert!(join(None).err().unwrap().to_string().contains("give --passphrase-file"));
    assert!(matches!(join(Some("wrong")), Err(Error::WrongPassphrase { .. })));
    let reader = join(Some("right\r\n")).unwrap();
    assert_eq!(reader.read(Kind::Pack, &[2; 32], 16_000..17_000).unwrap(), contents(2)[16_000..17_000]);
    assert!(reader.audit().unwrap().is_empty());

    let packs = world.files("packs");
    fs::copy(&packs[0], &packs[1]).unwrap();
    flip_a_bit(&packs[0], 30_000);
    for pack in [1, 2] {
        assert!(matches!(read(&reader, pack), Err(Error::Damaged { .. })));
    }
    flip_a_bit(&world.files("states")[0], 100);
    assert!(matches!(join(Some("right")), Err(Error::Damaged { key }) if key.starts_with("states")));
    flip_a_bit(&world.root().join("config"), 25);
    assert!(matches!(join(Some("right")), Err(Error::Damaged { key }) if key == "config"));
}

#[test]
fn a_collection_downloads_no_state_that_the_store_wrote_and_lists_no_pack() {
    let (world, remote) = World::started();
    let hour = Keep::Recent(Duration::from_secs(3600));
    remote.collect(hour).unwrap();
    (2..10).for_each(|pack| save(&remote, &[pack]).unwrap());
    let remote = Remote::open(&world.path("a")).unwrap();
    remote.faults().set(|call, key| match call {
        Call::Delete => Fate::Works,
        Call::List if key == "states" => Fate::Works,
        _ => Fate::RequestLost,
    });
    assert_eq!(remote.collect(hour).unwrap(), Collected { deleted_objects: 0, kept_states: 9 });
    assert_eq!(remote.collect(Keep::Recent(Duration::ZERO)).unwrap().deleted_objects, 8);
    assert_eq!((world.restored(), world.files("packs").len()), (vec![9], 1));
}

#[test]
fn a_restored_store_keeps_what_the_states_before_it_name() {
    let (world, first) = World::started();
    let reader = world.join("reader");
    save(&first, &[2]).unwrap();
    let second = world.join("b");
    second.claim(true).unwrap();
    assert_eq!(second.collect(Keep::Recent(Duration::from_secs(3600))).unwrap().deleted_objects, 0);
    assert_eq!(read(&reader, 1).unwrap(), contents(1));
    assert_eq!(second.collect(Keep::Recent(Duration::ZERO)).unwrap().deleted_objects, 1);
}

#[test]
fn a_large_state_is_sent_as_a_patch_whose_base_is_kept_checked_and_replaced() {
    let (world, remote) = World::started();
    let mut manifest = crate::testing::noise(1, 500_000);
    let mut publish = |remote: &Remote| {
        manifest.push(7);
        remote
            .publish(Copy { manifest: manifest.clone(), copied_at: 0 }, false, |kind, _| kind == Kind::Pack)
            .unwrap();
        remote.collect(Keep::Newest).unwrap();
        assert!(world.files("states")[0].metadata().unwrap().len() < 1000);
        assert!(world.join("reader").copy().manifest == manifest);
        world.files("parts")
    };
    let base = publish(&remote);
    let second = world.join("b");
    assert_eq!((base.len(), publish(&second)), (1, base.clone()));

    flip_a_bit(&base[0], 1000);
    assert!(second.verify().unwrap_err().is_damage() && world.try_join("c", None).err().unwrap().is_damage());
    second.forget_base().unwrap();
    assert_ne!(publish(&second), base);
}

#[test]
fn a_store_goes_on_from_an_older_state_only_by_taking_over_and_while_that_is_kept() {
    let (world, first) = World::started();
    save(&first, &[2]).unwrap();
    let older =
        |machine, number| Archive::open(world.location(), None)?.link(&world.path(machine), Some(number));
    let second = older("b", 1).unwrap();
    assert!(matches!(second.claim(false), Err(Error::Rewound { .. })));
    second.claim(true).unwrap();
    assert_eq!(second.collect(Keep::Recent(Duration::from_secs(3600))).unwrap().deleted_objects, 0);
    assert_eq!(world.restored(), [1]);

    let late = older("c", 2).unwrap();
    second.collect(Keep::Newest).unwrap();
    assert!(late.claim(true).is_err());
    assert!(older("d", 2).err().unwrap().to_string().contains("has no copy 2"));
    assert_eq!(world.restored(), [1]);
}

#[test]
fn without_conditional_writes_a_second_writer_is_still_noticed() {
    for index in 0.. {
        let world = World::new();
        let new = NewRemote { location: world.location(), passphrase: None, single_writer: true };
        let first = Remote::create(&world.path("a"), &new).unwrap();
        save(&first, &[1]).unwrap();
        let second = Arc::new(world.join("b"));
        let rival = Arc::clone(&second);
        let reached = at_request(&first, index, move || {
            // Either claim may fail. What counts is who can write afterwards.
            let _ = rival.claim(true);
            Fate::Works
        });
        let _ = first.claim(false);
        if !reached.load(Ordering::Relaxed) {
            assert!(index > 5);
            break;
        }
        let writers = [&first, &second].map(|store| store.claim(true).is_ok());
        assert!(writers[0] != writers[1], "{writers:?} at request {index}");
        assert_eq!(world.restored(), [1]);
    }
}

#[test]
fn a_place_that_has_only_its_config_is_gone_on_with_on_the_same_terms() {
    let world = World::new();
    let first = world.create("a", Some("right")).unwrap();
    for other in [None, Some("wrong")] {
        assert!(world.create("b", other).err().unwrap().to_string().contains("another passphrase"));
    }
    save(&world.create("b", Some("right")).unwrap(), &[1]).unwrap();
    assert!(matches!(save(&first, &[2]), Err(Error::Stale { .. })));
    assert_eq!(read(&world.try_join("c", Some("right")).unwrap(), 1).unwrap(), contents(1));
}

#[test]
fn a_store_changes_the_passphrase_of_no_remote_but_its_own() {
    let world = World::new();
    let first = world.create("a", Some("old")).unwrap();
    save(&first, &[1]).unwrap();
    flip_a_bit(&world.root().join("config"), 25);
    first.change_passphrase(&world.passphrase("new")).unwrap();
    assert_eq!(read(&world.try_join("b", Some("new")).unwrap(), 1).unwrap(), contents(1));

    fs::remove_dir_all(world.root()).unwrap();
    save(&world.create("c", Some("other")).unwrap(), &[2]).unwrap();
    assert!(first.change_passphrase(&world.passphrase("new")).is_err());
    world.try_join("d", Some("other")).unwrap();
}

#[test]
#[ignore = "needs scripts/s3-server.sh, and the AWS_* variables that it names"]
fn a_real_server_pages_listings_serves_ranges_and_keeps_writers_apart() {
    let world = World::new();
    let location: Location = format!("s3://test/a b+{}", hex::encode(random::<8>())).parse().unwrap();
    let first = Remote::create(
        &world.path("a"),
        &NewRemote { location: location.clone(), passphrase: None, single_writer: false },
    )
    .unwrap();
    for part in 0..1100_u16 {
        first
            .upload(Kind::Part, blake3::hash(&part.to_le_bytes()).as_bytes(), || Ok::<_, Error>(vec![0]))
            .unwrap();
    }
    assert!(first.audit().unwrap().is_empty());
    upload(&first, 1).unwrap();
    save(&first, &[1]).unwrap();
    assert_eq!(first.collect(Keep::Newest).unwrap().kept_states, 1);
    assert!(first.bucket().list(Kind::Part.folder()).unwrap().is_empty());

    let second = Archive::open(location, None).unwrap().link(&world.path("b"), None).unwrap();
    assert_eq!(second.read(Kind::Pack, &[1; 32], 100..200).unwrap(), contents(1)[100..200]);
    second.claim(true).unwrap();
    assert!(!first.bucket().create(&State::key(second.head().number), "late".into()).unwrap());
    assert!(matches!(save(&first, &[]), Err(Error::Stale { .. })));

    let key = second.head().keys().next().unwrap();
    second.bucket().put(&key, "short".into()).unwrap();
    assert!(matches!(second.read(Kind::Pack, &[1; 32], 100..200), Err(Error::Damaged { .. })));
    second.bucket().delete(&key).unwrap();
    assert!(matches!(read(&second, 1), Err(Error::Missing { .. })));
}
