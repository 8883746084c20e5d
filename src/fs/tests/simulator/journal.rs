//! What the store logs in a simulation. With `ONCEFS_TRACE=1` it is printed, with every call and fault.

use std::cell::RefCell;
use std::sync::LazyLock;

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::testing::scheduler;

static IS_PRINTED: LazyLock<bool> = LazyLock::new(|| std::env::var_os("ONCEFS_TRACE").is_some());

thread_local! {
    static LINES: RefCell<Vec<(Level, String)>> = const { RefCell::new(Vec::new()) };
}

struct Journal;

impl Log for Journal {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        scheduler::is_running()
    }

    fn log(&self, record: &Record<'_>) {
        if !scheduler::is_running() {
            return;
        }
        if *IS_PRINTED {
            println!("{:12.6} {:5} {}", scheduler::elapsed().as_secs_f64(), record.level(), record.args());
        }
        if record.level() <= Level::Info {
            LINES.with_borrow_mut(|lines| lines.push((record.level(), record.args().to_string())));
        }
    }

    fn flush(&self) {}
}

pub fn begin() {
    static INSTALLED: LazyLock<()> = LazyLock::new(|| {
        log::set_logger(&Journal).expect("no other test installs a logger");
        log::set_max_level(if *IS_PRINTED { LevelFilter::Trace } else { LevelFilter::Info });
    });
    LazyLock::force(&INSTALLED);
    LINES.take();
}

/// How many lines so far tell of an error of the disk, in the system's words or in SQLite's.
pub fn failures() -> usize {
    const CAUSES: [&str; 3] = ["(os error", "disk I/O error", "disk is full"];
    LINES.with_borrow(|lines| {
        lines.iter().filter(|line| CAUSES.iter().any(|cause| line.1.contains(cause))).count()
    })
}

pub fn warnings() -> Vec<String> {
    LINES.with_borrow(|lines| {
        lines.iter().filter(|line| line.0 <= Level::Warn).map(|line| line.1.clone()).collect()
    })
}
