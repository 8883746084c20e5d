//! Manual pages, made from the same definitions as `--help`.

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::{Args, Command, ValueHint};
use clap_mangen::Man;

use super::{command_line, examples};
use crate::error::{IoContext, Result};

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
        let mut command = command_line().disable_help_subcommand(true);
        command.build();
        write_pages(&command, &self.dir).at("write the manual to", &self.dir)
    }
}

fn write_pages(command: &Command, folder: &Path) -> io::Result<()> {
    // Filled as prose, the examples would run together.
    let after = command.get_after_long_help().map(ToString::to_string).unwrap_or_default();
    let (notes, examples) = after.split_once(examples::HEADING).unwrap_or((&after, ""));
    let notes = Some(notes.trim().to_owned()).filter(|it| !it.is_empty());
    let plain = command.clone().after_help(None).after_long_help(None);
    let plain = notes.into_iter().fold(plain, Command::after_long_help);
    let (man, mut page) = (Man::new(plain).source(concat!("oncefs ", env!("CARGO_PKG_VERSION"))), Vec::new());
    man.render(&mut page)?;
    let page = String::from_utf8_lossy(&page).replace(".SH EXTRA", ".SH NOTES");
    let examples =
        examples.replace("\n  ", "\n").replace('-', "\\-").replace('~', "\\(ti").replace('\'', "\\(aq");
    fs::write(folder.join(man.get_filename()), format!("{page}.SH EXAMPLES\n.nf{examples}\n.fi\n"))?;
    command.get_subcommands().try_for_each(|command| write_pages(command, folder))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_is_a_valid_command() {
        for example in examples::EXAMPLES.lines() {
            let words = example.split(' ').take_while(|word| ![">", "|"].contains(word));
            command_line().try_get_matches_from(words).unwrap_or_else(|error| panic!("{example}: {error}"));
        }
    }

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
        let mut commands: Vec<(String, Command)> = vec![("oncefs".into(), command_line())];
        while let Some((name, command)) = commands.pop() {
            let page = fs::read_to_string(folder.path().join(format!("{name}.1"))).unwrap().replace('\\', "");
            assert!(command.get_about().is_some() && docs.contains(command.get_name()), "{name}");
            assert!(page.contains(".SH EXAMPLES\n.nf\noncefs "), "{name}");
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
