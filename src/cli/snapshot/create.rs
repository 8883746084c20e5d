use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use chrono::{DateTime, Local, NaiveDate, NaiveTime, TimeDelta, Utc};
use clap::Args;

use super::series::Series;
use crate::cli::output;
use crate::error::Result;
use crate::escape;
use crate::fs::{SnapshotRef, name_from_time};
use crate::fuse::control::Request;

/// Take a snapshot of everything written so far
#[derive(Args)]
pub struct Create {
    /// A mount point, a dataset, or a store
    dir: PathBuf,
    /// What to call it [default: auto-YYYY-MM-DD-HHMMSS in UTC, which is printed]
    name: Option<OsString>,
    /// The time to give it: 2025-03-01T12:00:00Z, or a date for the start of that day in local time
    #[arg(long, value_parser = time)]
    time: Option<DateTime<Utc>>,
}

impl Create {
    pub fn run(self) -> Result<()> {
        let series = Series::of(&self.dir)?;
        let create = |name| {
            series.target.await_unmapped_pages()?;
            series.ask(match self.time {
                Some(time) => Request::CreateSnapshotAt { name, time: time.timestamp() },
                None => Request::CreateSnapshot { name },
            })
        };
        match self.name {
            Some(name) => create(name.into_vec()),
            None => {
                let taken: Vec<SnapshotRef> = series.ask(Request::ListSnapshotRefs)?;
                let taken = Vec::from_iter(taken.into_iter().map(|it| it.name));
                let name = name_from_time("auto", self.time.unwrap_or_else(Utc::now).timestamp(), &taken);
                create(name.clone()).and_then(|()| output::print(&escape::name(&name)))
            }
        }
    }
}

fn time(text: &str) -> Result<DateTime<Utc>, &'static str> {
    let text = text.trim();
    let start_of_day = || {
        let midnight = text.parse::<NaiveDate>().ok()?.and_time(NaiveTime::MIN);
        // Where summer time starts at midnight, the day starts at one.
        let local = |hours| (midnight + TimeDelta::hours(hours)).and_local_timezone(Local).earliest();
        local(0).or_else(|| local(1)).map(|time| time.to_utc())
    };
    let time = DateTime::parse_from_rfc3339(text).ok().map(|time| time.to_utc()).or_else(start_of_day);
    let is_printable = |time: &DateTime<Utc>| {
        DateTime::<Utc>::from(output::time_of(time.timestamp())).timestamp() == time.timestamp()
    };
    time.filter(is_printable)
        .ok_or("write a time like 2025-03-01T12:00:00Z or a date like 2025-03-01, from 1970 on")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_needs_its_zone_and_a_date_needs_none() {
        for text in ["2025-03-01T12:00:00Z", "2025-03-01 13:00:00+01:00", "2025-03-01t12:00:00.5z\r"] {
            assert_eq!(time(text).unwrap().timestamp(), 1_740_830_400, "{text}");
        }
        assert_eq!(time("2025-03-01").unwrap().with_timezone(&Local).to_string()[..16], *"2025-03-01 00:00");
        for text in ["", "2025-03-01T12:00:00", "2025-02-30", "1969-06-01", "+12025-03-01", "01/03/2025"] {
            assert!(time(text).is_err(), "{text}");
        }
    }
}
