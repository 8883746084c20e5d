//! Root in a store that is another user's.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::Signal;

use crate::harness::*;

fn as_root(mut command: Command) -> Command {
    command.uid(0).gid(0);
    command
}

#[test]
#[ignore = "needs root"]
fn root_mounts_a_users_store_and_leaves_all_of_it_to_the_user() {
    let sandbox = Sandbox::of_ordinary_user();
    sandbox.shell("mkdir store");
    succeed(&mut as_root(sandbox.script("chgrp 0 store && mkdir -m 700 mnt")));
    succeed(&mut as_root(sandbox.oncefs(&["mount", "store", "mnt"])));
    sandbox.write("file", noise(1, MIB));
    succeed(&mut as_root(sandbox.oncefs(&["gc", "mnt"])));
    sandbox.signal(Signal::TERM);
    eventually("the mount is gone", || !sandbox.is_mounted());
    sandbox.run(&["check", "--data", "store"]);
    assert_eq!(sandbox.shell("find store -mindepth 1 ! -user nobody -o -mindepth 1 -group 0"), "");
}

#[test]
#[ignore = "needs root"]
fn no_link_leads_root_where_the_owner_cannot_go() {
    let sandbox = Sandbox::of_ordinary_user();
    sandbox.run(&["init", "store"]);
    // Open to root's group, which must not count either.
    succeed(&mut as_root(
        sandbox.script("mkdir -m 770 closed && echo precious | tee closed/7 closed/manifest"),
    ));
    for folder in ["backup", "packs/open"] {
        sandbox
            .shell(&format!("cp -a store copy && rm -rf copy/{folder} && ln -s $PWD/closed copy/{folder}"));
        as_root(sandbox.oncefs(&["gc", "copy"])).output().unwrap();
        assert_eq!(succeed(&mut as_root(sandbox.script("cat closed/*"))), "precious\nprecious\n");
        sandbox.shell("rm -r copy");
    }
}

#[test]
#[ignore = "needs root"]
fn no_remote_leads_root_where_the_owner_cannot_go() {
    let sandbox = Sandbox::of_ordinary_user();
    let url = format!("file://{}", sandbox.outside("closed/remote").display());
    sandbox.shell("mkdir closed");
    sandbox.run(&["init", "store", "--remote", &url]);
    succeed(&mut as_root(sandbox.script("chown 0:0 closed && chmod 700 closed")));
    let listing = || succeed(&mut as_root(sandbox.script("find closed | sort")));
    let before = listing();
    fail(&mut as_root(sandbox.oncefs(&["snapshot", "create", "store", "one"])), 1, "Permission denied");
    assert_eq!(listing(), before);
}

#[test]
#[ignore = "needs root"]
fn files_of_roots_in_a_users_store_are_named_with_the_remedy() {
    let sandbox = Sandbox::of_ordinary_user();
    sandbox.run(&["init", "store"]);
    succeed(&mut as_root(sandbox.script("chown 0 store/meta.db")));
    fail(&mut as_root(sandbox.oncefs(&["gc", "store"])), 1, "store/meta.db is root's");
    sandbox.refuses(&["gc", "store"], 1, "chown -R");
}
