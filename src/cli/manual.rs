//! Manual pages and shell completions, made from the same definitions as `--help`.

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::{Args, Command, CommandFactory, ValueHint};
use clap_complete::Shell;
use clap_mangen::Man;

use super::{Cli, output};
use crate::error::{IoContext, Result};

/// Print the completion script for a shell
///
/// For bash: oncefs completions bash > ~/.local/share/bash-completion/completions/oncefs
#[derive(Args)]
pub struct Completions {
    /// The shell that is to read it
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Result<()> {
        // Gathered first, as the generator panics at a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "oncefs", &mut script);
        output::print(String::from_utf8_lossy(&script).trim_end())
    }
}

/// Write the manual pages, oncefs.1 and one for each command
#[derive(Args)]
pub struct Manual {
    /// The folder to put them in, such as /usr/local/share/man/man1
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,
}

impl Manual {
    pub fn run(self) -> Result<()> {
        fs::create_dir_all(&self.dir).at("create", &self.dir)?;
        let mut command = Cli::command().disable_help_subcommand(true);
        command.build();
        write_pages(&command, &self.dir).at("write the manual to", &self.dir)
    }
}

fn write_pages(command: &Command, folder: &Path) -> io::Result<()> {
    let (man, mut page) =
        (Man::new(command.clone()).source(concat!("oncefs ", env!("CARGO_PKG_VERSION"))), Vec::new());
    man.render(&mut page)?;
    fs::write(
        folder.join(man.get_filename()),
        String::from_utf8_lossy(&page).replace(".SH EXTRA", ".SH NOTES"),
    )?;
    command.get_subcommands().try_for_each(|command| write_pages(command, folder))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_and_argument_is_in_the_help_the_manual_and_the_docs() {
        let docs = concat!(
            include_str!("../../docs/commands.md"),
            include_str!("../../docs/snapshots.md"),
            include_str!("../../docs/datasets.md"),
            include_str!("../../docs/replication.md")
        );
        let folder = tempfile::tempdir().unwrap();
        Manual { dir: folder.path().to_owned() }.run().unwrap();
        let mut commands: Vec<(String, Command)> = vec![("oncefs".into(), Cli::command())];
        while let Some((name, command)) = commands.pop() {
            let page = fs::read_to_string(folder.path().join(format!("{name}.1"))).unwrap().replace('\\', "");
            assert!(command.get_about().is_some() && docs.contains(command.get_name()), "{name}");
            for argument in command.get_arguments() {
                assert!(argument.get_help().is_some(), "{name} {}", argument.get_id());
                if let Some(flag) = argument.get_long().map(|long| format!("--{long}")) {
                    assert!(page.contains(&flag) && docs.contains(&flag), "{name} {flag}");
                }
            }
            commands.extend(
                command.get_subcommands().map(|it| (format!("{name}-{}", it.get_name()), it.clone())),
            );
        }
    }
}
