//! The examples in `--help` and in the manual.

use clap::Command;

pub const HEADING: &str = "Examples:";

/// A command shows its own, and a group of commands the first of each.
pub const EXAMPLES: &str = "\
oncefs init /srv/store --size 500g
oncefs init /srv/store --remote s3://bucket/prefix --passphrase-file /root/passphrase
oncefs mount ~/store ~/files
oncefs mount /srv/store /mnt/data -o allow_other,memory=1g
oncefs umount ~/files
oncefs stats ~/files
oncefs stats ~/files --watch
oncefs du ~/files/* ~/files/.snapshots/*
oncefs check --data ~/files
oncefs check --data --repair --dry-run ~/store
oncefs gc ~/files
oncefs gc ~/files --recompress
oncefs resize ~/files 2t
oncefs resize ~/store none
oncefs analyze ~/projects
oncefs analyze --chunker all monday.img tuesday.img
oncefs snapshot create ~/files monday
oncefs snapshot list ~/files
oncefs snapshot delete ~/files monday tuesday
oncefs snapshot hold ~/files monday
oncefs snapshot release ~/files monday
oncefs snapshot prune ~/files --keep-daily 7 --keep-weekly 4 --dry-run
oncefs snapshot diff ~/files monday tuesday
oncefs snapshot versions ~/files/notes.txt
oncefs snapshot rollback ~/files/projects monday --dry-run
oncefs snapshot purge ~/files/secret.key --dry-run
oncefs dataset create ~/files/laptop --quota 1t
oncefs dataset list ~/files
oncefs dataset set ~/files/laptop --quota none
oncefs dataset delete ~/files/laptop --force
oncefs clone ~/files/base.img ~/files/guest.img
oncefs clone ~/files/.snapshots/monday/projects ~/files/projects.monday
oncefs replicate ~/files nas:store/laptop
oncefs replicate nas:store/laptop /mnt/disk/store/laptop
oncefs serve --only-receive /srv/store/laptop
oncefs ls ~/store .snapshots/monday
oncefs export ~/store projects > projects.tar
oncefs export ~/store .snapshots/monday/home | tar -x --xattrs --xattrs-include='*' --acls
oncefs remote add ~/store s3://bucket/prefix
oncefs remote move ~/store file:///mnt/nas/oncefs
oncefs remote passphrase ~/store --passphrase-file new-passphrase
oncefs remote remove ~/store
oncefs restore s3://bucket/prefix ~/store --passphrase-file passphrase
oncefs restore s3://bucket/prefix --list
oncefs completions bash > ~/.local/share/bash-completion/completions/oncefs
oncefs manual /usr/local/share/man/man1";

/// The program's own page shows how to start.
const FIRST_STEPS: [&str; 3] = ["oncefs mount", "oncefs stats", "oncefs umount"];

fn of(line: &str) -> impl Iterator<Item = &'static str> {
    EXAMPLES.lines().filter(move |it| it.strip_prefix(line).is_some_and(|rest| rest.starts_with(' ')))
}

/// `line` is how the command is called.
pub fn add(command: Command, line: &str) -> Command {
    let inner = |command: &Command| format!("{line} {}", command.get_name());
    let examples: Vec<&str> = match command.has_subcommands() {
        true if line == "oncefs" => FIRST_STEPS.iter().filter_map(|it| of(it).next()).collect(),
        true => command.get_subcommands().filter_map(|it| of(&inner(it)).next()).collect(),
        false => of(line).collect(),
    };
    let text = format!("{HEADING}\n  {}", examples.join("\n  "));
    let notes = command.get_after_long_help().map_or(String::new(), |notes| format!("{notes}\n\n"));
    command.after_long_help(notes + &text).after_help(text).mut_subcommands(|it| {
        let line = inner(&it);
        add(it, &line)
    })
}
