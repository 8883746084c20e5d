//! Showing how far long work has got: as a bar on a terminal, and elsewhere only what is waited for.

use std::fmt::Write;
use std::io;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressState, ProgressStyle};

use super::output::{self, grouped};
use crate::progress::{Progress, Stage};

/// A command that has waited for this long says so, even in a pipe.
pub const NOTICE_AFTER: Duration = Duration::from_secs(2);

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
    let template = match stage {
        Stage { total: 0, .. } => "{spinner} {elapsed:>3} {wide_msg}",
        Stage { in_bytes: true, .. } => "{msg} [{wide_bar}] {percent}%, {binary_bytes_per_sec}, {eta} left",
        Stage { in_bytes: false, .. } => "{msg} [{wide_bar}] {percent}%, {rate}/s, {eta} left",
    };
    let rate =
        |state: &ProgressState, out: &mut dyn Write| _ = out.write_str(&grouped(state.per_sec() as u64));
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner());
    ProgressBar::with_draw_target(Some(stage.total), target)
        .with_style(style.with_key("rate", rate).progress_chars("=> ").tick_chars(r"-\|/ "))
        .with_message(stage.name.clone())
        .with_finish(ProgressFinish::AndClear)
}

/// Runs `work` while its progress shows.
pub fn with_progress<T>(work: impl FnOnce(&Progress) -> T) -> T {
    let mut bar = Bar::default();
    Progress::watch(work, move |progress| bar.show(&progress.stage()))
}
