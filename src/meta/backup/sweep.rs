//! A pass over the parts of the copy, in steps between which the manifest may be renewed.

use std::collections::BTreeSet;

use super::Backup;
use super::manifest::{ManifestId, Part, PartName};
use crate::error::Result;
use crate::meta::page::{Page, PageSet};

/// As much as a pack.
const STEP_PARTS: usize = 32;

/// How far it has got. It leaves out the parts that are made meanwhile, and so it ends on a busy store too.
#[derive(Default)]
pub struct Sweep {
    /// `None` before the first step.
    left: Option<BTreeSet<PartName>>,
    /// The manifest that it is going through, from the newest part back.
    manifest: Option<ManifestId>,
    parts: Vec<Part>,
    /// The pages of the parts that it has passed, which replace those of older ones.
    seen: PageSet,
}

impl Backup {
    /// Reads some more parts, and visits those of their pages that no newer part has. False if none is left.
    pub fn sweep(
        &self,
        sweep: &mut Sweep,
        mut visit: impl FnMut(&[(u32, &Page)]) -> Result<()>,
    ) -> Result<bool> {
        if sweep.left.is_none() || sweep.manifest != self.stored.lock().manifest {
            let Some(manifest) = self.manifest() else { return Ok(false) };
            let left = sweep.left.take().unwrap_or_else(|| manifest.names().collect());
            *sweep = Sweep {
                left: Some(left),
                manifest: Some(manifest.id()),
                parts: manifest.parts,
                seen: PageSet::default(),
            };
        }
        let mut read = 0;
        while read < STEP_PARTS
            && let Some(part) = sweep.parts.pop()
        {
            if sweep.left.as_mut().is_some_and(|left| left.remove(&part.name)) {
                read += 1;
                let bytes =
                    self.noting_damage(&part, part.read(&self.layout, &self.disk).ok()).unwrap_or_default();
                visit(&Vec::from_iter(
                    part.numbered(&bytes).filter(|(number, _)| !sweep.seen.contains(*number)),
                ))?;
            }
            sweep.seen.extend(part.pages());
        }
        Ok(!sweep.parts.is_empty())
    }
}
