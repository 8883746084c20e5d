use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::output;
use super::target::{Target, locate};
use crate::error::{Error, Result};
use crate::escape;
use crate::fs::{Footprint, Footprints};
use crate::fuse::Mount;
use crate::fuse::control::Request;
use crate::opaque::Opaque;
use crate::size::human;

/// Show what files, folders or snapshots share, and what deleting them would free
///
/// SIZE is the sum of the files' sizes. Of their data, each byte counted once, SHARED is what other files
/// or snapshots hold too, and EXCLUSIVE is the rest. FREES is what that rest takes on disk, compressed.
///
/// The total is for deleting all the paths together, which can free more than the sum of the rows.
#[derive(Args)]
pub struct Du {
    /// Files or folders in one mounted store; a snapshot is DIR/.snapshots/NAME
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    paths: Vec<Row>,
    total: Footprint,
    already_compressed: Vec<Opaque>,
}

#[derive(Serialize)]
struct Row {
    path: String,
    #[serde(flatten)]
    usage: Footprint,
}

impl Du {
    pub fn run(self) -> Result<()> {
        let (mounts, paths): (Vec<_>, _) =
            self.paths.iter().map(|path| place(path)).collect::<Result<_>>()?;
        if let Some(other) = mounts.iter().position(|mount| mount.device != mounts[0].device) {
            return Err(Error::Refused(format!(
                "{} and {} are in different stores; measure one store at a time",
                escape::path(&self.paths[0]),
                escape::path(&self.paths[other])
            )));
        }
        let target = Target::of(&mounts[0])?;
        let Footprints { each, total, opaque } = target.ask(&Request::Du { paths })?;
        let rows = self.paths.iter().zip(each).map(|(path, usage)| Row { path: escape::path(path), usage });
        let report = Report { paths: rows.collect(), total, already_compressed: opaque };
        output::report(&report, self.json, table)?;
        // Not with the table, which scripts may read to its last line.
        output::opaque_kinds(&report.already_compressed)
            .filter(|_| !self.json)
            .inspect(|it| output::notice(it));
        match total.unreadable {
            0 => Ok(()),
            count => Err(Error::Refused(format!(
                "left out {} that you may not read; change the permissions to count everything",
                output::counted(count, "file or folder", "files or folders")
            ))),
        }
    }
}

/// A path's mount, and its place in there.
fn place(path: &Path) -> Result<(Mount, Vec<u8>)> {
    let (mount, real) = locate(path)?.ok_or_else(|| {
        Error::Refused(format!(
            "{} is not in an oncefs mount; mount the store, and name a path under its mount point",
            escape::path(path)
        ))
    })?;
    let inner = mount.inner_path(&real);
    Ok((mount, inner))
}

fn table(report: &Report) -> String {
    let line = |cells: [String; 4], name: &str| {
        format!("{}{name}", cells.map(|cell| format!("{cell:>11}  ")).concat())
    };
    let row = |it: &Footprint, name: &str| {
        line([it.logical_bytes, it.shared_bytes, it.exclusive_bytes, it.freeable_bytes].map(human), name)
    };
    let mut lines = vec![line(["SIZE", "SHARED", "EXCLUSIVE", "FREES"].map(String::from), "PATH")];
    lines.extend(report.paths.iter().map(|it| row(&it.usage, &it.path)));
    lines.extend((report.paths.len() > 1).then(|| row(&report.total, "total")));
    lines.join("\n")
}
