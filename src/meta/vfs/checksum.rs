//! The checksum that ends each page of the main file. SQLite is told to leave those bytes alone, and
//! sees zeros there.

use twox_hash::XxHash3_64;

use super::{PAGE, Page};

pub const RESERVED: usize = 8;
pub const BODY: usize = PAGE - RESERVED;
/// The page at 1 GiB. SQLite keeps its file locks there, and never writes it.
const LOCK_PAGE: u32 = (1 << 30) / PAGE as u32;

/// Pages count from 0. The number is part of it, so that a page in the wrong place fails too.
pub fn of(number: u32, page: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(number.into(), &page[..BODY])
}

pub fn stored(page: &Page) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| page[BODY + at]))
}

pub fn seal(number: u32, page: &mut [u8]) {
    let checksum = of(number, page);
    page[BODY..].copy_from_slice(&checksum.to_le_bytes());
}

pub fn is_intact(number: u32, page: &Page) -> bool {
    stored(page) == of(number, page) || number == LOCK_PAGE
}

/// The page, if flipping one bit makes it intact. The odds of a wrong one are 1 in 2^49.
pub fn with_one_bit_flipped(number: u32, mut page: Page) -> Option<Page> {
    for bit in 0..8 * PAGE {
        page[bit / 8] ^= 1 << (bit % 8);
        if is_intact(number, &page) {
            return Some(page);
        }
        page[bit / 8] ^= 1 << (bit % 8);
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flipped_bit_is_noticed_and_found() {
        let mut page: Page = crate::testing::noise(1, PAGE).try_into().unwrap();
        seal(7, &mut page);
        assert!(is_intact(7, &page) && !is_intact(8, &page) && !is_intact(0, &[0; PAGE]));
        for at in [0, 1234, BODY - 1, BODY, PAGE - 1] {
            let mut rotten = page;
            rotten[at] ^= 16;
            assert!(!is_intact(7, &rotten) && with_one_bit_flipped(7, rotten) == Some(page));
            rotten[77] ^= 1;
            assert!(with_one_bit_flipped(7, rotten).is_none());
        }
    }
}
