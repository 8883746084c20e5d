//! Printing results and notices.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::Serialize;

use crate::error::{IoContext, Result};
use crate::opaque::Opaque;
use crate::progress::Stage;
use crate::size::human;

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
    // There is nowhere else to say it.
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

/// From seconds since 1970.
pub fn time_of(seconds: i64) -> SystemTime {
    /// The end of the year 9999, beyond which there is no such date to print.
    const LAST: i64 = 253_402_300_799;
    UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, LAST) as u64)
}

/// `2026-01-31T12:00:00Z`.
pub fn timestamp(seconds: i64) -> String {
    humantime::format_rfc3339_seconds(time_of(seconds)).to_string()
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

/// A paragraph, if there are any.
pub fn opaque_kinds(kinds: &[Opaque]) -> Option<String> {
    let lines =
        kinds.iter().map(|it| format!("\n{:>11}  {}: {}", human(it.stored_bytes), it.kind, it.advice));
    let heading = "some files are compressed or encrypted already, so their versions share next to nothing:";
    (!kinds.is_empty()).then(|| heading.to_owned() + &lines.collect::<String>())
}

/// For a database whose copy is not current, and why.
pub fn copy_warning(cause: &str) -> String {
    format!(
        "the second copy of the database is not current, so damage to the first could lose changes: {cause}. A mount \
         renews it as soon as it can"
    )
}

pub fn warn_of_copy(failure: Option<&str>) {
    failure.inspect(|cause| notice(&copy_warning(cause)));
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
        let stage = |done, total| describe(&Stage { name: "work".into(), done, total, in_bytes: false });
        assert_eq!([stage(5, 0), stage(999, 1000), stage(u64::MAX, 1)], ["work", "work: 99%", "work: 100%"]);
    }
}
