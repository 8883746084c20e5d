//! The free space of a remote that is a folder. Its server may hang, and `df` must not hang with it.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Reading {
    /// As it was last found.
    free: u64,
    is_under_way: bool,
}

#[derive(Default)]
pub(super) struct Gauge {
    reading: Mutex<Reading>,
    done: Condvar,
}

impl Gauge {
    /// The last known figure, if the folder does not answer soon or is not there.
    pub fn read(self: &Arc<Self>, folder: PathBuf) -> u64 {
        let (mut reading, gauge) = (self.reading.lock(), Arc::clone(self));
        if !reading.is_under_way {
            let measure = move || {
                let found =
                    rustix::fs::statvfs(folder).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
                let reading = &mut *gauge.reading.lock();
                *reading = Reading { free: found.unwrap_or(reading.free), is_under_way: false };
                gauge.done.notify_all();
            };
            reading.is_under_way = thread::Builder::new().name("gauge".into()).spawn(measure).is_ok();
            self.done.wait_while_for(&mut reading, |reading| reading.is_under_way, PATIENCE);
        }
        reading.free
    }
}
