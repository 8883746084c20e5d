//! Printing results and progress.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Instant;

use serde::Serialize;

use crate::error::{IoContext, Result};
use crate::progress::Stage;

/// Prints a line or several. A reader who has seen enough and closed the pipe is no error.
pub fn print(text: &str) -> Result<()> {
    print_while_read(text).map(drop)
}

/// False once the reader has closed the pipe.
pub fn print_while_read(text: &str) -> Result<bool> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true).at("write to", Path::new("standard output")),
    }
}

/// Tells the user something beside the command's result, in place of any line of progress.
pub fn notice(text: &str) {
    let erase = if terminal_size(io::stderr()).is_some() { "\r\x1b[K" } else { "" };
    let _ = writeln!(io::stderr(), "{erase}oncefs: {text}");
}

/// Prints `value` as JSON, or as `text` puts it.
pub fn report<T: Serialize>(value: &T, json: bool, text: impl FnOnce(&T) -> String) -> Result<()> {
    print(&if json {
        serde_json::to_string_pretty(value).at("write to", Path::new("standard output"))?
    } else {
        text(value)
    })
}

/// `1,234,567`.
pub fn grouped(number: u64) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        format!("{},{:03}", grouped(number / 1000), number % 1000)
    }
}

/// `1 file`, `1,024 files`.
pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{} {}", grouped(count), if count == 1 { one } else { many })
}

/// `compacting packs: 40%`.
pub fn describe(stage: &Stage) -> String {
    match (u128::from(stage.done) * 100).checked_div(stage.total.into()) {
        Some(percent) => format!("{}: {}%", stage.name, percent.min(100)),
        None => stage.name.clone(),
    }
}

/// The columns and rows of a terminal that can redraw what it shows. `None` for a pipe or a file.
pub fn terminal_size(stream: impl AsFd) -> Option<(usize, usize)> {
    let can_redraw = stream.as_fd().is_terminal() && std::env::var_os("TERM").is_none_or(|it| it != "dumb");
    let size = rustix::termios::tcgetwinsize(stream).ok().filter(|size| size.ws_col > 0 && size.ws_row > 0);
    can_redraw.then(|| size.map_or((80, 24), |size| (size.ws_col.into(), size.ws_row.into())))
}

/// One line of progress on a terminal, gone again when this is dropped. In a pipe it shows nothing.
pub struct ProgressLine {
    began: Instant,
    shown: String,
}

impl Default for ProgressLine {
    fn default() -> Self {
        Self { began: Instant::now(), shown: String::new() }
    }
}

impl ProgressLine {
    pub fn show(&mut self, stage: &Stage) {
        if let Some((columns, _)) = terminal_size(io::stderr())
            && !stage.name.is_empty()
        {
            let seconds = self.began.elapsed().as_secs();
            let line = format!("[{}:{:02}] {}", seconds / 60, seconds % 60, describe(stage));
            // A line that wrapped could not be erased.
            self.replace(line.chars().take(columns - 1).collect());
        }
    }

    /// Makes way for a message; the next `show` brings the line back.
    pub fn clear(&mut self) {
        self.replace(String::new());
    }

    fn replace(&mut self, line: String) {
        if line != self.shown {
            let _ = io::stderr().write_all(format!("\r{line}\x1b[K").as_bytes());
            self.shown = line;
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        self.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thousands_are_grouped() {
        assert_eq!([0, 999, 1000, 12_003_040].map(grouped), ["0", "999", "1,000", "12,003,040"]);
    }

    #[test]
    fn a_stage_is_at_100_percent_only_once_it_is_done() {
        let stage = |done, total| describe(&Stage { name: "work".into(), done, total });
        assert_eq!([stage(5, 0), stage(999, 1000), stage(u64::MAX, 1)], ["work", "work: 99%", "work: 100%"]);
    }
}
