//! The kernel's side: the FUSE adapter, the life of a mount, and the channel to a running daemon.

mod adapter;
pub mod control;
mod daemon;
mod device;
mod ioctl;
mod mappings;
mod mounts;
mod options;
mod process;
mod relay;
mod translate;
mod truncations;

pub use daemon::{Daemon, await_answers};
pub use device::{require_device, unmount};
pub use mounts::{Mount, absolute};
pub use options::MountOptions;
