//! The command line: one file for each command.

mod analyze;
mod bar;
mod check;
mod clone;
mod completion;
mod dataset;
mod du;
mod errand;
mod examples;
mod export;
mod gc;
mod helper;
mod init;
mod logging;
mod ls;
mod manual;
mod mount;
mod output;
mod process;
mod remote;
mod remount;
mod replicate;
mod resize;
mod restore;
mod serve;
mod snapshot;
mod stats;
mod store_flags;
mod systemd;
mod target;
mod umount;
mod unmount_helper;
mod waiting;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::error::{Error, Result};

/// A filesystem that stores each piece of data once.
///
/// Start with `oncefs mount STORE DIR`, copy files into DIR, and see the savings with `oncefs stats DIR`.
#[derive(Parser)]
#[command(name = "oncefs", version, max_term_width = 100)]
#[command(after_long_help = "Sizes may be written 8192, 8k, 8K, 8KB or 8KiB; all count in 1024s.\n\n\
    In /etc/fstab: STORE DIR oncefs defaults,nofail 0 0\n\n\
    RUST_LOG sets how much is logged: error, warn, info or debug. NO_COLOR turns colour off.\n\n\
    Exit codes: 0 done, 1 failed or damage found, 2 wrong usage.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Init),
    Mount(mount::Mount),
    Umount(umount::Umount),
    Stats(stats::Stats),
    Du(du::Du),
    Check(check::Check),
    Gc(gc::Gc),
    Resize(resize::Resize),
    Analyze(analyze::Analyze),
    #[command(subcommand)]
    Snapshot(snapshot::Snapshot),
    #[command(subcommand)]
    Dataset(dataset::Dataset),
    Clone(clone::CloneTree),
    Replicate(replicate::Replicate),
    Serve(serve::Serve),
    Ls(ls::Ls),
    Export(export::Export),
    #[command(subcommand)]
    Remote(remote::Remote),
    Restore(restore::Restore),
    Completions(completion::Completions),
    Manual(manual::Manual),
}

impl Command {
    fn run(self) -> Result<()> {
        match self {
            Self::Init(command) => command.run(),
            Self::Mount(command) => command.run(),
            Self::Umount(command) => command.run(),
            Self::Stats(command) => command.run(),
            Self::Du(command) => command.run(),
            Self::Check(command) => command.run(),
            Self::Gc(command) => command.run(),
            Self::Resize(command) => command.run(),
            Self::Analyze(command) => command.run(),
            Self::Snapshot(command) => command.run(),
            Self::Dataset(command) => command.run(),
            Self::Clone(command) => command.run(),
            Self::Replicate(command) => command.run(),
            Self::Serve(command) => command.run(),
            Self::Ls(command) => command.run(),
            Self::Export(command) => command.run(),
            Self::Remote(command) => command.run(),
            Self::Restore(command) => command.run(),
            Self::Completions(command) => command.run(),
            Self::Manual(command) => command.run(),
        }
    }
}

fn command_line() -> clap::Command {
    examples::add(Cli::command(), "oncefs")
}

/// Runs the `oncefs` command with the arguments of this process.
pub fn run() -> ExitCode {
    crate::allocator::tune();
    completion::answer(Cli::command);
    logging::start();
    let arguments: Vec<_> = std::env::args_os().collect();
    if helper::is_called_by_mount(&arguments) {
        return helper::run(&arguments, helper::Helper::run);
    }
    if helper::is_called_as(b"umount.", &arguments) {
        return helper::run(&arguments, unmount_helper::UnmountHelper::run);
    }
    let command = Cli::from_arg_matches(&command_line().get_matches_from(arguments));
    let command = command.unwrap_or_else(|error| error.exit()).command;
    match process::prepare().and_then(|()| command.run()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::report(&error);
            ExitCode::from(if matches!(error, Error::Usage(_)) { 2 } else { 1 })
        }
    }
}
