//! Whether the store has a remote. Its address and key are in the ledger, since a restore may change them.

use super::Meta;
use crate::error::Result;

impl Meta {
    pub fn has_remote(&self) -> Result<bool> {
        Ok(self.value::<i64>("SELECT 1 FROM settings WHERE name = 'remote'", [])?.is_some())
    }

    pub fn set_has_remote(&mut self) -> Result<()> {
        self.change("INSERT INTO settings VALUES ('remote', 'true')", []).map(drop)
    }
}
