//! The stretches of a pack that are fetched and cached.

use std::collections::HashMap;
use std::ops::{BitAnd, BitOr, Range, Sub};
use std::path::PathBuf;

use crate::store::{Disk, Layout, PackName};

pub const PIECE: u64 = 1 << 20;
/// The least that is fetched. It is a segment of the cipher, which could not open less.
pub const UNIT: u64 = PIECE / u64::BITS as u64;

/// An aligned MiB of a pack. No request goes beyond one, and each has its own file in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Piece {
    pub pack: PackName,
    index: u32,
}

/// Some units of a piece, at a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Units(u64);

/// The files in the cache of a store that is not open.
pub struct Pieces(HashMap<PackName, Vec<(Piece, Units, PathBuf)>>);

impl Pieces {
    pub fn list(layout: &Layout, disk: &Disk) -> Self {
        let mut all = HashMap::<_, Vec<_>>::new();
        for path in disk.list(&layout.pieces()).unwrap_or_default() {
            if let Some((piece, units)) = path.file_name().and_then(|name| Piece::parse(name.to_str()?)) {
                all.entry(piece.pack).or_default().push((piece, units, path));
            }
        }
        Self(all)
    }

    /// Puts into `pack` whatever of it they have.
    pub fn fill(&self, name: PackName, disk: &Disk, pack: &mut [u8]) {
        for (piece, units, path) in self.0.get(&name).into_iter().flatten() {
            let bytes = disk.read(path, PIECE).unwrap_or_default();
            for range in units.rows().map(|row| piece.range_of(row)) {
                let from = bytes
                    .iter()
                    .skip((range.start - piece.start()) as usize)
                    .take((range.end - range.start) as usize);
                pack.iter_mut().skip(range.start as usize).zip(from).for_each(|(to, byte)| *to = *byte);
            }
        }
    }
}

impl Piece {
    /// The pieces that hold a range of a pack, each with its units that do.
    pub fn covering(pack: PackName, range: &Range<u64>) -> impl Iterator<Item = (Self, Units)> + use<> {
        let range = range.clone();
        (range.start / PIECE..range.end.div_ceil(PIECE)).map(move |index| {
            let piece = Self { pack, index: index as u32 };
            (piece, piece.units_of(&range))
        })
    }

    pub fn start(self) -> u64 {
        u64::from(self.index) * PIECE
    }

    pub fn units_of(self, range: &Range<u64>) -> Units {
        let within = |offset: u64| offset.saturating_sub(self.start()).min(PIECE);
        Units::from(within(range.start) / UNIT..within(range.end).div_ceil(UNIT))
    }

    /// The bytes of the pack from the first of the units to the last.
    pub fn range_of(self, units: Units) -> Range<u64> {
        let Range { start, end } = units.bounds();
        self.start() + start * UNIT..self.start() + end * UNIT
    }

    /// The name says which units the file holds. The rest of it is holes.
    pub fn file_name(self, units: Units) -> String {
        let whole = format!("{}.{}", self.pack, self.index);
        if units == Units::ALL { whole } else { format!("{whole}.{:016x}", units.0) }
    }

    pub fn parse(file_name: &str) -> Option<(Self, Units)> {
        let mut fields = file_name.split('.');
        let piece =
            Self { pack: PackName::parse(fields.next()?.as_bytes())?, index: fields.next()?.parse().ok()? };
        let units = Units(fields.next().map_or(Ok(u64::MAX), |bits| u64::from_str_radix(bits, 16)).ok()?);
        (piece.file_name(units) == file_name).then_some((piece, units))
    }
}

impl Units {
    pub const ALL: Self = Self(u64::MAX);

    fn from(units: Range<u64>) -> Self {
        let below = |unit: u64| u64::MAX.checked_shl(unit as u32).map_or(u64::MAX, |above| !above);
        Self(below(units.end) & !below(units.start))
    }

    fn bounds(self) -> Range<u64> {
        self.0.trailing_zeros().into()..(u64::BITS - self.0.leading_zeros()).into()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn bytes(self) -> u64 {
        u64::from(self.0.count_ones()) * UNIT
    }

    /// With the gaps between them.
    pub fn hull(self) -> Self {
        Self::from(self.bounds())
    }

    /// Each row of neighbours.
    pub fn rows(mut self) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let first = (!self.is_empty()).then(|| self.bounds().start)?;
            let row = Self::from(first..first + u64::from((self.0 >> first).trailing_ones()));
            self = self - row;
            Some(row)
        })
    }
}

impl BitOr for Units {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Units {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Units {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_covered_by_whole_units() {
        let range = PIECE - UNIT - 1..2 * PIECE + 1;
        let covering: Vec<_> = Piece::covering(PackName([1; 32]), &range).collect();
        let ranges: Vec<_> = covering.iter().map(|(piece, units)| piece.range_of(*units)).collect();
        assert_eq!(ranges, [PIECE - 2 * UNIT..PIECE, PIECE..2 * PIECE, 2 * PIECE..2 * PIECE + UNIT]);
        for (piece, units) in covering {
            assert_eq!(Piece::parse(&piece.file_name(units)), Some((piece, units)));
        }
    }

    #[test]
    fn units_fall_into_rows() {
        assert_eq!(Vec::from_iter(Units(0b1101 | 1 << 63).rows()), [Units(1), Units(0b1100), Units(1 << 63)]);
        assert_eq!(
            (Vec::from_iter(Units::ALL.rows()), Units(0b10010).hull()),
            (vec![Units::ALL], Units(0b11110))
        );
        assert!(Units::default().hull().is_empty());
    }
}
