//! `ls` and `export`, and leaving a remote.

use std::fs;

use crate::harness::*;

#[test]
#[ignore = "needs root, setfacl and setfattr"]
fn gnu_tar_restores_all_of_an_export_from_a_store_that_cannot_be_written() {
    let sandbox = Sandbox::isolated();
    sandbox.mount(&[]);
    sandbox.shell(
        r#"mkdir mnt/home && cd mnt/home; long=$(printf 'n%.0s' $(seq 200)); odd=$(printf 'a\377\n =%%b')
        mkdir -p $long/$long empty; echo text > "$long/$long/$odd"; ln "$long/$long/$odd" "$odd"; ln -s "$long/$odd" symlink
        printf start > $long/sparse; printf far | dd of=$long/sparse bs=1 seek=9000000001 status=none
        truncate -s 10G $long/sparse; truncate -s 1M hole; : > nothing; mkfifo fifo; mknod device b 259 70000
        chown 4000000000:3000000 nothing; chmod 6751 nothing; setfattr -n 'user.a=%b' -v 0x000aff "$odd"
        setfattr -n trusted.t -v 1 $long/sparse; setfacl -m u:1234:rx hole; setfacl -d -m g:77:w empty
        touch -d '1931-02-03 04:05:06.7' hole; touch -d '2300-01-01 00:00:00.000000001' "$odd"; touch -hd @-0.5 symlink"#,
    );
    sandbox.run(&["snapshot", "create", "mnt", "monday"]);
    let describe = |top: &str| {
        sandbox.shell(&format!(
            "cd {top}; find home ! -type d -printf '%p %s\\n' -o -printf '' | sort
             find home -printf '%p %y %m %U %G %n %T@ %l\\n' | sort; stat -c '%t %T' home/device
             find home -print0 | sort -z | xargs -0 getfattr -hd -m - -e hex
             cat home/a*; head -c 9 home/n*/sparse; tail -c +9000000000 home/n*/sparse | head -c 9"
        ))
    };
    let expected = describe("mnt");
    sandbox.umount();
    let program = sandbox.copy_of_program(&sandbox.program);
    sandbox.shell(&format!(
        "chmod -R a+rX store; mount --bind -o ro store store; mount --bind /dev/null /dev/fuse; mkdir out acls
         setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups {} export store .snapshots/monday/home > home.tar
         umount store /dev/fuse; tar -xpf home.tar -C acls --acls --warning=no-timestamp
         tar -xpf home.tar -C out --xattrs --xattrs-include='*' --acls --warning=no-timestamp",
        program.display()
    ));
    assert_eq!(describe("out"), expected);
    assert!(sandbox.shell("getfacl -n acls/home/hole acls/home/empty").contains("user:1234:r-x"));
    assert!(
        sandbox.shell("du -sk home.tar out | cut -f1").lines().all(|size| size.parse::<u64>().unwrap() < 200)
    );
}

#[test]
fn both_name_what_is_damaged_and_give_the_rest() {
    let sandbox = Sandbox::new();
    sandbox.run(&["init", "store", "--parity", "0"]);
    sandbox.mount(&[]);
    let bytes = noise(1, MIB);
    sandbox.shell(
        "mkdir mnt/top mnt/top/many; cd mnt/top; echo fine > 'fi\tne'; seq -f many/%0100g 300 | xargs touch",
    );
    sandbox.write("top/hit", &bytes);
    let line = sandbox.run(&["ls", "mnt", "top/hit"]);
    assert!(line.starts_with("-rw-") && line.contains(" 1048576 20") && line.ends_with("Z hit\n"), "{line}");
    // Names lie in an order that each store makes up. Those in the middle share no page with the folders above.
    let middle = sandbox.shell("ls -U mnt/top/many | sed -n 150,151p");
    sandbox.umount();
    let listed = sandbox.json(&["ls", "store", "top"]);
    assert_eq!([&listed[0]["path"], &listed[2]["type"]], [r"fi\x09ne", "directory"]);
    sandbox.refuses(&["export", "store", "top/missing"], 1, "cannot find");

    let find = |stored: &[u8], mark: &[u8]| stored.windows(mark.len()).position(|it| it == mark);
    for pack in sandbox.shell("find store/packs -type f").lines() {
        let mut stored = fs::read(sandbox.outside(pack)).unwrap();
        find(&stored, &bytes[500_000..][..20]).inspect(|at| stored[*at] ^= 1);
        fs::write(sandbox.outside(pack), stored).unwrap();
    }
    const LEAF: u8 = 10;
    let mut database = fs::read(sandbox.store.join("meta.db")).unwrap();
    for page in database.chunks_mut(4096).filter(|page| page[0] == LEAF && find(page, b"fi\tne").is_none()) {
        middle.lines().find_map(|name| find(page, name.as_bytes())).inspect(|at| page[*at] ^= 1);
    }
    fs::write(sandbox.store.join("meta.db"), database).unwrap();
    fs::remove_dir_all(sandbox.store.join("backup")).unwrap();
    fail(&mut sandbox.session("oncefs ls -R store top > list"), 1, "many: ");
    let output = sandbox.session("oncefs export store top > top.tar").output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && said.contains("top/hit: ") && said.contains("top/many: "),
        "{said}"
    );
    assert_eq!(sandbox.shell("tar -xf top.tar; cat top/fi*"), "fine\n");
    let (found, names) =
        (fs::read(sandbox.outside("top/hit")).unwrap(), list(sandbox.outside("top/many")).len());
    assert!(found.len() == MIB && found.iter().zip(&bytes).filter(|(a, b)| a != b).count() <= 8192);
    assert!((220..300).contains(&names) && sandbox.shell("cat list").lines().count() == names + 3, "{names}");
}

/// Its store is a restored one, which has no pack of its own.
fn with_remote() -> (Sandbox, impl Fn(&str) -> String) {
    let sandbox = Sandbox::new();
    let here = sandbox.outside("").display().to_string();
    let url = move |name: &str| format!("file://{here}{name}");
    sandbox.run(&["init", "store", "--remote", &url("usb")]);
    for (seed, name) in [(1, "read"), (2, "unread")] {
        sandbox.mount(&[]);
        sandbox.write(name, noise(seed, 6 * MIB));
        sandbox.umount();
    }
    fs::remove_dir_all(&sandbox.store).unwrap();
    sandbox.run(&["restore", &url("usb"), "store"]);
    (sandbox, url)
}

#[test]
fn a_store_follows_its_remote_and_then_leaves_it() {
    let (sandbox, url) = with_remote();
    sandbox.refuses(&["remote", "move", "store", &url("nothing")], 1, "nothing was changed");
    sandbox.shell("cp -a usb half && rm half/packs/* && mv usb nas");
    sandbox.refuses(&["remote", "move", "store", &url("half")], 1, "lacks 2");
    sandbox.run(&["remote", "move", "store", &url("nas")]);
    sandbox.mount(&[]);
    let free = |path| rustix::fs::statvfs(path).map(|it| it.f_bavail * it.f_frsize).unwrap();
    assert!(free(&sandbox.point).abs_diff(free(&sandbox.store)) < 1 << 30);
    sandbox.refuses(&["remote", "remove", "store"], 1, "unmount it first");
    sandbox.umount();
    sandbox.run(&["remote", "remove", "store"]);
    sandbox.refuses(&["remote", "remove", "store"], 1, "has no remote");
    sandbox.shell("rm -r nas");
    sandbox.run(&["check", "--data", "store"]);
    sandbox.run(&["remote", "add", "store", &url("new")]);
    sandbox.mount(&[]);
    sandbox.assert_holds("unread", noise(2, 6 * MIB));
}

#[test]
fn a_dead_remote_is_left_only_by_force_if_a_file_needs_it() {
    let (sandbox, _) = with_remote();
    sandbox.mount(&["-o", "ro"]);
    sandbox.assert_holds("read", noise(1, 6 * MIB));
    sandbox.umount();
    sandbox.shell("rm -r usb");
    fail(&mut sandbox.session("oncefs export store / > all.tar"), 1, "./unread: ");
    assert_same(&sandbox.script("tar -xOf all.tar ./read").output().unwrap().stdout, &noise(1, 6 * MIB));
    let refused = sandbox.oncefs(&["remote", "remove", "store"]).output().unwrap();
    assert_eq!((refused.status.code(), &refused.stdout[..]), (Some(1), &b"would be lost: /unread\n"[..]));
    assert!(sandbox.run(&["remote", "remove", "store", "--force"]).starts_with("lost: /unread\n"));
    sandbox.refuses(&["check", "--data", "--repair", "store"], 1, "some files are damaged");
    sandbox.mount(&[]);
    sandbox.assert_holds("read", noise(1, 6 * MIB));
    assert_errno(fs::read(sandbox.path("unread")), libc::EIO);
}
