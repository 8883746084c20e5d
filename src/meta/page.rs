//! A page of a database, and the checksum that ends it. SQLite is told to leave those bytes alone, and sees
//! zeros there. Pages count from 0.

use twox_hash::XxHash3_64;

pub const PAGE: usize = 4096;
pub type Page = [u8; PAGE];

pub const RESERVED: usize = 8;
pub const BODY: usize = PAGE - RESERVED;
/// The page at 1 GiB. SQLite keeps its file locks there, and never writes it.
pub const LOCK_PAGE: u32 = (1 << 30) / PAGE as u32;

pub fn offset(number: u32) -> u64 {
    u64::from(number) * PAGE as u64
}

/// The number is part of it, so that a page in the wrong place fails too.
pub fn checksum(number: u32, page: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(number.into(), &page[..BODY])
}

pub fn stored_checksum(page: &Page) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| page[BODY + at]))
}

pub fn seal(number: u32, page: &mut [u8]) {
    let checksum = checksum(number, page);
    page[BODY..].copy_from_slice(&checksum.to_le_bytes());
}

pub fn is_intact(number: u32, page: &Page) -> bool {
    stored_checksum(page) == checksum(number, page) || (number == LOCK_PAGE && *page == [0; PAGE])
}

/// Tells one form of a page from its others, each of which is intact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form(pub u32);

impl Form {
    pub fn of(page: &Page) -> Self {
        Self(stored_checksum(page) as u32)
    }
}

/// Page numbers, at a bit for each.
#[derive(Clone, Default)]
pub struct PageSet {
    bits: Vec<u8>,
    len: usize,
}

impl PageSet {
    /// False if it was there already.
    pub fn insert(&mut self, page: u32) -> bool {
        let (is_new, at) = (!self.contains(page), page as usize / 8);
        if self.bits.len() <= at {
            self.bits.resize(at + 1, 0);
        }
        self.bits[at] |= 1 << (page % 8);
        self.len += usize::from(is_new);
        is_new
    }

    pub fn remove(&mut self, page: u32) {
        if self.contains(page) {
            self.bits[page as usize / 8] ^= 1 << (page % 8);
            self.len -= 1;
        }
    }

    pub fn contains(&self, page: u32) -> bool {
        self.bits.get(page as usize / 8).is_some_and(|bits| bits >> (page % 8) & 1 == 1)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// In order.
    pub fn iter(&self) -> impl Iterator<Item = u32> + '_ {
        let used = (0..).zip(&self.bits).filter(|(_, bits)| **bits != 0);
        used.flat_map(|(at, bits)| {
            (0..8).filter(move |bit| bits >> bit & 1 == 1).map(move |bit| 8 * at + bit)
        })
    }
}

impl Extend<u32> for PageSet {
    fn extend<T: IntoIterator<Item = u32>>(&mut self, pages: T) {
        for page in pages {
            self.insert(page);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flipped_bit_is_noticed_and_so_is_a_page_in_the_wrong_place() {
        let mut page: Page = crate::testing::noise(1, PAGE).try_into().unwrap();
        seal(7, &mut page);
        assert!(is_intact(7, &page) && !is_intact(8, &page) && !is_intact(0, &[0; PAGE]));
        for at in [0, 1234, BODY - 1, BODY, PAGE - 1] {
            let mut rotten = page;
            rotten[at] ^= 16;
            assert!(!is_intact(7, &rotten));
        }
    }
}
