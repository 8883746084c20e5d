//! `stats --watch`: a look at the figures now and then, shown on a screen or as lines.

use std::collections::VecDeque;
use std::io;
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use super::dashboard::Dashboard;
use super::figures::{Rates, Sample, percent, written};
use super::screen::{self, Event, Screen};
use crate::cli::output;
use crate::cli::target::Target;
use crate::error::{IoContext, Result};
use crate::escape;
use crate::fs::{Activity, Stats};
use crate::fuse::control::Request;
use crate::size::human;

/// Shares are of at least this long, since small files reach the pipeline only with each commit.
const SHARE_SPAN: Duration = Duration::from_secs(5);

/// Takes samples for ever, through unmounts and new mounts.
struct Sampler {
    target: Target,
    interval: Duration,
    last: Stats,
    taken: Instant,
    /// The latest looks at this mount, oldest first.
    recent: VecDeque<(Instant, Activity)>,
}

impl Sampler {
    fn next(&mut self) -> Sample {
        thread::sleep(self.interval.saturating_sub(self.taken.elapsed()));
        self.target.follow_store();
        // Without a daemon the store is opened only once, so that we keep no mount or repair out of it.
        let fresh = match self.target.ask_daemon(&Request::Stats) {
            Ok(None) if self.last.mount.is_some() => self.target.ask(&Request::Stats).ok(),
            Ok(stats) => stats,
            // It is being unmounted, or has just died.
            Err(_) => Some(self.last.clone()),
        };
        self.record(fresh.unwrap_or_else(|| Stats { mount: None, ..self.last.clone() }))
    }

    fn record(&mut self, stats: Stats) -> Sample {
        (self.last, self.taken) = (stats.clone(), Instant::now());
        let Some(mount) = &stats.mount else {
            self.recent.clear();
            return Sample { stats, rates: None };
        };
        while self.recent.get(1).is_some_and(|(time, _)| self.taken - *time >= SHARE_SPAN) {
            self.recent.pop_front();
        }
        let since = |(time, before): &(Instant, Activity)| Rates::between(before, mount, self.taken - *time);
        let spans = self.recent.back().map(since).zip(self.recent.front().map(since));
        let rates = spans.map(|(short, long)| Rates { write: short.write, read: short.read, ..long });
        self.recent.push_back((self.taken, mount.clone()));
        Sample { stats, rates }
    }
}

pub fn run(target: Target, interval: Duration, json: bool) -> Result<()> {
    let stats = target.ask(&Request::Stats)?;
    let mut sampler =
        Sampler { target, interval, last: Stats::default(), taken: Instant::now(), recent: VecDeque::new() };
    let first = sampler.record(stats);
    if json {
        print_lines(first, sampler, |sample| serde_json::json!(sample.stats).to_string())
    } else if output::terminal_size(io::stdout()).is_none() {
        output::print(&line("TIME", HEADINGS.map(String::from)))?;
        print_lines(first, sampler, table_row)
    } else {
        show_dashboard(first, sampler).at("draw on", Path::new("the terminal"))
    }
}

fn print_lines(mut sample: Sample, mut sampler: Sampler, text: impl Fn(&Sample) -> String) -> Result<()> {
    while output::print_while_read(&text(&sample))? {
        sample = sampler.next();
    }
    Ok(())
}

const HEADINGS: [&str; 7] = ["WRITTEN", "UNIQUE", "ON DISK", "WRITE/S", "READ/S", "DUPLICATE", "CACHE HITS"];

fn line(time: &str, cells: [String; 7]) -> String {
    format!("{time:20}{}", cells.map(|cell| format!(" {cell:>11}")).concat())
}

fn table_row(Sample { stats, rates }: &Sample) -> String {
    let speed = |speed: fn(Rates) -> u64| rates.map(speed).map_or("-".into(), human);
    let cells = [
        human(written(stats)),
        human(stats.unique_bytes),
        human(stats.stored_bytes),
        speed(|it| it.write),
        speed(|it| it.read),
        percent(rates.and_then(|it| it.duplicate)),
        percent(rates.and_then(|it| it.cache_hits)),
    ];
    line(&humantime::format_rfc3339_seconds(SystemTime::now()).to_string(), cells)
}

fn show_dashboard(first: Sample, mut sampler: Sampler) -> io::Result<()> {
    let mut dashboard = Dashboard::new(escape::path(sampler.target.layout.root()), first, screen::style());
    let (sender, events) = mpsc::channel();
    let mut screen = Screen::open(&sender)?;
    // On a thread of its own, so that a daemon that hangs cannot keep the user from leaving.
    thread::spawn(move || while sender.send(Event::Data(sampler.next())).is_ok() {});
    loop {
        screen.draw(|columns, rows| dashboard.lines(columns, rows))?;
        match events.recv().unwrap_or(Event::Quit) {
            Event::Data(sample) => dashboard.add(sample),
            Event::Resize => {}
            Event::Suspend => screen.suspend()?,
            Event::Quit => return Ok(()),
        }
    }
}
