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
