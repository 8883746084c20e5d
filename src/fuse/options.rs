//! The options of `mount -o`.

use std::num::NonZeroUsize;
use std::str::FromStr;
use std::time::Duration;

use rustix::mount::MountFlags;

use super::mounts::Mount;
use crate::budget::Budget;
use crate::settings::parse_store_size;
use crate::size;
use crate::volume::{DAY, Options};

const MIN_CACHE_SIZE: u64 = 2 * crate::store::pack::TARGET_SIZE;

/// The kernel's flags, each with the option that sets it and the one that clears it, if there is one.
const FLAGS: [(MountFlags, &str, Option<&str>); 8] = [
    (MountFlags::RDONLY, "ro", Some("rw")),
    (MountFlags::NOSUID, "nosuid", Some("suid")),
    (MountFlags::NODEV, "nodev", Some("dev")),
    (MountFlags::NOEXEC, "noexec", Some("exec")),
    (MountFlags::NOATIME, "noatime", Some("atime")),
    (MountFlags::NOSYMFOLLOW, "nosymfollow", Some("symfollow")),
    (MountFlags::SYNCHRONOUS, "sync", Some("async")),
    (MountFlags::DIRSYNC, "dirsync", None),
];

/// These speak to `mount` or systemd, or ask for what holds anyway.
const IGNORED: &str = "defaults auto noauto nofail _netdev user nouser users nousers owner noowner group nogroup \
    relatime norelatime strictatime nostrictatime diratime nodiratime lazytime nolazytime iversion noiversion mand \
    nomand silent loud default_permissions acl user_xattr seclabel";

/// Our own, as a shell is to complete them.
const OWN: &str =
    "allow_other remount take_over size= cache_size= upload_limit= threads= memory= scrub= recompress=off";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountOptions {
    pub flags: MountFlags,
    pub allow_other: bool,
    pub size: Option<u64>,
    pub threads: Option<NonZeroUsize>,
    pub memory: Option<Budget>,
    pub cache_size: u64,
    pub take_over: bool,
    pub remount: bool,
    pub upload_limit: Option<u64>,
    pub recompress: bool,
    pub scrub: Option<Duration>,
    /// The options for SELinux, as they were given.
    pub contexts: Vec<String>,
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            flags: MountFlags::NOSUID | MountFlags::NODEV,
            allow_other: false,
            size: None,
            threads: None,
            memory: None,
            cache_size: 10 << 30,
            take_over: false,
            remount: false,
            upload_limit: None,
            recompress: Options::default().recompress,
            scrub: Options::default().scrub,
            contexts: Vec::new(),
        }
    }
}

impl MountOptions {
    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }

    pub fn opens_devices(&self) -> bool {
        !self.flags.contains(MountFlags::NODEV)
    }

    /// Whether any of them is one that a remount cannot change.
    pub fn has_settings_of_the_daemon(&self) -> bool {
        let Self { flags, allow_other, remount, size, contexts, .. } = self.clone();
        *self != Self { flags, allow_other, remount, size, contexts, ..Self::default() }
    }

    /// The flags as `fusermount3` wants them: those that differ from its defaults, which are ours.
    pub(super) fn flag_names(&self) -> impl Iterator<Item = &'static str> {
        let changed = FLAGS.iter().filter(|(flag, ..)| (self.flags ^ Self::default().flags).contains(*flag));
        changed.filter_map(|(flag, set, clear)| if self.flags.contains(*flag) { Some(*set) } else { *clear })
    }

    /// Options that give every flag the state that it has on `mount`.
    pub fn restating(mount: &Mount) -> String {
        let names = FLAGS
            .iter()
            .filter_map(|(_, set, clear)| if mount.has_option(set) { Some(*set) } else { *clear });
        names.collect::<Vec<_>>().join(",")
    }

    /// Those that do something. One that ends in `=` takes a value.
    pub fn names() -> impl Iterator<Item = &'static str> {
        OWN.split(' ').chain(FLAGS.iter().flat_map(|(_, set, clear)| [Some(*set), *clear]).flatten())
    }

    /// As for mount(8), a comma between double quotes belongs to the value.
    pub fn split(list: &str) -> impl Iterator<Item = &str> {
        let mut is_quoted = false;
        let is_separator = move |character: char| {
            is_quoted ^= character == '"';
            character == ',' && !is_quoted
        };
        list.split(is_separator).map(str::trim).filter(|it| !it.is_empty())
    }

    /// Whether there is such an option, be its value right or wrong.
    pub fn knows(option: &str) -> bool {
        Self::default().add(option) != Ok(false)
    }

    /// False if there is no such option.
    fn add(&mut self, option: &str) -> Result<bool, String> {
        if let Some((flag, set, _)) =
            FLAGS.iter().find(|(_, set, clear)| [Some(*set), *clear].contains(&Some(option)))
        {
            self.flags.set(*flag, option == *set);
            return Ok(true);
        }
        match option.split_once('=') {
            None if option == "allow_other" => self.allow_other = true,
            None if option == "take_over" => self.take_over = true,
            None if option == "remount" => self.remount = true,
            Some(("cache_size", size)) => {
                let size = Some(size::parse(size)?).filter(|size| *size >= MIN_CACHE_SIZE);
                self.cache_size = size.ok_or("cache_size must be at least 64m, the size of two packs")?;
            }
            Some(("upload_limit", rate)) => self.upload_limit = Some(size::parse_rate(rate)?),
            Some(("size", size)) => self.size = Some(parse_store_size(size)?),
            Some(("context" | "fscontext" | "defcontext" | "rootcontext", _)) => {
                self.contexts.push(option.to_owned());
            }
            Some(("threads", count)) => {
                self.threads = Some(count.parse().map_err(|_| "threads= takes a number, at least 1")?);
            }
            Some(("recompress", switch @ ("on" | "off"))) => self.recompress = switch == "on",
            Some(("recompress", _)) => return Err("recompress= takes on or off".into()),
            Some(("scrub", "off")) => self.scrub = None,
            Some(("scrub", days)) => {
                let days = days.parse::<u16>().ok().filter(|days| *days > 0);
                self.scrub =
                    Some(DAY * days.ok_or("scrub= takes a number of days, at least 1, or off")?.into());
            }
            Some(("memory", size)) => self.memory = Some(size.parse()?),
            // For a remount, `mount` passes on the ids that the kernel shows.
            Some(("comment" | "helper" | "uhelper" | "user" | "user_id" | "group_id", _)) => {}
            _ => {
                return Ok(IGNORED.split(' ').any(|it| it == option)
                    || option.starts_with("x-")
                    || option.starts_with("X-"));
            }
        }
        Ok(true)
    }
}

impl FromStr for MountOptions {
    type Err = String;

    /// Of two options that contradict each other, the later one holds.
    fn from_str(text: &str) -> Result<Self, String> {
        let mut options = Self::default();
        for option in Self::split(text) {
            if !options.add(option)? {
                return Err(format!(
                    "`{}` is no option of oncefs; `oncefs mount --help` lists them",
                    option.escape_debug()
                ));
            }
        }
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_fstab_line_is_understood() {
        let options: MountOptions =
            "defaults,nofail,_netdev,noatime,x-systemd.automount,ro,rw,dev,size=1g".parse().unwrap();
        assert_eq!(options.flag_names().collect::<Vec<_>>(), ["dev", "noatime"]);
        assert_eq!((options.size, options.is_read_only()), (Some(1 << 30), false));
    }

    #[test]
    fn threads_and_memory_are_options_too() {
        let options: MountOptions = "threads=3,memory=1g".parse().unwrap();
        assert_eq!((options.threads, options.memory), (NonZeroUsize::new(3), Some(Budget::new(1 << 30))));
        for wrong in ["threads=0", "memory=1m", "scrub=0", "scrub=", "recompress=9"] {
            assert!(wrong.parse::<MountOptions>().is_err() && MountOptions::knows(wrong), "{wrong}");
        }
        assert!(!MountOptions::knows("thread=3"));
    }

    #[test]
    fn what_mount_gives_every_filesystem_is_taken() {
        let context = r#"context="system_u:object_r:tmp_t:s0:c127,c456""#;
        let given =
            format!("nosymfollow,nostrictatime,silent,loud,{context},iversion,noiversion,mand,nomand");
        let options: MountOptions = given.parse().unwrap();
        assert_eq!(
            (options.flag_names().collect(), options.contexts),
            (vec!["nosymfollow"], vec![context.into()])
        );
        assert!(MountOptions::names().all(MountOptions::knows));
    }

    #[test]
    fn a_wrong_option_is_named() {
        assert!("ro,alow_other".parse::<MountOptions>().unwrap_err().contains("`alow_other`"));
        assert!("size=1k".parse::<MountOptions>().is_err());
    }
}
