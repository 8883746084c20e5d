//! Reading and writing the integers of the stored formats. A reader gives `None` for bad input.

use twox_hash::XxHash3_64;

/// Appends `value` as LEB128.
pub fn put(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Appends the difference `value - base`, zigzagged so that a small step either way is short.
pub fn put_delta(out: &mut Vec<u8>, value: u64, base: u64) {
    let delta = value.wrapping_sub(base) as i64;
    put(out, ((delta << 1) ^ (delta >> 63)) as u64);
}

/// Appends a checksum of `bytes`.
pub fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    let checksum = XxHash3_64::oneshot(&bytes) as u32;
    bytes.extend(checksum.to_le_bytes());
    bytes
}

pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Reads what [`seal`] wrote, if its checksum holds.
    pub fn sealed(bytes: &'a [u8]) -> Option<Self> {
        let (body, checksum) = bytes.split_last_chunk()?;
        (XxHash3_64::oneshot(body) as u32 == u32::from_le_bytes(*checksum)).then_some(Self(body))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn varint(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    pub fn varint32(&mut self) -> Option<u32> {
        self.varint()?.try_into().ok()
    }

    pub fn delta(&mut self, base: u64) -> Option<u64> {
        let zigzag = self.varint()?;
        Some(base.wrapping_add((zigzag >> 1) ^ (zigzag & 1).wrapping_neg()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_come_back() {
        for value in [0, 1, 127, 128, u64::from(u32::MAX), u64::MAX] {
            let mut bytes = Vec::new();
            put(&mut bytes, value);
            put_delta(&mut bytes, value, 1000);
            let mut reader = Reader(&bytes);
            assert_eq!((reader.varint(), reader.delta(1000)), (Some(value), Some(value)));
            assert_eq!(reader.varint(), None);
        }
    }

    #[test]
    fn a_seal_notices_any_flipped_bit() {
        let sealed = seal(b"extents".to_vec());
        assert_eq!(Reader::sealed(&sealed).unwrap().0, b"extents");
        for bit in 0..sealed.len() * 8 {
            let mut flipped = sealed.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(Reader::sealed(&flipped).is_none());
        }
    }
}
