//! A listing goes on after any of its offsets, and those are short wherever they can be.

use std::collections::HashMap;

use super::Fixture;
use crate::meta::{Entry, Ino};

fn list_after(fs: &Fixture, folder: Ino, offset: u64) -> Vec<Entry> {
    let mut entries = Vec::new();
    let take = |entry: &Entry| {
        entries.push(entry.clone());
        true
    };
    fs.list(folder, offset, false, take).map(|()| entries).unwrap()
}

fn names(entries: &[Entry]) -> Vec<&[u8]> {
    entries.iter().map(|it| &it.name[..]).collect()
}

#[test]
fn only_a_name_that_shares_its_short_offset_has_a_long_one() {
    let (fs, mut seen) = (Fixture::new(), HashMap::new());
    let position = |name: &str| fs.volume.db.lock().position(name.as_bytes());
    let mut candidates = (0..).map(|number| format!("name {number}"));
    let twins = candidates.by_ref().find_map(|it| Some([seen.insert(position(&it) >> 31, it.clone())?, it]));
    let twins = twins.unwrap();
    // With 63 before them, the two lie in different holds of the lock.
    for before in [5, 63] {
        let (top, first) = (before.to_string(), position(&twins[0]).min(position(&twins[1])));
        let earlier = Vec::from_iter(candidates.by_ref().filter(|it| position(it) < first).take(before));
        let later = Vec::from_iter(candidates.by_ref().filter(|it| position(it) > first).take(5));
        let live = fs.folder("", &top);
        [&earlier[..], &twins, &later].concat().iter().for_each(|it| _ = fs.put(&format!("{top}/{it}"), b""));
        fs.create_snapshot(top.as_bytes()).unwrap();

        for folder in [live, fs.ino(&format!(".snapshots/{top}/{top}"))] {
            let all = list_after(&fs, folder, 0);
            let long = all.iter().enumerate().filter(|(_, it)| it.position > i32::MAX as u64);
            assert_eq!((all.len(), long.map(|it| it.0).collect()), (before + 9, vec![before + 2]));
            for (place, entry) in all.iter().enumerate() {
                assert_eq!(names(&list_after(&fs, folder, entry.position)), names(&all[place + 1..]));
            }
        }
        let all = list_after(&fs, live, 0);
        for (place, entry) in all.iter().enumerate().skip(2) {
            fs.remove(live, &entry.name, false).unwrap();
            assert_eq!(names(&list_after(&fs, live, entry.position)), names(&all[place + 1..]));
        }
    }
}
