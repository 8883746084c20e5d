//! The live view of `stats --watch`, as lines that fit a given size.

use std::collections::VecDeque;

use clap::builder::styling::{AnsiColor, Color};

use super::figures::{Rates, Sample, factor, lag, percent, processed, stored_label, warnings, written};
use super::screen::Style;
use crate::cli::output::{counted, describe};
use crate::fs::{Activity, Stats};
use crate::size::human;

/// The columns of a label and its figure, and those of a note after the graph.
const HEAD: usize = 26;
const NOTE: usize = 19;
/// A narrow terminal gives up the notes to keep graphs this wide. None grows beyond the maximum.
const MIN_GRAPH: usize = 14;
const MAX_GRAPH: usize = 120;

/// From an eighth of a cell to all of it, with stand-ins for a terminal without Unicode.
const WIDTHS: [&str; 2] = ["---=====", "▏▎▍▌▋▊▉█"];
const HEIGHTS: [&str; 2] = ["_.-:=+*#", "▁▂▃▄▅▆▇█"];

pub struct Dashboard {
    title: String,
    style: Style,
    stats: Stats,
    /// The newest last.
    history: VecDeque<Rates>,
}

impl Dashboard {
    pub fn new(title: String, first: Sample, style: Style) -> Self {
        Self { title, style, stats: first.stats, history: VecDeque::new() }
    }

    pub fn add(&mut self, sample: Sample) {
        self.stats = sample.stats;
        if self.history.len() == MAX_GRAPH {
            self.history.pop_front();
        }
        self.history.push_back(sample.rates.unwrap_or_default());
    }

    pub fn lines(&self, columns: usize, rows: usize) -> Vec<String> {
        let mut page = Page::new(columns, self.style);
        let (title, hint) = (format!("oncefs {}", self.title), "q quits");
        let gap = columns.checked_sub(title.chars().count() + hint.len()).filter(|gap| *gap > 1);
        page.text(&gap.map_or(title.clone(), |gap| format!("{title}{:gap$}{hint}", "")), None);
        warnings(&self.stats).iter().for_each(|warning| page.text(warning, Some(AnsiColor::Red)));
        page.text("", None);
        self.savings(&mut page);
        page.text("", None);
        match &self.stats.mount {
            Some(mount) => self.activity(mount, &mut page),
            None => page.text("not mounted; waiting for a mount", None),
        }
        if page.lines.len() > rows {
            page.lines.retain(|line| !line.is_empty());
            page.lines.truncate(rows);
        }
        page.lines
    }

    fn savings(&self, page: &mut Page) {
        let stats = &self.stats;
        let smaller =
            |bytes| factor(processed(stats), bytes).map_or(String::new(), |it| format!("{it:.1}x smaller"));
        let longest = written(stats).max(stats.unique_bytes).max(stats.stored_bytes).max(1);
        for (label, bytes, colour, note) in [
            ("written", written(stats), AnsiColor::Blue, counted(stats.files, "file", "files")),
            ("unique", stats.unique_bytes, AnsiColor::Cyan, smaller(stats.unique_bytes)),
            (stored_label(stats), stats.stored_bytes, AnsiColor::Green, smaller(stats.stored_bytes)),
        ] {
            page.row(label, &human(bytes), &page.bar(bytes as f64 / longest as f64), colour, &note);
        }
        page.figure("free", &human(stats.free_bytes));
    }

    fn activity(&self, mount: &Activity, page: &mut Page) {
        let shown = self.history.range(self.history.len().saturating_sub(page.graph)..);
        let now = self.history.back().copied().unwrap_or_default();
        let mut speeds = |label, speed: fn(&Rates) -> u64| {
            let peak = shown.clone().map(speed).max().unwrap_or(0);
            let heights = shown.clone().map(|it| (speed(it) > 0).then(|| speed(it) as f64 / peak as f64));
            let note = if peak > 0 { format!("peak {}/s", human(peak)) } else { String::new() };
            page.row(
                label,
                &format!("{}/s", human(speed(&now))),
                &page.history(heights),
                AnsiColor::Yellow,
                &note,
            );
        };
        speeds("write", |it| it.write);
        speeds("read", |it| it.read);

        let overall = Rates::between(&Activity::default(), mount, std::time::Duration::MAX);
        let mut shares = |label, share: fn(&Rates) -> Option<f64>| {
            let note = share(&overall).map_or(String::new(), |it| format!("{} overall", percent(Some(it))));
            page.row(
                label,
                &percent(share(&now)),
                &page.history(shown.clone().map(share)),
                AnsiColor::Magenta,
                &note,
            );
        };
        shares("duplicate", |it| it.duplicate);
        shares("cache hits", |it| it.cache_hits);

        page.text("", None);
        page.figure("pending", &human(mount.pending_bytes));
        if let Some(remote) = &self.stats.remote {
            page.figure("to upload", &human(remote.pending_bytes));
            page.figure("remote", &lag(remote));
        }
        page.figure("background", &mount.background.as_ref().map_or("idle".into(), describe));
    }
}

/// Lines in the making, none of them wider than `columns`.
struct Page {
    lines: Vec<String>,
    columns: usize,
    /// The columns for a graph.
    graph: usize,
    has_notes: bool,
    style: Style,
}

impl Page {
    fn new(columns: usize, style: Style) -> Self {
        let has_notes = columns >= HEAD + MIN_GRAPH + 2 + NOTE;
        let graph = columns.saturating_sub(if has_notes { HEAD + 2 + NOTE } else { HEAD }).min(MAX_GRAPH);
        Self { lines: Vec::new(), columns, graph, has_notes, style }
    }

    fn text(&mut self, text: &str, colour: Option<AnsiColor>) {
        self.lines.push(self.paint(&format!("{text:.*}", self.columns), colour));
    }

    fn figure(&mut self, label: &str, figure: &str) {
        self.text(&self.head(label, figure), None);
    }

    fn row(&mut self, label: &str, figure: &str, graph: &str, colour: AnsiColor, note: &str) {
        if self.graph == 0 {
            return self.figure(label, figure);
        }
        let graph = self.paint(&format!("{graph:0$}", self.graph), Some(colour));
        let note = if self.has_notes { note } else { "" };
        self.lines
            .push(format!("{}  {graph}  {note:.NOTE$}", self.head(label, figure)).trim_end().to_owned());
    }

    /// Where there is too little room for both, the label gives way to the figure.
    fn head(&self, label: &str, figure: &str) -> String {
        let width = self.columns.min(HEAD - 2);
        let room = width.saturating_sub(figure.len() + 1);
        if room < label.len() && self.columns >= HEAD {
            format!("{label}  {figure}")
        } else {
            format!("{label:room$.room$} {figure}")
        }
    }

    fn paint(&self, text: &str, colour: Option<AnsiColor>) -> String {
        match colour.filter(|_| self.style.colour).map(|colour| Color::from(colour).on_default()) {
            Some(style) => format!("{style}{text}{style:#}"),
            None => text.to_owned(),
        }
    }

    /// Of 1 to 8 eighths.
    fn glyph(&self, glyphs: [&str; 2], eighths: usize) -> char {
        glyphs[usize::from(self.style.unicode)].chars().nth(eighths.clamp(1, 8) - 1).unwrap_or(' ')
    }

    /// Anything above zero shows.
    fn bar(&self, share: f64) -> String {
        let eighths = (share * (self.graph * 8) as f64).ceil() as usize;
        (0..eighths).step_by(8).map(|drawn| self.glyph(WIDTHS, eighths - drawn)).collect()
    }

    /// The newest is at the right edge.
    fn history(&self, shares: impl Iterator<Item = Option<f64>>) -> String {
        let column =
            |share: Option<f64>| share.map_or(' ', |it| self.glyph(HEIGHTS, (it * 8.0).ceil() as usize));
        format!("{:>1$}", shares.map(column).collect::<String>(), self.graph)
    }
}

#[cfg(test)]
mod tests {
    use super::super::figures::example;
    use super::*;

    fn dashboard(stats: &Stats, style: Style, writes: impl IntoIterator<Item = u64>) -> Dashboard {
        let sample = |rates| Sample { stats: stats.clone(), rates };
        let mut dashboard = Dashboard::new("/store".into(), sample(None), style);
        for write in writes {
            dashboard.add(sample(Some(Rates { write, duplicate: Some(0.5), ..Rates::default() })));
        }
        dashboard
    }

    #[test]
    fn bars_and_history_are_to_scale() {
        let style = Style { colour: false, unicode: true };
        let lines = dashboard(&example(), style, [1024, 0, 4096, 8192]).lines(63, 24);
        let expected = "\
oncefs /store                                           q quits

written         4.00 GiB  ████████████████  60,000 files
unique          1.00 GiB  ████              4.0x smaller
on disk       256.00 MiB  █                 16.0x smaller
free            9.00 GiB

write         8.00 KiB/s              ▁ ▄█  peak 8.00 KiB/s
read               0 B/s
duplicate          50.0%              ▄▄▄▄  75.0% overall
cache hits             -                    90.0% overall

pending              0 B
background          idle";
        assert_eq!(lines.join("\n"), expected);
    }

    #[test]
    fn it_fits_any_terminal() {
        let huge = Stats { files: u64::MAX, logical_bytes: u64::MAX, damaged: true, ..example() };
        for stats in [huge, example(), Stats::default()] {
            let dashboard =
                dashboard(&stats, Style { colour: false, unicode: false }, [(1 << 30) - 9999; 200]);
            for (columns, rows) in (0..200).zip([1, 9, 24].into_iter().cycle()) {
                let lines = dashboard.lines(columns, rows);
                let fits = |line: &String| line.len() <= columns && line.is_ascii() && !line.contains('\x1b');
                assert!(lines.len() <= rows && lines.iter().all(fits), "{columns}: {lines:#?}");
            }
        }
    }
}
