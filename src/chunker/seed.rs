//! The fixed source of every table. It is spelled out here so that no update of a crate can move a cut.

/// The SplitMix64 generator.
pub struct Seed(u64);

impl Seed {
    /// A stream of its own for each name.
    pub const fn named(name: &[u8; 8]) -> Self {
        Self(u64::from_be_bytes(*name))
    }

    pub const fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    /// A random word for each value of a byte.
    pub const fn table(&mut self) -> [u64; 256] {
        let mut table = [0; 256];
        let mut byte = 0;
        while byte < 256 {
            table[byte] = self.next();
            byte += 1;
        }
        table
    }
}
