//! A chunker's name and settings, as users write them and the store records them.

use std::fmt;
use std::str::FromStr;

use crate::size;

const KIB: usize = 1024;
const LARGEST_CHUNK: usize = 1024 * KIB;
const LEAST_AVG: usize = 64;
const DEFAULT_LEVEL: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Algorithm {
    FastCdc,
    Gear,
    Rabin,
    Ae,
    Fixed,
    Sliding,
    Tttd,
    Leap,
    LeapTttd,
    Pcompress,
}

use Algorithm::*;

impl Algorithm {
    const ALL: [Self; 10] = [FastCdc, Gear, Rabin, Ae, Fixed, Sliding, Tttd, Leap, LeapTttd, Pcompress];

    fn name(self) -> &'static str {
        match self {
            FastCdc => "fastcdc",
            Gear => "gear",
            Rabin => "rabin",
            Ae => "ae",
            Fixed => "fixed",
            Sliding => "sliding",
            Tttd => "tttd",
            Leap => "leap",
            LeapTttd => "leap-tttd",
            Pcompress => "pcompress",
        }
    }

    fn settings(self) -> &'static [&'static str] {
        match self {
            FastCdc => &["min", "avg", "max", "level"],
            Fixed => &["size"],
            _ => &["min", "avg", "max"],
        }
    }

    /// The settings that the algorithm's paper uses.
    fn defaults(self) -> Spec {
        let [min, avg, max] = match self {
            FastCdc => [4, 8, 64],
            Gear | Rabin | Ae => [2, 8, 64],
            Fixed => [8, 8, 8],
            Sliding | Tttd | Leap | LeapTttd => [4, 8, 12],
            Pcompress => [3, 4, 64],
        }
        .map(|kib| kib * KIB);
        Spec { algorithm: self, min, avg, max, level: DEFAULT_LEVEL }
    }

    /// Windows reach back from a cut, and must stay inside the shortest chunk.
    fn least_min(self) -> usize {
        match self {
            FastCdc | Gear | Ae | Fixed | Pcompress => 16,
            Rabin => super::rabin::WINDOW,
            Sliding | Tttd => super::sliding::WINDOW,
            Leap | LeapTttd => super::leap::REACH,
        }
    }
}

/// A chunker with settings that are known to work, written as `fastcdc:min=4k,avg=8k,max=64k,level=2`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spec {
    pub(super) algorithm: Algorithm,
    pub(super) min: usize,
    pub(super) avg: usize,
    pub(super) max: usize,
    pub(super) level: u32,
}

impl Spec {
    /// Every chunker with its default settings, the default chunker first.
    pub fn all() -> Vec<Self> {
        Algorithm::ALL.map(Algorithm::defaults).into()
    }

    /// The same proportions around another `avg`, as far as the limits allow.
    fn scaled_to(self, avg: usize) -> Self {
        let scale = |len: usize| (len as u64 * avg as u64 / self.avg as u64) as usize;
        let min = scale(self.min).max(self.algorithm.least_min());
        Self { min, avg, max: scale(self.max).min(LARGEST_CHUNK), ..self }
    }

    fn validated(self) -> Result<Self, String> {
        let Self { algorithm, min, avg, max, .. } = self;
        let (name, least_min) = (algorithm.name(), algorithm.least_min());
        let [min_text, avg_text, max_text] = [min, avg, max].map(Exact);
        let avg_counts_from_min = matches!(algorithm, Sliding | Tttd | Leap | LeapTttd);
        Err(if avg < LEAST_AVG {
            let setting = if algorithm == Fixed { "size" } else { "avg" };
            format!("{setting}={avg_text} is too small; use at least {LEAST_AVG}")
        } else if min < least_min {
            format!("min={min_text} is too small for {name}; use at least {least_min}")
        } else if min > avg {
            format!("min={min_text} is above avg={avg_text}; raise avg or lower min")
        } else if avg > max {
            format!("avg={avg_text} is above max={max_text}; raise max or lower avg")
        } else if min == max && algorithm != Fixed {
            format!(
                "min={min_text} and max={max_text} leave no choice of cut; raise max or use fixed:size={max_text}"
            )
        } else if avg_counts_from_min && avg - min < LEAST_AVG {
            format!(
                "avg={avg_text} is too close to min={min_text}; {name} needs avg at least {LEAST_AVG} above min"
            )
        } else if matches!(algorithm, Gear | Rabin | Pcompress) && !avg.is_power_of_two() {
            let (below, above) = (Exact(1 << avg.ilog2()), Exact(avg.next_power_of_two()));
            format!("avg={avg_text} is not a power of two, which {name} needs; use {below} or {above}")
        } else {
            return Ok(self);
        })
    }
}

impl Default for Spec {
    fn default() -> Self {
        FastCdc.defaults()
    }
}

impl FromStr for Spec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, list) = text.split_once(':').map_or((text, None), |(name, list)| (name, Some(list)));
        let Some(algorithm) = Algorithm::ALL.into_iter().find(|algorithm| algorithm.name() == name) else {
            let names = Algorithm::ALL.map(Algorithm::name).join(", ");
            return Err(format!("there is no chunker {name:?}; choose one of {names}"));
        };

        let [mut min, mut avg, mut max, mut level] = [None; 4];
        for setting in list.into_iter().flat_map(|list| list.split(',')) {
            let (key, value) = setting.split_once('=').ok_or_else(|| {
                format!("{setting:?} is not a setting; write them as in {}", algorithm.defaults())
            })?;
            let (slot, value) = match (key.trim(), algorithm) {
                ("avg", _) | ("size", Fixed) => (&mut avg, parse_len(value)),
                ("min", _) if algorithm != Fixed => (&mut min, parse_len(value)),
                ("max", _) if algorithm != Fixed => (&mut max, parse_len(value)),
                ("level", FastCdc) => (&mut level, parse_level(value)),
                _ => {
                    let known = algorithm.settings().join(", ");
                    return Err(format!("{name} has no setting {key:?}; it takes {known}"));
                }
            };
            let key = key.trim();
            if slot.replace(value.map_err(|why| format!("{key}: {why}"))?).is_some() {
                return Err(format!("{key} is set twice; keep one"));
            }
        }

        let defaults = algorithm.defaults();
        let base = avg.map_or(defaults.clone(), |avg| defaults.scaled_to(avg));
        let level = level.map_or(base.level, |level| level as u32);
        Self { min: min.unwrap_or(base.min), max: max.unwrap_or(base.max), level, ..base }.validated()
    }
}

fn parse_len(text: &str) -> Result<usize, String> {
    match size::parse(text)? {
        len if len <= LARGEST_CHUNK as u64 => Ok(len as usize),
        len => Err(format!(
            "{} is too large for a chunk; use at most {}",
            size::human(len),
            Exact(LARGEST_CHUNK)
        )),
    }
}

fn parse_level(text: &str) -> Result<usize, String> {
    let level = text.trim().parse().ok().filter(|level| *level <= 3);
    level.ok_or_else(|| format!("{text:?} is not a level; use 0, 1, 2 or 3"))
}

/// Spells every setting out, so that a recorded spec does not depend on the defaults.
impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = self.algorithm.name();
        let [min, avg, max] = [self.min, self.avg, self.max].map(Exact);
        f.pad(&match self.algorithm {
            FastCdc => format!("{name}:min={min},avg={avg},max={max},level={}", self.level),
            Fixed => format!("{name}:size={avg}"),
            _ => format!("{name}:min={min},avg={avg},max={max}"),
        })
    }
}

/// A length in the largest unit that loses nothing.
struct Exact(usize);

impl fmt::Display for Exact {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            0 => write!(f, "0"),
            len if len % (KIB * KIB) == 0 => write!(f, "{}m", len / (KIB * KIB)),
            len if len % KIB == 0 => write!(f, "{}k", len / KIB),
            len => write!(f, "{len}"),
        }
    }
}
