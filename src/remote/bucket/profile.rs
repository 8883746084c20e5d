//! A profile in the two files of `~/.aws`, read as the AWS tools read them.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::escape;
use crate::remote::{Error, Result};
use crate::store::with_own_rights;

pub type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

pub const MAX_TEXT: u64 = 1 << 20;

/// Where a profile is to be found.
pub struct Profile {
    pub name: String,
    pub credentials: PathBuf,
    pub config: PathBuf,
}

/// What the two files say of a profile, and of its section `services`. Of a name that comes twice, the first counts.
#[derive(Default)]
pub struct Entries {
    /// An indented line has the name of the line above it too, as in `s3.addressing_style`.
    values: Vec<(String, String)>,
    /// Whether either file has the profile.
    pub exists: bool,
}

impl Entries {
    pub fn get(&self, name: &str) -> Option<String> {
        self.values.iter().find(|(key, value)| key == name && !value.is_empty()).map(|it| it.1.clone())
    }

    /// Adds a section of a file, with `prefix` before each name. False if there is none.
    fn add(&mut self, (path, text): (&Path, &str), heading: &[&str], prefix: &str) -> Result<bool> {
        let (mut is_found, mut is_inside, mut values) = (false, false, Vec::new());
        // The last name that was not nested, and how far it is indented.
        let mut above: Option<(String, usize)> = None;
        for (line, number) in text.split('\n').flat_map(|it| it.trim_end().split('\r')).zip(1..) {
            let (indent, line) = (line.len() - line.trim_start().len(), line.trim());
            if let Some((words, _)) = line.strip_prefix('[').and_then(|it| it.split_once(']')) {
                let is_split = || shlex::split(words).is_some_and(|words| words == heading);
                (is_inside, above) = (words == heading.join(" ") || is_split(), None);
                is_found |= is_inside;
            } else if line.is_empty() || line.starts_with(['#', ';']) {
            } else if line.starts_with('[') || (line.ends_with(']') && !line.contains(['=', ':'])) {
                return Err(unreadable(path, &format!("the heading in line {number} lacks a bracket")));
            } else if is_inside {
                // The message leaves out the line, which may hold a key.
                let (name, value) = entry(line)
                    .ok_or_else(|| unreadable(path, &format!("line {number} is not `name = value`")))?;
                match &above {
                    Some((outer, least)) if indent > *least => {
                        values.push((format!("{prefix}{outer}.{name}"), value))
                    }
                    _ => {
                        above = value.is_empty().then(|| (name.clone(), indent));
                        values.push((format!("{prefix}{name}"), value));
                    }
                }
            }
        }
        // Within a file, the later line holds.
        self.values.extend(values.into_iter().rev());
        Ok(is_found)
    }
}

/// The name and the value of a line, without a comment after those.
fn entry(line: &str) -> Option<(String, String)> {
    let (name, mut value) =
        line.split_once(['=', ':']).filter(|it| !it.0.trim_end().contains([' ', '\t']))?;
    let name = name.trim_end().to_ascii_lowercase().replace('-', "_");
    // In a command, it may stand between quotes.
    if name != "credential_process" {
        for start in [" #", "\t#", " ;", "\t;"] {
            value = value.split_once(start).map_or(value, |(before, _)| before);
        }
    }
    Some((name, value.trim().to_owned()))
}

/// With the home folder in place of `~`, and in full, since the daemon leaves its working directory.
pub fn expanded(path: &str, variable: Variables<'_>) -> PathBuf {
    let home = variable("HOME").map(PathBuf::from).or_else(std::env::home_dir).unwrap_or("/".into());
    let path = Path::new(path).strip_prefix("~").map_or_else(|_| path.into(), |rest| home.join(rest));
    std::path::absolute(&path).unwrap_or(path)
}

impl Profile {
    /// `None` unless the user has named one.
    pub fn name_in(variable: Variables<'_>) -> Option<String> {
        variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"))
    }

    pub fn chosen_by(variable: Variables<'_>) -> Self {
        let file = |name: &str, usual: &str| expanded(&variable(name).unwrap_or(usual.into()), variable);
        Self {
            name: Self::name_in(variable).unwrap_or("default".into()),
            credentials: file("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
            config: file("AWS_CONFIG_FILE", "~/.aws/config"),
        }
    }

    pub fn entries(&self) -> Result<Entries> {
        let (credentials, config) = (read(&self.credentials)?, read(&self.config)?);
        let (credentials, config) = ((&*self.credentials, &*credentials), (&*self.config, &*config));
        let (mut entries, name) = (Entries::default(), &*self.name);
        for (file, heading) in [(credentials, &[name][..]), (config, &["profile", name]), (config, &[name])] {
            entries.exists |= entries.add(file, heading, "")?;
        }
        if let Some(services) = entries.get("services")
            && !entries.add(config, &["services", &services], "services.")?
        {
            return Err(unreadable(
                &self.config,
                &format!("it has no `[services {}]`", services.escape_debug()),
            ));
        }
        if entries.get("services.endpoint_url").is_some() {
            return Err(unreadable(
                &self.config,
                "in `[services]`, indent `endpoint_url` below a line `s3 =`",
            ));
        }
        Ok(entries)
    }
}

fn unreadable(path: &Path, cause: &str) -> Error {
    Error::Setup(format!("cannot read {}: {cause}", escape::path(path)))
}

/// The profile is that of whoever ran the command, who need not own the store.
pub fn as_caller<T>(work: impl FnOnce() -> std::result::Result<T, String>) -> std::result::Result<T, String> {
    with_own_rights(|| Ok(work())).map_err(|error| error.to_string())?
}

/// A file that is not there, or in a folder that is closed to us, is empty.
fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read =
        as_caller(|| match File::open(path).and_then(|file| file.take(MAX_TEXT).read_to_end(&mut bytes)) {
            Err(error) if path.exists() => Err(error.to_string()),
            _ if bytes.contains(&0) => Err("save it as UTF-8".into()),
            _ => Ok(()),
        });
    read.map_err(|cause| unreadable(path, &cause))?;
    Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').to_owned())
}
