//! The `oncefs` command and its mounts, used from outside as a user would.
//!
//! Tests that need root or other programs are ignored: `cargo test --test mounted -- --ignored`.

mod harness;

mod analyze;
mod attributes;
mod commands;
mod completion;
mod contents;
mod crowds;
mod damage;
mod datasets;
mod endings;
mod flags;
mod formats;
mod fstab;
mod handles;
mod history;
mod manners;
mod mappings;
mod moves;
mod names;
mod overlay;
mod owners;
mod privileges;
mod prune;
mod races;
mod recipes;
mod refusals;
mod remote;
mod replication;
mod reports;
mod rescue;
mod rsync;
mod snapshots;
mod space;
mod synchrony;
mod users;
mod waiting;
mod writers;
