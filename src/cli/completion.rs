//! Completion in a shell. Its script only calls this program back, which can then look at what there is.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};

use clap::{Arg, Args, Command, ValueHint};
use clap_complete::engine::{ArgValueCompleter, CompletionCandidate, PathCompleter, ValueCompleter};
use clap_complete::env::Shells;
use clap_complete::{CompleteEnv, Shell};

use super::output;
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::fs::SNAPSHOTS;
use crate::fuse::{Mount, MountOptions, absolute};

/// Set by the script, to the name of its shell.
const VARIABLE: &str = "ONCEFS_COMPLETE";

/// Print the completion script for a shell
///
/// It completes commands, flags and mount options, and the datasets and snapshots of a store that is mounted.
#[derive(Args)]
pub struct Completions {
    /// The shell that is to read it
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Result<()> {
        // The stock script neither quotes a name with a space, nor gets past a `=` or a `:`.
        if self.shell == Shell::Bash {
            return output::print(include_str!("completion.bash").trim());
        }
        let (shells, name, mut script) = (Shells::builtins(), self.shell.to_string(), Vec::new());
        let shell =
            shells.completer(&name).ok_or_else(|| Error::Usage(format!("there is no script for {name}")))?;
        let written = shell.write_registration(VARIABLE, "oncefs", "oncefs", "oncefs", &mut script);
        written.at("write to", Path::new("standard output"))?;
        output::print(String::from_utf8_lossy(&script).trim())
    }
}

/// If a script is calling, it answers and ends the process. Call it before any thread is started.
pub fn answer(command: fn() -> Command) {
    CompleteEnv::with_factory(|| with_completers(command(), "")).var(VARIABLE).complete();
}

fn with_completers(command: Command, parent: &str) -> Command {
    let name = command.get_name().to_owned();
    let add = |argument: Arg| {
        let completer: fn(&OsStr) -> Vec<CompletionCandidate> =
            match (parent, &*name, argument.get_id().as_str()) {
                (_, "mount", "options") => mount_options,
                ("dataset", "set" | "delete", "path") => datasets,
                (
                    "snapshot",
                    "delete" | "hold" | "release" | "diff" | "rollback",
                    "names" | "name" | "from" | "to",
                ) => snapshots,
                _ if argument.get_value_hint() == ValueHint::Unknown && argument.is_positional() => {
                    return argument.value_hint(ValueHint::AnyPath);
                }
                _ => return argument,
            };
        argument.add(ArgValueCompleter::new(completer))
    };
    command.mut_args(add).mut_subcommands(|inner| with_completers(inner, &name))
}

fn starting_with(
    typed: &OsStr,
    all: impl IntoIterator<Item = impl Into<OsString>>,
) -> Vec<CompletionCandidate> {
    let fits = |word: &OsString| word.as_encoded_bytes().starts_with(typed.as_encoded_bytes());
    all.into_iter().map(Into::into).filter(fits).map(CompletionCandidate::new).collect()
}

fn mount_options(typed: &OsStr) -> Vec<CompletionCandidate> {
    let text = typed.to_string_lossy();
    let earlier = &text[..text.rfind(',').map_or(0, |comma| comma + 1)];
    starting_with(typed, MountOptions::names().map(|name| format!("{earlier}{name}")))
}

fn folder_of_snapshots(root: &Path) -> PathBuf {
    root.join(String::from_utf8_lossy(SNAPSHOTS).as_ref())
}

/// Outside a mount it offers every folder, since any may lead to one.
fn datasets(typed: &OsStr) -> Vec<CompletionCandidate> {
    let is_wanted = |path: &Path| match absolute(path).and_then(|real| Mount::containing(&real)) {
        Ok(Some(_)) => folder_of_snapshots(path).is_dir(),
        _ => path.is_dir(),
    };
    let mut found = PathCompleter::dir().complete(typed);
    found.retain(|it| is_wanted(&expanded(it.get_value())));
    found
}

/// Those of the path that stands first on the line. Once a slash has been typed, it offers paths.
fn snapshots(typed: &OsStr) -> Vec<CompletionCandidate> {
    let words = std::env::args_os().skip_while(|word| word != "snapshot").skip(2);
    let path = words.into_iter().find(|word| !word.as_encoded_bytes().starts_with(b"-"));
    if typed.as_encoded_bytes().contains(&b'/') {
        return PathCompleter::dir().complete(typed);
    }
    let Some(Ok(path)) = path.map(|path| absolute(&expanded(&path))) else { return Vec::new() };
    let folder = path.ancestors().find_map(|above| fs::read_dir(folder_of_snapshots(above)).ok());
    let names = folder.into_iter().flatten().flatten().map(|entry| entry.file_name());
    // A name with control characters would act on the terminal.
    starting_with(typed, names.filter(|name| *name == *escape::name(name.as_encoded_bytes())))
}

/// A shell passes on a word as it was typed.
fn expanded(word: &OsStr) -> PathBuf {
    let unquoted = word.to_str().and_then(shlex::split).filter(|words| words.len() == 1);
    let path = unquoted.map_or_else(|| PathBuf::from(word), |mut words| words.remove(0).into());
    path.strip_prefix("~")
        .ok()
        .zip(std::env::home_dir())
        .map_or_else(|| path.clone(), |(rest, home)| home.join(rest))
}
