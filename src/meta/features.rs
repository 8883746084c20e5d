//! What a store is. Its database names the features that it uses, so a new table or codec needs no new format, and
//! a store that does not use it needs no migration. Nothing else decides this.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use rusqlite::{Connection, OptionalExtension};

use super::Meta;
use super::vfs::Files;
use crate::error::{Error, Result};
use crate::escape;
use crate::store::Format;

/// Something that a release must know of before it may open a store that uses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    /// The database's copy takes each page before the main file does.
    Journal,
    /// Rows and snapshots may belong to a dataset, and the history is indexed by that.
    Datasets,
}

impl Feature {
    const ALL: [Self; 2] = [Self::Journal, Self::Datasets];

    pub fn name(self) -> &'static str {
        match self {
            Self::Journal => "journal",
            Self::Datasets => "datasets",
        }
    }
}

/// What takes the schema from format 2 to format 3.
pub(super) const FORMAT_3: &str = include_str!("migration/format-3.sql");
pub(super) const INDEXES_BY_DATASET: &str = include_str!("migration/datasets.sql");

/// Makes a database of an older format look like ours, to a connection that is in no transaction.
pub(super) fn disguise(connection: &Connection, format: Format) -> Result<()> {
    let views = match format {
        Format::One => include_str!("migration/disguise-1.sql"),
        Format::Two => include_str!("migration/disguise-2.sql"),
        Format::Three => return Ok(()),
    };
    // To change the place of temporary tables drops them, and an audit wants this one.
    Ok(connection.execute_batch(&format!("PRAGMA temp_store = FILE; {views}"))?)
}

/// Refuses a database with a feature that this release does not know. It reads nothing else, which such a
/// feature may have changed.
pub(super) fn identify(files: &Files, connection: &Connection) -> Result<(Format, BTreeSet<Feature>)> {
    let sql = "SELECT value FROM settings WHERE name = 'features'";
    let Some(names) = connection.query_row(sql, [], |row| row.get::<_, String>(0)).optional()? else {
        return Ok((if files.is_checked { Format::Two } else { Format::One }, BTreeSet::new()));
    };
    let find = |name: &str| {
        Feature::ALL.into_iter().find(|feature| feature.name() == name).ok_or_else(|| {
            Error::Refused(format!(
                "the store uses the feature `{}`, which this oncefs does not know; upgrade oncefs",
                escape::name(name.as_bytes())
            ))
        })
    };
    Ok((Format::Three, names.split_whitespace().map(find).collect::<Result<_>>()?))
}

impl Meta {
    /// Takes a database of format 2 to format 3, in a new transaction. It adds to the schema, and rewrites no row.
    pub fn upgrade(&mut self) -> Result<()> {
        if self.format == Format::Two {
            // That drops the disguise.
            self.connection.execute_batch("PRAGMA temp_store = MEMORY")?;
            self.begin()?;
            self.change_schema(FORMAT_3)?;
            (self.format, self.features) = identify(&self.files, &self.connection)?;
            self.totals.stamps = self.add_up_stamps()?;
            self.save_totals()?;
        }
        Ok(())
    }

    fn change_schema(&self, sql: &str) -> Result<()> {
        self.files.gains_tables.store(true, Relaxed);
        let changed = self.connection.execute_batch(sql);
        self.files.gains_tables.store(false, Relaxed);
        Ok(changed?)
    }

    pub(super) fn use_datasets(&mut self) -> Result<()> {
        if !self.features.insert(Feature::Datasets) {
            return Ok(());
        }
        self.change("UPDATE settings SET value = value || ' datasets' WHERE name = 'features'", [])?;
        let sql = "/* scan */ SELECT 1 FROM sqlite_schema WHERE name = 'old_inodes_by_epoch'";
        if self.exists(sql, [])? {
            let before = self.size()?;
            // An audit has its temporary tables in a file already, and SQLite will not move them now.
            let after = if self.is_auditing { "FILE" } else { "MEMORY" };
            self.change_schema(&format!(
                "PRAGMA temp_store = FILE; {INDEXES_BY_DATASET} PRAGMA temp_store = {after}"
            ))?;
            self.count_long_values(self.size()?.saturating_sub(before));
        }
        Ok(())
    }
}
