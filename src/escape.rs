//! Names are bytes. This is how they are printed, so that none can garble a terminal or a log.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The files of a store are reached through a descriptor of its folder.
pub const DESCRIPTORS: &str = "/proc/self/fd";

/// Printable text stays as it is; a backslash is doubled and any other byte becomes `\xNN`.
pub fn name(bytes: &[u8]) -> String {
    let mut text = String::new();
    let hex = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for part in bytes.utf8_chunks() {
        for character in part.valid().chars() {
            let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            match character {
                '\\' => text.push_str("\\\\"),
                _ if character.is_control() || reorders => {
                    hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(character),
            }
        }
        hex(&mut text, part.invalid());
    }
    text
}

/// For text from another machine. That should have escaped its names already, so a backslash stays single.
pub fn foreign(text: &str) -> String {
    const LONGEST: usize = 2000;
    name(&text.as_bytes()[..text.len().min(LONGEST)]).replace(r"\\", r"\")
}

pub fn path(path: &Path) -> String {
    name(real_path(path).as_os_str().as_bytes())
}

/// The path as people know it, if it goes through a descriptor that is still open.
pub fn real_path(path: &Path) -> PathBuf {
    let resolve = || {
        let mut rest = path.strip_prefix(DESCRIPTORS).ok()?.components();
        let mut real = Path::new(DESCRIPTORS).join(rest.next()?).read_link().ok()?;
        real.extend(rest);
        Some(real).filter(|real| real.is_absolute())
    };
    resolve().unwrap_or_else(|| path.to_owned())
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_printable_text_is_left_alone() {
        assert_eq!(super::name("naïve name".as_bytes()), "naïve name");
        assert_eq!(super::name(b"a\nb\x1b[0m\xff\\"), r"a\x0ab\x1b[0m\xff\\");
    }
}
