//! Reading a passphrase from a file.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use unicode_normalization::UnicodeNormalization;

use super::error::{Error, Result};

const MAX_PASSPHRASE: u64 = 64 << 10;

pub struct Passphrase(pub(super) Vec<u8>);

impl Passphrase {
    /// Text that looks the same gives the same key: how it is encoded and how its lines end do not count.
    /// These rules are part of the format.
    pub fn read(path: &Path) -> Result<Self> {
        let refuse =
            |why: &str| Error::Setup(format!("the passphrase file {} {why}", crate::escape::path(path)));
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_PASSPHRASE + 1).read_to_end(&mut bytes))
            .map_err(|cause| refuse(&format!("cannot be read: {cause}")))?;
        if bytes.len() as u64 > MAX_PASSPHRASE {
            return Err(refuse("is over 64 KiB; is it the right file?"));
        }
        let text = from_utf16(&bytes).or_else(|| String::from_utf8(bytes.clone()).ok());
        let text = text.map_or(bytes, |text| text.nfc().collect::<String>().into_bytes());
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
        let lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end);
        let mut text = lines.collect::<Vec<_>>().join(&b'\n');
        while text.pop_if(|byte| *byte == b'\n').is_some() {}
        if text.is_empty() { Err(refuse("is empty")) } else { Ok(Self(text)) }
    }

    /// What else to say if it does not fit.
    pub(super) fn hint(&self) -> &'static str {
        match str::from_utf8(&self.0) {
            Ok(_) => "",
            Err(_) => ", which is not UTF-8: if it holds text with accents, save it as UTF-8",
        }
    }
}

/// The text of a file that has UTF-16's byte-order mark, as Windows PowerShell writes them.
fn from_utf16(bytes: &[u8]) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    let unit = match pairs.first()? {
        [0xff, 0xfe] => u16::from_le_bytes,
        [0xfe, 0xff] => u16::from_be_bytes,
        _ => return None,
    };
    char::decode_utf16(pairs.iter().copied().map(unit)).map(|c| c.ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<u8>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Passphrase::read(file.path()).map(|passphrase| passphrase.0)
    }

    #[test]
    fn what_an_editor_adds_is_no_part_of_the_passphrase() {
        for file in [
            &b"a \nb"[..],
            b"a \nb\n",
            b"a \r\nb\r\n\r\n",
            b"\xef\xbb\xbfa \nb\r\n",
            b"\xff\xfea\0 \0\r\0\n\0b\0\r\0\n\0",
            b"\xfe\xff\0a\0 \0\n\0b",
        ] {
            assert_eq!(read(file).unwrap(), b"a\nb");
        }
        assert_eq!(read(" a\u{308}\t\n  \n".as_bytes()).unwrap(), " \u{e4}".as_bytes());
        assert_eq!(read(b"not \xff text\n").unwrap(), b"not \xff text");
        assert!(read(b"\xef\xbb\xbf\r\n").unwrap_err().to_string().ends_with("is empty"));
    }
}
