//! The store is the folder that was opened, and only the names that we made in it are ours.

use std::fs;
use std::os::unix::fs::symlink;

use super::Fixture;
use crate::store::{Disk, Layout};
use crate::testing::noise;

#[test]
fn a_store_that_is_renamed_goes_on_and_leaves_its_old_path_alone() {
    let mut fs = Fixture::new();
    let (old, new) = (fs.layout.root().to_owned(), fs.layout.root().with_file_name("renamed"));
    fs.put("before", &noise(1, 300_000));
    fs.commit();
    fs::rename(&old, &new).unwrap();
    fs::create_dir(&old).unwrap();

    fs.put("after", &noise(2, 300_000));
    fs.delete("before");
    fs.collect();
    fs.layout.require_present().unwrap();
    fs.close().unwrap();
    assert_eq!(fs::read_dir(&old).unwrap().count(), 0);

    fs.layout = Layout::new(new);
    fs.open().unwrap();
    fs.expect("after", &noise(2, 300_000));
}

#[test]
fn a_deleted_store_is_told_from_a_new_one_at_its_path() {
    let mut fs = Fixture::new();
    fs.skips_check = true;
    fs::remove_dir_all(fs.layout.root()).unwrap();
    crate::volume::Volume::create(&Layout::new(fs.layout.root()), &Disk::default(), &Default::default())
        .unwrap();
    let message = fs.layout.require_present().unwrap_err().to_string();
    assert!(message.contains("was deleted"), "{message}");
    assert!(Disk::default().ensure_dir(&fs.layout.damaged()).is_err());
    assert!(!fs.layout.root().join("damaged").exists());
}

#[test]
fn a_message_names_the_real_path_even_after_the_store_is_closed() {
    let fs = Fixture::new();
    let layout = Layout::new(fs.layout.root());
    let error = Disk::default().create(&layout.folder().join("missing/file")).err().unwrap();
    drop(layout);
    let real = fs.layout.root().canonicalize().unwrap().join("missing/file");
    assert!(error.to_string().contains(real.to_str().unwrap()), "{error}");
}

#[test]
fn files_that_others_put_in_the_store_stay() {
    let mut fs = Fixture::new();
    fs.put("file", &noise(1, 300_000));
    fs.collect();
    let upper = format!("backup/{}", "AB".repeat(16));
    let names =
        ["notes", "backup/notes", &upper, "packs/ab", "packs/notes", "packs/open/007", "packs/open/+1"];
    let paths = names.map(|name| fs.layout.root().join(name));
    paths.iter().for_each(|path| fs::write(path, "mine").unwrap());
    fs.reopen();
    fs.delete("file");
    fs.collect();
    fs.volume.renew_backup(crate::volume::backup::Effort::Thorough).unwrap();
    fs.close().unwrap();
    assert!(fs.repair_closed(true).unwrap().is_clean());
    for path in paths {
        assert_eq!(fs::read(&path).unwrap(), b"mine", "{path:?}");
    }
}

#[test]
fn nothing_is_written_through_a_link_at_one_of_our_names() {
    for is_hard in [false, true] {
        let mut fs = Fixture::new();
        fs.put("first", &noise(1, 300_000));
        fs.commit();
        assert!(fs.volume.try_back_up(crate::volume::backup::Effort::Usual));
        fs.crash();
        let link = |from, to| if is_hard { fs::hard_link(from, to) } else { symlink(from, to) }.unwrap();
        let [other, pack] = ["other", "pack"].map(|name| fs.layout.root().with_file_name(name));
        fs::write(&other, "mine").unwrap();
        link(&other, fs.layout.backup().join("manifest.new"));
        let open_pack = fs::read_dir(fs.layout.open_packs()).unwrap().next().unwrap().unwrap().path();
        fs::rename(&open_pack, &pack).unwrap();
        link(&pack, open_pack);
        let before = fs::read(&pack).unwrap();

        fs.open().unwrap();
        fs.put("second", &noise(2, 300_000));
        fs.commit();
        assert!(fs.volume.try_back_up(crate::volume::backup::Effort::Usual));
        fs.expect("first", &noise(1, 300_000));
        assert_eq!(fs::read(&other).unwrap(), b"mine");
        assert!(fs::read(&pack).unwrap() == before);
    }
}
