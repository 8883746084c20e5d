//! The targets of `cargo fuzz`: one for each parser of stored or received bytes.
//!
//! A fuzzer cannot guess a checksum, so each target gives its input the right ones. None may panic, whatever it gets.

use super::acl::Acl;
use super::replication;
use crate::volume::Pending;
use crate::{meta, store, wire};

type Target = fn(&[u8]);

const TARGETS: [(&str, Target); 15] = [
    ("frame", store::fuzz::frame),
    ("pack", store::fuzz::pack),
    ("parity", store::parity::fuzz::parity),
    ("extents", meta::fuzz::extents),
    ("chunks", meta::fuzz::chunks),
    ("coverage", meta::fuzz::coverage),
    ("manifest", manifest),
    ("journal", meta::fuzz::journal),
    ("page", meta::fuzz::page),
    ("log", meta::fuzz::log),
    ("state", crate::remote::fuzz::state),
    ("cipher", crate::remote::fuzz::cipher),
    ("acl", acl),
    ("link", replication::fuzz::frames),
    ("stream", replication::fuzz::stream),
];

pub fn fuzz(target: &str, input: &[u8]) {
    let (_, run) =
        TARGETS.iter().find(|(name, _)| *name == target).expect("fuzz/Cargo.toml names only these");
    run(input);
}

fn manifest(input: &[u8]) {
    meta::fuzz::manifest(input);
    let (packs, manifest) = input.split_at(input.len() / 2);
    let pending = wire::seal([packs, &wire::seal(manifest.to_vec())].concat());
    assert!(Pending::decode(&pending).is_none_or(|it| it.unsent.len() <= input.len()));
}

fn acl(input: &[u8]) {
    let Ok(mut acl) = Acl::parse(input) else { return };
    acl.grants(&meta::Inode::new(0, 0, 1), 1, |group| group < 256, 6);
    assert_eq!(acl.apply_to(libc::S_IFREG) & !0o777, libc::S_IFREG);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_target_is_listed_for_cargo_and_takes_any_input() {
        let listed = include_str!("../../fuzz/Cargo.toml");
        assert_eq!(listed.matches("target.rs").count(), TARGETS.len());
        let mut random = fastrand::Rng::with_seed(1);
        for (name, _) in TARGETS {
            assert!(listed.contains(&format!("name = \"{name}\"")), "{name}");
            for _ in 0..crate::testing::rounds(if name == "stream" { 60 } else { 300 }) {
                // Small numbers get furthest.
                let (len, most) = (random.usize(..300), [1, 4, 255][random.usize(..3)]);
                fuzz(name, &Vec::from_iter((0..len).map(|_| random.u8(..=most))));
            }
        }
    }
}
