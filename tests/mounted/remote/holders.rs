//! Unmounting while something else holds the filesystem, so that its daemon stays.

use super::server::Fate;
use super::*;
use crate::harness::{MIB, noise};

/// The filesystem shows at `view` too.
fn held(options: &str, prepare: impl FnOnce(&Cloud)) -> Cloud {
    let cloud = Cloud { sandbox: Sandbox::isolated(), server: Server::start() };
    cloud.run(&format!("init store --remote {URL}"));
    prepare(&cloud);
    cloud.run(&format!("mount store mnt -o {options}"));
    cloud.shell("mkdir view && mount --bind mnt view");
    cloud
}

#[test]
#[ignore = "needs root"]
fn when_umount_succeeds_the_remote_has_everything() {
    let cloud = held("rw", |_| {});
    cloud.write("file", noise(1, 3 * MIB));
    cloud.run("umount mnt");
    cloud.run(&format!("restore {URL} copy"));
    cloud.run("mount copy mnt -o ro");
    cloud.assert_holds("file", noise(1, 3 * MIB));
    cloud.run("umount mnt");
    cloud.run("umount view");
}

#[test]
#[ignore = "needs root"]
fn umount_fails_if_the_remote_cannot_have_everything() {
    let cloud = held("rw", |_| {});
    cloud.server.on_request(|_| Fate::Refused(403, "AccessDenied"));
    cloud.write("file", "text");
    cloud.refuses(
        "umount mnt",
        "is unmounted now, but what is safe on the local disk is not all on the remote",
    );
    cloud.server.on_request(|_| Fate::Works);
    cloud.run("umount view");
}

#[test]
#[ignore = "needs root"]
fn umount_makes_no_writer_of_a_store_that_has_only_read() {
    for options in ["ro", "rw"] {
        let cloud = held(options, |cloud| {
            fs::remove_dir_all(&cloud.store).unwrap();
            cloud.run(&format!("restore {URL} store"));
        });
        cloud.server.requests();
        cloud.run("umount mnt");
        assert_eq!(cloud.traffic(Call::Put, ""), (0, 0), "{options}");
        cloud.run("umount view");
    }
}

#[test]
fn a_mount_has_its_socket_while_the_last_of_its_number_is_still_ending() {
    let cloud = Cloud { sandbox: Sandbox::undisturbed(), server: Server::start() };
    cloud.run(&format!("init store --remote {URL}"));
    cloud.run("mount store mnt");
    let (ending, name) = (cloud.daemon(), format!("@oncefs/{}/", cloud.shell("mountpoint -d mnt").trim()));
    let sockets =
        || fs::read_to_string("/proc/net/unix").unwrap().lines().filter(|it| it.contains(&name)).count();
    assert!(sockets() > 0);
    cloud.server.limit(Some(20_000));
    cloud.write("file", crate::harness::noise(1, 2 << 20));
    cloud.shell("fusermount3 -u mnt && mv store old");
    crate::harness::eventually("its name is free", || sockets() == 0);

    // Another store at the same path gives the same name. Once that has moved too, only the name leads to its daemon.
    cloud.run("mount store mnt");
    cloud.shell("mv store new");
    cloud.run("snapshot create mnt reached");
    assert!(rustix::process::test_kill_process(ending).is_ok());
    cloud.server.limit(None);
    cloud.umount();
    cloud.shell("flock old true");
}
