//! `analyze`, and the chunkers that it compares.

use std::fs;

use serde_json::Value;

use crate::harness::{MIB, Sandbox, noise};

/// A sandbox with a folder `data` that holds the same mebibyte twice.
fn with_twins() -> Sandbox {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.outside("data")).unwrap();
    for name in ["data/a", "data/b"] {
        fs::write(sandbox.outside(name), noise(1, MIB)).unwrap();
    }
    sandbox
}

#[test]
fn each_chunker_gets_an_object_whose_spec_makes_a_store() {
    let sandbox = with_twins();
    let json =
        sandbox.run(&["analyze", "data", "--json", "--chunker", "all", "--chunker", "fastcdc:avg=256"]);
    let reports: Vec<Value> = serde_json::from_str(&json).unwrap();
    assert_eq!(reports.len(), 11);
    for (number, report) in reports.iter().enumerate() {
        let figure = |name: &str| report[name].as_u64().unwrap() as usize;
        assert_eq!([figure("bytes"), figure("duplicate_bytes")], [2 * MIB, MIB], "{report}");
        assert_eq!(figure("mean_chunk_bytes"), 2 * MIB / figure("chunks"), "{report}");
        assert!(figure("forced_cuts") <= figure("chunks"), "{report}");
        sandbox.run(&["init", &format!("store{number}"), "--chunker", report["chunker"].as_str().unwrap()]);
    }
}

#[test]
fn one_chunker_is_shown_in_full_and_several_side_by_side() {
    let sandbox = with_twins();
    let one = sandbox.run(&["analyze", "data", "--chunker", "fixed"]);
    for text in ["deduplication saves 1.00 MiB (50.0%)", "256 chunks of 8.00 KiB", "up to   8 KiB 100.0% █"]
    {
        assert!(one.contains(text), "no {text:?} in {one}");
    }
    let several = sandbox.run(&["analyze", "data", "--chunker", "rabin", "--chunker", "fixed:size=4k"]);
    let rows: Vec<_> = several.lines().filter(|line| line.contains(" 50.0% ")).collect();
    assert!(
        matches!(rows[..], [a, b] if a.starts_with("rabin ") && b.starts_with("fixed:size=4k ")),
        "{several}"
    );
}

#[test]
fn a_path_that_is_left_out_is_named_and_fails_the_command() {
    let sandbox = with_twins();
    let output = sandbox.oncefs(&["analyze", "missing", "data"]).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(
        stdout.contains("2.00 MiB  in 2 files") && stderr.contains("cannot read missing"),
        "{stdout}{stderr}"
    );
    assert_eq!(output.status.code(), Some(1));

    sandbox.shell("ln -s data link");
    sandbox.refuses(&["analyze", "link"], 1, "name its target");
    sandbox.refuses(&["analyze", "data", "--chunker", "rabin:avg=12k"], 2, "use 8k or 16k");
}
