//! Where the bytes of other stores' blocks have been put here. Like a chunk list this holds no reference, so whoever
//! uses it checks that the bytes are still there.

use rusqlite::params;

use super::{DatasetId, Extent, Meta, extent};
use crate::error::Result;
use crate::store::BlockId;

/// The rows that one step of a sweep looks at.
const SWEPT: u32 = 64;

/// A block of another store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ForeignBlock {
    /// See [`Meta::origin`].
    pub origin: i64,
    pub id: BlockId,
}

/// The transfers that share what is remembered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scope(i64);

impl Scope {
    /// Those of the store's owner.
    pub const SHARED: Self = Self(-1);

    /// Those of a sender who must not reach the bytes of any other dataset.
    pub fn confined_to(dataset: DatasetId) -> Self {
        Self(dataset.0 as i64)
    }
}

/// The key of the row that a sweep goes on after.
pub type SweptTo = (i64, i64, i64);

impl Meta {
    /// With a block's id, it stands for the same bytes in all the world.
    pub fn origin(&self, stamp: u32) -> i64 {
        self.secret.derive("origin", [stamp.into(), 0])
    }

    /// As if the block were a file.
    pub fn received(&self, scope: Scope, block: ForeignBlock) -> Result<Vec<Extent>> {
        let sql = "SELECT extents FROM received WHERE scope = ? AND origin = ? AND block = ?";
        let packed = self.value::<Vec<u8>>(sql, params![scope.0, block.origin, block.id])?;
        Ok(packed.and_then(|packed| extent::decode(&packed)).unwrap_or_default())
    }

    pub fn set_received(&mut self, scope: Scope, block: ForeignBlock, extents: &[Extent]) -> Result<()> {
        let packed = extent::encode(extents);
        self.count_long_values(packed.len() as u64);
        let sql = "REPLACE INTO received VALUES (?, ?, ?, ?)";
        self.change(sql, params![scope.0, block.origin, block.id, packed])
    }

    /// Drops those of the next few rows whose blocks are all gone. `None` is the start, and the end.
    pub fn sweep_received(&mut self, after: Option<SweptTo>) -> Result<Option<SweptTo>> {
        let (scope, origin, block) = after.unwrap_or((i64::MIN, 0, 0));
        let sql = "SELECT * FROM received WHERE (scope, origin, block) > (?, ?, ?)
                   ORDER BY scope, origin, block LIMIT ?";
        let rows: Vec<(i64, i64, i64, Vec<u8>)> = self.tuples(sql, params![scope, origin, block, SWEPT])?;
        for (scope, origin, block, packed) in &rows {
            let mut found = extent::decode(packed).into_iter().flatten().map(|it| self.block(it.block));
            if found.find(|it| !matches!(it, Ok(None))).is_none() {
                let sql = "DELETE FROM received WHERE scope = ? AND origin = ? AND block = ?";
                self.change(sql, [scope, origin, block])?;
            }
        }
        Ok(rows.get(SWEPT as usize - 1).map(|last| (last.0, last.1, last.2)))
    }
}
