//! Adding a remote, its passphrase, and restoring from it.

use std::path::Path;
use std::time::SystemTime;

use super::server::{Call, Fate};
use super::*;
use crate::harness::{MIB, eventually, list, noise};

#[test]
fn a_store_gets_a_remote_and_then_another_passphrase() {
    let (cloud, bytes) = (Cloud::new(), noise(1, MIB));
    for (name, text) in [("old", &b"old"[..]), ("new", "caf\u{e9}".as_bytes()), ("windows", b"caf\xe9")] {
        fs::write(cloud.outside(name), text).unwrap();
    }
    let add = format!("remote add store {URL} --passphrase-file old");
    cloud.run("mount store mnt");
    cloud.write("file", &bytes);
    cloud.refuses(&add, "unmount it first");
    cloud.refuses("remote passphrase store --passphrase-file new", "has no remote");
    cloud.umount();
    cloud.run(&add);
    cloud.refuses(&add, "has a remote already");
    cloud.refuses(&format!("restore {URL} second --passphrase-file old"), "no copy of a database yet");

    cloud.run("mount store mnt");
    eventually("the pack is uploaded", || cloud.stat("remote.pending_bytes") == 0);
    eventually("the first copy is there", || cloud.stat("remote.copied_at") > 0);
    cloud.server.requests();
    cloud.run("remote passphrase store --passphrase-file new");
    assert!(cloud.server.requests().iter().all(|it| it.call != Call::Put || it.key == "p/config"));
    cloud.umount();
    cloud.refuses(&format!("restore {URL} second --passphrase-file old"), "does not open");
    cloud.refuses(&format!("restore {URL} second --passphrase-file windows"), "is not UTF-8");
    cloud.start_over("--passphrase-file new", "ro");
    cloud.assert_holds("file", &bytes);
}

#[test]
fn to_try_out_a_backup_changes_nothing() {
    let bytes = noise(1, MIB);
    let cloud = Cloud::holding("file", &bytes);
    fs::rename(&cloud.store, cloud.outside("real")).unwrap();
    cloud.server.requests();
    cloud.run(&format!("restore {URL} store"));
    cloud.run("mount store mnt");
    cloud.shell("ls -lR mnt && du mnt && cat mnt/file >/dev/null && sync mnt/file");
    cloud.assert_holds("file", &bytes);
    cloud.run("check --data mnt");
    cloud.umount();
    assert!(cloud.server.requests().iter().all(|it| [Call::Get, Call::List].contains(&it.call)));
    cloud.run("gc real");
}

#[test]
fn an_older_copy_is_offered_if_the_newest_is_damaged() {
    let cloud = Cloud::holding("first", b"1");
    let older = cloud.server.keys("states");
    cloud.run("mount store mnt");
    cloud.write("second", "2");
    cloud.umount();
    // The mount may have sent one before its last.
    for newer in cloud.server.keys("states").iter().filter(|key| !older.contains(key)) {
        cloud.server.state.objects.lock().get_mut(newer).unwrap().0[50] ^= 1;
    }

    let listed = cloud.run(&format!("restore {URL} --list"));
    let rows: Vec<Vec<&str>> = listed.lines().skip(1).map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(rows.last().unwrap()[1], "damaged", "{listed}");
    let flag = format!("--copy {}", rows.iter().rfind(|row| row[1] != "damaged").unwrap()[0]);
    cloud.refuses(&format!("restore {URL} other"), &flag);
    cloud.refuses(&format!("restore {URL} other --copy 99"), "has no copy 99");

    cloud.start_over(&flag, "ro");
    assert_eq!(list(&cloud.point), ["first"]);
    cloud.umount();
    cloud.refuses("mount store mnt", "older copy");
    cloud.run("mount store mnt -o take_over");
    cloud.write("third", "3");
    cloud.umount();
    cloud.start_over("", "rw");
    assert_eq!(list(&cloud.point), ["first", "third"]);
    cloud.run("check --data mnt");
}

#[test]
fn a_restore_that_was_cut_short_goes_on() {
    let cloud = Cloud::mounted();
    for seed in 0..200 {
        let file = cloud.open(seed.to_string());
        rustix::fs::fsetxattr(file, "user.a", &noise(seed, 50_000), rustix::fs::XattrFlags::empty()).unwrap();
    }
    cloud.run("gc mnt");
    cloud.umount();
    fs::remove_dir_all(&cloud.store).unwrap();
    let (parts, mut allowed) = (cloud.server.keys("parts").len(), 0..6);
    cloud.server.on_request(move |request| {
        match request.is(Call::Get, "parts") && allowed.next().is_none() {
            true => Fate::Refused(403, "AccessDenied"),
            false => Fate::Works,
        }
    });
    cloud.refuses(&format!("restore {URL} store"), "the same command goes on");
    cloud.refuses("mount store mnt", "was cut short");

    cloud.server.on_request(|_| Fate::Works);
    cloud.server.requests();
    cloud.run(&format!("restore {URL} store"));
    assert_eq!(cloud.traffic(Call::Get, "parts").0, parts - 6);
    cloud.run("check --data store");
}

#[test]
fn a_remote_of_format_1_stays_so_until_it_is_written_to() {
    let (cloud, fixtures) = (Cloud::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"));
    let remote = fixtures.join("format-1/remote");
    for file in walkdir::WalkDir::new(&remote).into_iter().flatten().filter(|it| it.file_type().is_file()) {
        let key = format!("p/{}", file.path().strip_prefix(&remote).unwrap().display());
        cloud.server.state.objects.lock().insert(key, (fs::read(file.path()).unwrap(), SystemTime::now()));
    }
    fs::copy(fixtures.join("format-1/passphrase"), cloud.outside("passphrase")).unwrap();
    let verify = || {
        cloud.shell(&format!(
            "cd mnt && '{0}/describe.sh' | diff -a - '{0}/format-1/remote.txt'",
            fixtures.display()
        ))
    };
    let has_format = |format: u32| {
        cloud.server.state.objects.lock()["p/config"]
            .0
            .starts_with(format!("{{\"format\":{format},").as_bytes())
    };

    fs::create_dir(&cloud.store).unwrap();
    for options in ["ro", "rw"] {
        cloud.start_over("--passphrase-file passphrase", options);
        verify();
        cloud.umount();
        assert!(has_format(1));
    }
    cloud.start_over("--passphrase-file passphrase", "take_over");
    cloud.umount();
    assert!(has_format(3));
    cloud.start_over("--passphrase-file passphrase", "ro");
    verify();
    cloud.run("check --data mnt");
}
