//! The recipes of the manual, run as they are written.

use crate::harness::*;

const PAGE: &str = include_str!("../../docs/recipes.md");

#[test]
#[ignore = "needs root and gocryptfs"]
fn a_store_is_encrypted_at_rest() {
    let sandbox = Sandbox::isolated();
    let [set_up, lock, unlock] = &recipe(&sandbox, PAGE, "Encryption at rest")[..] else {
        panic!("the recipe has other steps")
    };
    // It stands in for the user's typing, and has the vault unmounted if the test fails.
    let run = |password: &str, script: &str| {
        let typist = format!("gocryptfs() {{ echo {password} | command gocryptfs -idle 2m \"$@\"; }}");
        let mut session = sandbox.session(&format!("set +e; {typist}\n{}", script.replace("~/files", "mnt")));
        session.env("HOME", sandbox.outside("")).stdout(std::process::Stdio::null());
        session
    };
    sandbox.shell("ln -s vault.open/store store");
    assert!(run("right", set_up).status().unwrap().success());
    let bytes = noise(1, MIB);
    sandbox.write("noise", &bytes);
    sandbox.write("telling", "telling");
    succeed(&mut run("", lock));
    fail(&mut sandbox.script("grep -r telling vault"), 1, "");

    fail(&mut run("wrong", unlock), 1, "no store");
    assert!(run("right", unlock).status().unwrap().success());
    sandbox.assert_holds("noise", &bytes);
    succeed(&mut run("", lock));
    sandbox.shell("rm store");
}

#[test]
fn a_store_moves_to_a_larger_disk() {
    let (sandbox, bytes) = (Sandbox::new(), noise(1, 20 * MIB));
    sandbox.shell("mkdir big && ln -s big/store store");
    sandbox.run(&["init", "small", "--size", "16m"]);
    sandbox.run(&["mount", "small", "mnt"]);
    sandbox.write("old", &bytes[..MIB]);
    let steps = recipe(&sandbox, PAGE, "Moving a store").concat();
    succeed(&mut sandbox.session(&steps.replace("/srv/store", "small").replace("/mnt/big", "big")));
    sandbox.shell("rm -r small");
    sandbox.write("new", &bytes);
    sandbox.assert_holds("old", &bytes[..MIB]);
}
