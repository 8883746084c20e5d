//! The kernel's side: the FUSE adapter, the life of a mount, and the channel to a running daemon.

mod adapter;
mod behind;
mod caches;
mod connection;
pub mod control;
mod daemon;
mod device;
mod evictions;
mod interrupts;
mod ioctl;
mod mappings;
mod mounts;
mod options;
mod process;
mod relay;
mod stale;
mod synchrony;
#[cfg(test)]
mod tests;
mod translate;
mod truncations;

pub use daemon::{Daemon, address_space, await_answers};
pub use device::{remount, require_device, unmount};
pub use mounts::{Mount, absolute};
pub use options::MountOptions;
