//! Printing results and progress.

use std::io::{self, IsTerminal, Write};
use std::path::Path;

use serde::Serialize;

use crate::error::{IoContext, Result};
use crate::progress::Stage;

/// Prints a line or several. A reader who has seen enough and closed the pipe is no error.
pub fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.at("write to", Path::new("standard output")),
    }
}

/// Prints `value` as JSON, or as `text` puts it.
pub fn report<T: Serialize>(value: &T, json: bool, text: impl FnOnce(&T) -> String) -> Result<()> {
    print(&if json {
        serde_json::to_string_pretty(value).at("write to", Path::new("standard output"))?
    } else {
        text(value)
    })
}

/// One line of progress on a terminal, gone again when this is dropped. In a pipe it shows nothing.
#[derive(Default)]
pub struct ProgressLine {
    shown: bool,
}

impl ProgressLine {
    pub fn show(&mut self, stage: &Stage) {
        if io::stderr().is_terminal() && !stage.name.is_empty() {
            let percent = (stage.done as f64 * 100.0 / stage.total as f64).min(100.0);
            let share = if stage.total > 0 { format!(" {percent:.0}%") } else { String::new() };
            self.shown = write!(io::stderr(), "\r\x1b[K{}…{share}", stage.name).is_ok();
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if self.shown {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}
