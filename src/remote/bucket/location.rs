//! The URL of a remote.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use object_store::path::Path as ObjectPath;

use crate::remote::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    /// `None` for a folder.
    pub(super) bucket: Option<String>,
    pub(super) prefix: ObjectPath,
}

impl Location {
    /// The folder that a `file://` URL names.
    pub fn folder(&self) -> Option<PathBuf> {
        self.bucket.is_none().then(|| format!("/{}", self.prefix).into())
    }
}

impl FromStr for Location {
    type Err = Error;

    /// The path is taken as typed, with no percent-decoding. Errors leave the text out, since a mistaken
    /// URL may hold a key.
    fn from_str(url: &str) -> Result<Self> {
        let refuse = |why: &str| Error::Setup(format!("bad remote URL: {why}"));
        let (bucket, path) = match url.split_once("://") {
            Some(("s3", rest)) => {
                let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
                let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
                if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) || !bucket.chars().all(is_plain) {
                    return Err(refuse(
                        "s3:// is followed by a bucket name alone; the server goes in AWS_ENDPOINT_URL, \
                         and the keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
                    ));
                }
                (Some(bucket.to_owned()), path)
            }
            Some(("file", path)) if path.starts_with('/') && path != "/" => (None, path),
            _ => return Err(refuse("expected s3://BUCKET/PREFIX or file:///ABSOLUTE/PATH")),
        };
        let prefix = ObjectPath::parse(path)
            .map_err(|_| refuse("the path may not hold `//`, `.`, `..` or control characters"))?;
        Ok(Self { bucket, prefix })
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.bucket {
            Some(bucket) => write!(f, "s3://{bucket}/{}", self.prefix),
            None => write!(f, "file:///{}", self.prefix),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_printed_in_a_form_that_parses_to_the_same() {
        for (typed, printed) in [
            ("s3://b", "s3://b/"),
            ("s3://my.bucket/a/b/", "s3://my.bucket/a/b"),
            ("file:///mnt/my nas/100%/", "file:///mnt/my nas/100%"),
        ] {
            let location: Location = typed.parse().unwrap();
            assert_eq!(location.to_string(), printed);
            assert_eq!(printed.parse::<Location>().unwrap(), location);
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_being_repeated() {
        for url in ["hush", "s3://", "s3://id:hush@b/p", "s3://../hush", "file://hush", "file:///a/../hush"] {
            let message = url.parse::<Location>().unwrap_err().to_string();
            assert!(message.starts_with("bad remote URL") && !message.contains("hush"), "{message}");
        }
    }
}
