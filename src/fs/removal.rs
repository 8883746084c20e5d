//! Taking a name and all below it out of the live tree, whatever their flags. No time changes but ctime.

use super::directories::{detach, move_entry};
use super::paths::inode_named;
use super::steps::{Need, Steps};
use super::trees::LISTED;
use crate::error::{Error, Result};
use crate::host;
use crate::meta::{Ino, Inode, Meta, Time};

/// For a folder that is to be kept: the folder in which it can wait for its new name.
pub(super) type Parking<'a> = &'a dyn Fn(&Inode) -> Result<Option<Ino>>;

/// A dataset goes with its root. `finish` is part of the last step.
pub(super) fn remove(
    steps: &Steps<'_>,
    (folder, name): (Ino, &[u8]),
    parking: Parking<'_>,
    finish: impl Fn(&mut Meta) -> Result<()>,
) -> Result<()> {
    let (db, mut names) = (&steps.fs.volume.db, vec![(folder, name.to_vec())]);
    while let Some((folder, name)) = names.pop() {
        let Some(inode) = db.read(|meta| inode_named(meta, folder, &name))? else { continue };
        let parking = if inode.is_directory() { parking(&inode)? } else { None };
        if inode.is_directory() && parking.is_none() {
            // That rules out a loop, which only damage could make.
            if inode.parent != folder {
                return Err(Error::Damaged(format!("{} lies in the wrong folder", inode.ino)));
            }
            let inside = db.read(|meta| meta.entries(inode.ino, 0, LISTED))?.entries;
            if !inside.is_empty() {
                names.push((folder, name));
                names.extend(inside.into_iter().map(|entry| (inode.ino, entry.name)));
                continue;
            }
        }
        let parked = parking.map(|it| (it, format!(".moving-{}", hex::encode(host::random::<8>()))));
        let parked = parked.as_ref().map(|(parking, name)| (*parking, name.as_bytes()));
        let removed = steps.change(Need::Removing, |meta| {
            match parked {
                Some(parked) => move_folder(meta, inode.ino, parked)?,
                None => unlink(meta, folder, &name, inode.ino)?,
            }
            if steps.fs.is_looked_up(inode.ino) || inode.has_several_names() {
                steps.fs.fence.relinked.lock().insert(inode.ino.0);
            }
            if names.is_empty() { finish(meta) } else { Ok(()) }
        });
        // A step may fail after it has made its change.
        if let Some(parked) = parked {
            steps.outdate_name(parked, inode.ino);
        }
        steps.outdate_name((folder, &name), inode.ino);
        removed?;
    }
    Ok(())
}

fn unlink(meta: &mut Meta, folder: Ino, name: &[u8], ino: Ino) -> Result<()> {
    let (mut parent, mut inode) = (meta.inode(folder)?, meta.inode(ino)?);
    meta.remove_entry(folder, name)?;
    detach(meta, &mut parent, &mut inode)?;
    parent.ctime = Time::now();
    meta.save(&mut parent)?;
    meta.dataset_at(&inode).map_or(Ok(()), |id| meta.remove_dataset(id))
}

/// The new name must be free, and must not lie below the folder.
pub(super) fn move_folder(meta: &mut Meta, ino: Ino, to: (Ino, &[u8])) -> Result<()> {
    let mut names = meta.names(&meta.inode(ino)?)?;
    let (from, name) = names.pop().ok_or_else(|| Error::Damaged(format!("{ino} has no name")))?;
    move_entry(meta, ino, [(from, &name), to], |it| it.ctime = Time::now())
}
