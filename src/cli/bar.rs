//! Showing how far long work has got: as a bar on a terminal, and elsewhere only what is waited for.

use std::fmt::Write;
use std::io;
use std::time::{Duration, Instant};

use indicatif::{
    HumanDuration, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressState, ProgressStyle,
};

use super::output::{self, grouped};
use crate::progress::{Progress, Stage};
use crate::size::human;

/// A command that has waited for this long says so, even in a pipe.
pub const NOTICE_AFTER: Duration = Duration::from_secs(2);
const FIRST_ESTIMATE: Duration = Duration::from_millis(50);

/// It is gone from the terminal again when it is dropped.
#[derive(Default)]
pub struct Bar {
    stage: Stage,
    /// Each stage has a bar of its own, since its rate says nothing of the next one's.
    drawn: Option<ProgressBar>,
    /// When a wait began that the user has not been told of.
    untold: Option<Instant>,
}

impl Bar {
    pub fn show(&mut self, stage: &Stage) {
        if stage.name != self.stage.name || stage.total != self.stage.total || stage.done < self.stage.done {
            self.drawn = None;
            self.untold = stage.is_waiting().then(Instant::now);
        }
        self.stage.clone_from(stage);
        if output::terminal_size(io::stderr()).is_none() {
            if self.untold.take_if(|since| since.elapsed() >= NOTICE_AFTER).is_some() {
                output::notice(&stage.name);
            }
        } else if !stage.name.is_empty() {
            let bar = self.drawn.get_or_insert_with(|| new_bar(stage, ProgressDrawTarget::stderr()));
            bar.set_position(stage.done);
            bar.tick();
        }
    }

    /// Makes way for a message that `print` writes.
    pub fn suspend(&self, print: impl FnOnce()) {
        match &self.drawn {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }
}

fn new_bar(stage: &Stage, target: ProgressDrawTarget) -> ProgressBar {
    let template = if stage.total == 0 {
        "{spinner} {elapsed:>3} {wide_msg}"
    } else {
        "{msg} [{wide_bar}] {percent}%{pace}"
    };
    let first = stage.clone();
    let pace = move |state: &ProgressState, out: &mut dyn Write| {
        _ = out.write_str(&pace(&first, state.pos(), state.elapsed()))
    };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner());
    ProgressBar::with_draw_target(Some(stage.total), target)
        .with_style(style.with_key("pace", pace).progress_chars("=> ").tick_chars(r"-\|/ "))
        .with_message(stage.name.clone())
        .with_finish(ProgressFinish::AndClear)
}

/// The rate and the time left, once `done` is beyond the bar's `first` sight of the stage. The rate is the mean
/// since then, because work such as an upload advances in bursts that are many seconds apart.
fn pace(first: &Stage, done: u64, elapsed: Duration) -> String {
    if done <= first.done || elapsed < FIRST_ESTIMATE {
        return String::new();
    }
    let rate = (done - first.done) as f64 / elapsed.as_secs_f64();
    let left = Duration::from_secs((first.total.saturating_sub(done) as f64 / rate).ceil().min(1e9) as u64);
    let rate = match rate {
        _ if first.in_bytes => human(rate as u64),
        ..10.0 => format!("{rate:.1}"),
        _ => grouped(rate as u64),
    };
    format!(", {rate}/s, {:#} left", HumanDuration(left))
}

/// Runs `work` while its progress shows.
pub fn with_progress<T>(work: impl FnOnce(&Progress) -> T) -> T {
    let mut bar = Bar::default();
    Progress::watch(work, move |progress| bar.show(&progress.stage()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pace_is_that_of_the_work_done_since_the_bar_appeared() {
        let (first, minute) =
            (Stage { done: 1000, total: 1120, ..Stage::default() }, Duration::from_secs(60));
        assert_eq!(pace(&first, 1000, minute), "");
        assert_eq!(pace(&first, 1030, minute), ", 0.5/s, 3m left");
        assert_eq!(pace(&Stage { in_bytes: true, ..first }, 1600, minute), ", 10 B/s, 0s left");
    }
}
