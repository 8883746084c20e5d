//! Which pages a new copy writes, and which parts of the old one it keeps.
//!
//! A page that has changed is dead weight in its old part. To shed that, the copy also writes anew what is
//! left of the emptiest parts: as many pages again as have changed, or more if a third of it is dead.

use crate::meta::PageSet;
use crate::meta::backup::{PART_PAGES, Part};

pub(super) struct Plan {
    pub kept: Vec<Part>,
    pub due: PageSet,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// In step with what has changed.
    Usual,
    /// Until no page is dead.
    Thorough,
}

/// How many of a part's pages still count.
#[derive(Clone, Copy)]
struct Use {
    place: usize,
    live: usize,
    dead: usize,
}

/// For a database of `pages`, of which all but the `changed` ones are as the `old` parts have them.
/// A part that is not `is_there` is written anew.
pub(super) fn plan(
    old: Vec<Part>,
    is_there: impl Fn(&Part) -> bool,
    changed: &PageSet,
    pages: u32,
    effort: Effort,
) -> Plan {
    let mut uses = Vec::new();
    each_live_page(&old, changed, pages, |place, live| {
        uses.push(Use { place, live: live.len(), dead: old[place].pages().count() - live.len() });
    });
    uses.retain(|it| is_there(&old[it.place]));
    // The first to go are those that cost least for what they free. To the manifest, a short part is waste too.
    uses.sort_by_key(|it| it.live * PART_PAGES / (it.dead + 1));

    let mut allowance = changed.len();
    let (mut dead, mut count) = (uses.iter().map(|it| it.dead).sum::<usize>(), uses.len());
    let mut is_kept = vec![false; old.len()];
    for it in uses {
        let is_short = it.live < PART_PAGES / 2;
        let must_go = (it.dead > 0 && (effort == Effort::Thorough || 2 * dead > pages as usize))
            || (is_short && count > 32 + 2 * pages as usize / PART_PAGES);
        let is_cheap = it.live <= allowance && (is_short || 8 * it.dead >= it.live);
        if must_go || is_cheap {
            (allowance, dead, count) = (allowance.saturating_sub(it.live), dead - it.dead, count - 1);
        } else {
            is_kept[it.place] = true;
        }
    }

    let mut held = PageSet::default();
    each_live_page(&old, changed, pages, |place, live| {
        held.extend(live.iter().copied().filter(|_| is_kept[place]));
    });
    let mut due = PageSet::default();
    due.extend((0..pages).filter(|page| !held.contains(*page)));
    let kept = old.into_iter().zip(is_kept).filter_map(|(part, is_kept)| is_kept.then_some(part));
    Plan { kept: kept.collect(), due }
}

/// Visits each part, by its place, with those of its pages that nothing newer replaces.
fn each_live_page(parts: &[Part], changed: &PageSet, pages: u32, mut visit: impl FnMut(usize, &[u32])) {
    let mut replaced = changed.clone();
    for (place, part) in parts.iter().enumerate().rev() {
        visit(
            place,
            &part.pages().filter(|page| *page < pages && replaced.insert(*page)).collect::<Vec<_>>(),
        );
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn copies_stay_whole_and_small_and_write_in_step_with_the_change() {
        let (mut random, mut parts, mut database) =
            (fastrand::Rng::with_seed(1), Vec::new(), vec![0; 20_000]);
        let (mut contents, mut changes, mut written) = (HashMap::new(), 0, 0);
        for round in 1..300 {
            let (old_len, mut changed) = (database.len(), PageSet::default());
            database.resize(old_len + random.usize(..100) - 50, round);
            let scattered: Vec<_> =
                (0..random.usize(..400)).map(|_| random.usize(..database.len())).collect();
            for page in scattered.into_iter().chain(old_len..database.len()) {
                database[page] = round;
                changes += usize::from(changed.insert(page as u32));
            }
            let is_there = |part: &Part| round % 50 != 0 || part.name[0] > 10;
            let Plan { kept, due } = plan(parts, is_there, &changed, database.len() as u32, Effort::Usual);
            parts = kept;
            for numbers in due.iter().collect::<Vec<_>>().chunks(PART_PAGES) {
                let part = Part::new(numbers, format!("{round} {}", numbers[0]).as_bytes());
                contents.insert(
                    part.name,
                    numbers.iter().map(|page| database[*page as usize]).collect::<Vec<_>>(),
                );
                written += if round > 1 { numbers.len() } else { 0 };
                parts.push(part);
            }

            let copied: Vec<_> =
                parts.iter().flat_map(|it| it.pages().zip(contents[&it.name].clone())).collect();
            assert!(copied.len() <= database.len() * 3 / 2 && parts.len() < 250, "round {round}");
            let copied: HashMap<u32, i32> = copied.into_iter().collect();
            assert!((0..).zip(&database).all(|(page, version)| copied[&page] == *version), "round {round}");
        }
        assert!(written < 3 * changes, "{written} for {changes}");
    }
}
