//! Sizes as people write and read them. Every unit is a power of 1024.

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// Reads a size such as `8192`, `8k`, `8KB`, `8 KiB` or `1.5G`, rounding down to whole bytes.
pub fn parse(text: &str) -> Result<u64, String> {
    let junk = || format!("{text:?} is not a size; write one like 8192, 8k, 64MiB or 1.5G");
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let trimmed = text.trim();
    let (number, unit) = trimmed.split_at(trimmed.find(|c| !is_numeric(c)).unwrap_or(trimmed.len()));
    let scale = unit_bytes(unit.trim_start()).ok_or_else(junk)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    if whole.is_empty() || fraction.is_empty() || fraction.contains('.') {
        return Err(junk());
    }
    if scale == 1 && fraction.bytes().any(|digit| digit != b'0') {
        return Err(format!("{text:?} is not a whole number of bytes; add a unit, as in 1.5G"));
    }
    // Dividing from the last digit to the first is exact however many digits there are.
    let part = fraction.bytes().rfold(0, |part, digit| (part + u64::from(digit - b'0') * scale) / 10);
    let bytes = whole.parse::<u64>().ok().and_then(|whole| whole.checked_mul(scale)?.checked_add(part));
    bytes.ok_or_else(|| format!("{text:?} is too large; a size must be under 16 EiB"))
}

/// The most that something may take, if there is a limit.
#[derive(Clone, Copy)]
pub struct Cap(pub Option<u64>);

/// Reads `none`, or else a size by `parse`.
pub fn parse_cap(text: &str, parse: fn(&str) -> Result<u64, String>) -> Result<Cap, String> {
    if text.trim().eq_ignore_ascii_case("none") { Ok(Cap(None)) } else { parse(text).map(Some).map(Cap) }
}

/// Reads bytes a second: a size, or bits as a line is sold, such as `4mbit` or `800 kbit/s`, in 1000s.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let amount = lower.strip_suffix("/s").unwrap_or(&lower);
    let in_bits = [("kbit", 1e3), ("mbit", 1e6), ("gbit", 1e9), ("kbps", 1e3), ("mbps", 1e6), ("gbps", 1e9)];
    let rate = match in_bits.iter().find_map(|(unit, bits)| Some((amount.strip_suffix(unit)?, bits))) {
        Some((number, bits)) => number.trim().parse::<f64>().ok().map(|number| (number * bits / 8.0) as u64),
        None => parse(amount).ok(),
    };
    rate.filter(|rate| *rate >= 8 << 10).ok_or_else(|| {
        format!("{text:?} is not a rate of at least 8k; write bytes a second like 500k, or bits like 4mbit")
    })
}

fn unit_bytes(unit: &str) -> Option<u64> {
    if unit.is_empty() {
        return Some(1);
    }
    let power = UNITS.iter().position(|name| {
        let letter = &name[..1];
        let short = if *name == "B" { "B".to_owned() } else { format!("{letter}B") };
        [name, letter, &short].iter().any(|spelling| spelling.eq_ignore_ascii_case(unit))
    })?;
    Some(1 << (10 * power))
}

/// Writes a size for reading: `512 B`, `1.25 GiB`.
pub fn human(bytes: u64) -> String {
    if bytes < 1024 {
        return format!("{bytes} B");
    }
    let (mut value, mut power) = (bytes as f64, 0);
    // Anything that would be rounded to 1024.00 takes the next unit.
    while value >= 1023.995 {
        value /= 1024.0;
        power += 1;
    }
    format!("{value:.2} {}", UNITS[power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_read() {
        for text in ["8192", "8192b", "8192.0", "8k", "8K", "8KB", "8KiB", "8kib", " 8 KiB ", "0.0078125m"] {
            assert_eq!(parse(text), Ok(8192), "{text}");
        }
        assert_eq!(parse("0"), Ok(0));
        assert_eq!(parse("1.5G"), Ok(3 << 29));
        assert_eq!(parse("2t"), Ok(2 << 40));
        assert_eq!(parse("0.1k"), Ok(102));
        assert_eq!(parse("18446744073709551615"), Ok(u64::MAX));
        assert_eq!(parse("15.999999999999999999999999999999999999999999E"), Ok(u64::MAX));
    }

    #[test]
    fn a_rate_is_in_bytes_or_in_bits() {
        let rates = ["500k", "2MiB/s", "4mbit", "0.8 Mbit/s", "10Mbps"].map(|text| parse_rate(text).unwrap());
        assert_eq!(rates, [500 << 10, 2 << 20, 500_000, 100_000, 1_250_000]);
        for text in ["", "0", "5", "-4mbit", "nanmbit", "fast"] {
            assert!(parse_rate(text).unwrap_err().contains("like 500k"), "{text}");
        }
    }

    #[test]
    fn refusals_say_why() {
        for text in
            ["", "k", "-1", "+1", "1x", "1kk", "1bb", "1ib", "1.", ".5k", "1.2.3k", "1e3", "8é", "1 2"]
        {
            assert!(parse(text).unwrap_err().contains("is not a size"), "{text}");
        }
        for text in ["18446744073709551616", "16777216t", "16E"] {
            assert!(parse(text).unwrap_err().contains("too large"), "{text}");
        }
        assert!(parse("1.5").unwrap_err().contains("whole number"));
    }

    #[test]
    fn sizes_are_written_in_the_largest_unit() {
        let written = [0, 1023, 1024, (1 << 20) - 1, 5 << 28, u64::MAX].map(human);
        assert_eq!(written, ["0 B", "1023 B", "1.00 KiB", "1.00 MiB", "1.25 GiB", "16.00 EiB"]);
    }
}
