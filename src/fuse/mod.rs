//! The kernel's side: the FUSE adapter, the life of a mount, and the channel to a running daemon.

mod adapter;
pub mod control;
mod daemon;
mod device;
mod mounts;
mod options;
mod relay;
mod translate;
mod writeback;

pub use daemon::{Daemon, await_answers};
pub use device::{require_device, unmount};
pub use mounts::{Mount, absolute};
pub use options::MountOptions;
pub use writeback::flush_kernel_cache;
