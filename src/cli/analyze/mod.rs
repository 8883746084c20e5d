mod text;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::available_parallelism;

use clap::Args;
use parking_lot::Mutex;

use super::bar::Bar;
use super::logging;
use super::output;
use super::store_flags::StoreFlags;
use crate::analyze::{Inputs, Report, analyze};
use crate::chunker::Spec;
use crate::error::{Error, Result};
use crate::progress::Progress;

const THREADS_PER_CORE: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// Predict what a store would take for some files, and compare chunkers
///
/// It needs no store and writes nothing. It counts a hard-linked file once, follows no symlink and skips
/// special files. What it cannot read is reported and left out, and the exit code is then 1.
#[derive(Args)]
pub struct Analyze {
    /// Files and folders, in the order that they would be copied
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// A chunker, such as fastcdc:avg=16k. Give several, or `all`, to compare them [default: fastcdc]
    #[arg(long = "chunker", value_name = "SPEC", value_parser = parse_choice)]
    choices: Vec<Choice>,

    #[command(flatten)]
    flags: StoreFlags,

    /// Threads for cutting, hashing and compressing [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,

    /// Print JSON: an array with an object for each chunker
    #[arg(long)]
    json: bool,
}

#[derive(Clone)]
struct Choice(Vec<Spec>);

fn parse_choice(text: &str) -> Result<Choice, String> {
    Ok(Choice(if text == "all" { Spec::all() } else { vec![text.parse()?] }))
}

impl Analyze {
    pub fn run(self) -> Result<()> {
        let (bar, left_out) = (Mutex::new(Bar::default()), AtomicU64::new(0));
        let complain = |error: Error| {
            bar.lock().suspend(|| logging::report(&error));
            left_out.fetch_add(1, Relaxed);
        };
        let reports = Progress::watch(
            |progress| self.reports(&complain, progress),
            |progress| bar.lock().show(&progress.stage()),
        );
        drop(bar);
        output::report(&reports?, self.json, |reports| text::render(reports))?;
        match left_out.into_inner() {
            0 => Ok(()),
            1 => Err(Error::Refused("the figures leave out the path named above".into())),
            count => Err(Error::Refused(format!("the figures leave out the {count} paths named above"))),
        }
    }

    /// One chunker after another, so that memory holds one model at a time.
    fn reports(&self, complain: &(dyn Fn(Error) + Sync), progress: &Progress) -> Result<Vec<Report>> {
        progress.begin("listing files", 0);
        let inputs = Inputs::find(&self.paths, complain);
        if inputs.inodes == 0 {
            return Err(Error::Refused("there is nothing to analyze; name a file or a folder".into()));
        }
        let mut specs: Vec<Spec> = self.choices.iter().flat_map(|choice| choice.0.clone()).collect();
        specs.extend(specs.is_empty().then(Spec::default));
        // Each thread has a buffer, and those beyond a few to a core only wait for their turn.
        let cores = available_parallelism().unwrap_or(NonZeroUsize::MIN);
        let threads = self.threads.unwrap_or(cores).min(cores.saturating_mul(THREADS_PER_CORE));

        let report = |(spec, number): (&Spec, usize)| {
            let place =
                if specs.len() > 1 { format!(" ({number} of {})", specs.len()) } else { String::new() };
            progress.begin_bytes(&format!("trying {spec}{place}"), inputs.data_bytes);
            analyze(&inputs, &self.flags.settings(spec.clone()), threads, progress)
        };
        specs.iter().zip(1..).map(report).collect()
    }
}
