//! The settings file and the kernel command line.
//!
//! A new setting needs a field, its default and a row in `GLOBAL_KEYS` or `MOUNT_KEYS`, which are
//! all in this file. A test checks that the man page and the example file describe every key.

mod aliases;
pub mod cmdline;
mod parse;
mod pattern;
mod syntax;
mod value;

pub use parse::{keys, parse};
pub use value::parse_size;

use aliases::Aliases;
use anyhow::{Result, bail};
use glob::Pattern;
use linux::Host;
use linux::files::root::Root;
use model::plan::cost::{Class, Wait};
use model::plan::logs;
use model::plan::path::FilePath;
use model::units::Bytes;
use std::path::Path;
use std::time::Duration;
use toml::de::DeValue;

pub const PATH: &str = "/etc/bootprefetch/config.toml";
const MAX_FILE_SIZE: Bytes = Bytes::mib(1);
/// Logs and our own state are never worth loading. The journal that journald has open is the one
/// exception.
const ALWAYS_EXCLUDED: [&str; 3] = ["/var/log", "/var/lib/bootprefetch", "/etc/bootprefetch"];
/// The boot loader has already read the initramfs. Only tools such as `doctor` open it again, so it
/// is never planned.
const INITRAMFS_PREFIXES: [&str; 2] = ["/boot/initrd", "/boot/initramfs"];

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// What holds wherever no entry of `mounts` overrides it.
    pub everywhere: MountSettings,
    pub mounts: Vec<(FilePath, MountSettings)>,
    /// The links that the paths above lead through.
    pub aliases: Aliases,
    /// The mounts of servers and FUSE programs that are served beside the root and /usr.
    pub remote_mounts: Vec<FilePath>,
    /// Replay the plan as it is, and learn nothing.
    pub frozen: bool,
    /// The most that replay loads.
    pub memory: Budget,
    pub use_io_uring: bool,
    /// The most threads that wait for one disk's metadata at once, and so the depth of its queue. No
    /// key sets this.
    pub max_threads: usize,
    /// The longest that the boot waits for one phase to be loaded.
    pub wait_limit: Duration,
    /// How long recording goes on once the system is up.
    pub settle: Duration,
    /// The longest that a recording lasts.
    pub limit: Duration,
    /// The boot is not over before this unit is active.
    pub end_unit: Option<String>,
    /// How long the work after a boot is recorded. Zero turns that off.
    pub later: Duration,
    /// Find out which mapped pages are really needed.
    pub narrow: bool,
    /// True when we learn in a copy of an image. No key sets this. The builder's disk says nothing
    /// about the clones', and the image may be packed anew, so neither is relied on.
    pub learns_for_clones: bool,
    pub apps: AppSettings,
    /// Reorder at shutdown, when that is worth it.
    pub reorder: bool,
    pub reorder_limit: Duration,
    /// Where each boot's figures are written for node_exporter.
    pub prometheus_file: Option<FilePath>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AppSettings {
    /// How long a launch is recorded at least.
    pub window: Duration,
    /// A launch gets a plan if it waits for the disk at least this long.
    pub threshold: Duration,
    /// Load the application that is likely to be launched next.
    pub predict: bool,
    pub predict_memory: Budget,
}

/// What the table of a mount point may override. None inherits from the mount above it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MountSettings {
    /// `Some(None)` is "auto".
    pub device: Option<Option<Class>>,
    pub wait: Option<Wait>,
    pub exclude: Option<Vec<Pattern>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Budget {
    Bytes(Bytes),
    /// A share of the memory that is available when replay starts.
    Percent(u64),
}

/// A key of the file, and the function that parses its value and stores it in a `T`.
type SettingKey<T> = (&'static str, fn(&mut T, &DeValue) -> Result<(), String>);

/// The keys that hold for the whole machine.
const GLOBAL_KEYS: &[SettingKey<Settings>] = &[
    ("frozen", |s, v| set(&mut s.frozen, value::flag(v)?)),
    ("remote_mounts", |s, v| set(&mut s.remote_mounts, value::paths(v)?)),
    ("memory", |s, v| set(&mut s.memory, value::budget(v)?)),
    ("engine", |s, v| set(&mut s.use_io_uring, value::uses_io_uring(v)?)),
    ("wait_limit_seconds", |s, v| set(&mut s.wait_limit, value::seconds(v)?)),
    ("settle_seconds", |s, v| set(&mut s.settle, value::seconds(v)?)),
    ("limit_seconds", |s, v| set(&mut s.limit, value::seconds(v)?)),
    ("end_unit", |s, v| set(&mut s.end_unit, value::unit_name(v)?)),
    ("later_seconds", |s, v| set(&mut s.later, value::seconds(v)?)),
    ("narrow_plans", |s, v| set(&mut s.narrow, value::flag(v)?)),
    ("app_window_seconds", |s, v| set(&mut s.apps.window, value::seconds(v)?)),
    ("app_threshold_seconds", |s, v| set(&mut s.apps.threshold, value::seconds(v)?)),
    ("predict_apps", |s, v| set(&mut s.apps.predict, value::flag(v)?)),
    ("predict_memory", |s, v| set(&mut s.apps.predict_memory, value::budget(v)?)),
    // This key has no effect. It is accepted because an unknown key makes most commands refuse to
    // run.
    ("predict_files", |_, v| value::flag(v).map(drop)),
    ("reorder_at_shutdown", |s, v| set(&mut s.reorder, value::flag(v)?)),
    ("reorder_limit_seconds", |s, v| set(&mut s.reorder_limit, value::seconds(v)?)),
    ("prometheus_file", |s, v| set(&mut s.prometheus_file, value::metrics_file(v)?)),
];

/// The keys that may also appear in the table of a mount point.
const MOUNT_KEYS: &[SettingKey<MountSettings>] = &[
    ("device", |s, v| set(&mut s.device, Some(value::device_class(v)?))),
    ("wait", |s, v| set(&mut s.wait, Some(value::wait(v)?))),
    ("exclude", |s, v| value::patterns(s.exclude.get_or_insert_default(), v)),
];

/// It returns `Ok` so that each row above is one expression.
fn set<T>(field: &mut T, value: T) -> Result<(), String> {
    *field = value;
    Ok(())
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            everywhere: MountSettings::default(),
            mounts: Vec::new(),
            aliases: Aliases::default(),
            remote_mounts: Vec::new(),
            frozen: false,
            memory: Budget::Percent(50),
            use_io_uring: true,
            max_threads: 64,
            wait_limit: Duration::from_secs(20),
            settle: Duration::from_secs(60),
            limit: Duration::from_secs(900),
            end_unit: None,
            later: Duration::from_secs(180),
            narrow: true,
            learns_for_clones: false,
            reorder: false,
            prometheus_file: None,
            reorder_limit: Duration::from_secs(30),
            apps: AppSettings {
                window: Duration::from_secs(10),
                threshold: Duration::from_millis(200),
                predict: true,
                predict_memory: Budget::Percent(10),
            },
        }
    }
}

impl Settings {
    /// Loads the settings for a command that a user runs. Any fault is an error that names the file
    /// and the line.
    pub fn load(root: &Root) -> Result<Self> {
        match Self::load_what_is_valid(root) {
            (_, Some(fault)) => bail!(fault),
            (settings, None) => Ok(settings),
        }
    }

    /// Loads the settings for a boot, which must go on. A faulty setting keeps its default, and the
    /// others still hold.
    pub fn load_what_is_valid(root: &Root) -> (Self, Option<String>) {
        let (settings, faults) = match root.read(PATH, MAX_FILE_SIZE) {
            Ok(Some(bytes)) => parse(&bytes),
            Ok(None) => (Self::default(), Vec::new()),
            Err(error) => (Self::default(), vec![error.to_string()]),
        };
        if faults.is_empty() {
            return (settings, None);
        }
        (settings, Some(format!("{}: {}", root.outside(PATH).display(), faults.join("; "))))
    }

    /// Makes the paths in the settings hold for the places that they lead to. Call it again when a
    /// file system has been mounted.
    pub(crate) fn follow_links(&self, host: &Host) {
        let tables = self.mounts.iter().map(|(_, table)| table).chain([&self.everywhere]);
        let patterns = tables.flat_map(|table| table.exclude.iter().flatten());
        let points = self.mounts.iter().map(|(point, _)| point.clone());
        self.aliases.add(host, patterns.filter_map(pattern::fixed_part).chain(points).collect());
    }

    /// Logs what `load_what_is_valid` could not use.
    pub fn warn_of(fault: Option<String>) {
        if let Some(fault) = fault {
            log::warn!("{fault}; the default holds instead");
        }
    }

    /// The class of disk that the settings give for `path`, or None if the disk is to be measured.
    pub fn device(&self, path: &FilePath) -> Option<Class> {
        self.lookup(path, |mount| mount.device).flatten()
    }

    pub fn wait(&self, path: &FilePath) -> Wait {
        self.lookup(path, |mount| mount.wait).unwrap_or_default()
    }

    /// A pattern that matches a directory excludes all that is in it.
    pub fn excludes(&self, path: &FilePath) -> bool {
        if ALWAYS_EXCLUDED.iter().any(|dir| path.is_under(dir)) && !logs::is_open_journal(path) {
            return true;
        }
        if INITRAMFS_PREFIXES.iter().any(|prefix| path.as_bytes().starts_with(prefix.as_bytes())) {
            return true;
        }
        let patterns = self.lookup(path, |mount| mount.exclude.as_deref()).unwrap_or_default();
        let matches = |name: &Path| patterns.iter().any(|one| one.matches(&name.to_string_lossy()));
        !patterns.is_empty()
            && self
                .aliases
                .spellings(path)
                .iter()
                .any(|path| path.as_path().ancestors().any(matches))
    }

    /// The value from the deepest mount point above `path` that sets it, or else the global one.
    fn lookup<'a, T>(
        &'a self,
        path: &FilePath,
        get: impl Fn(&'a MountSettings) -> Option<T>,
    ) -> Option<T> {
        let tables = self.mounts.iter().filter_map(|(point, mount)| {
            let point = Some(self.aliases.real(point)).filter(|point| path.starts_with(point))?;
            Some((point.as_bytes().len(), get(mount)?))
        });
        match tables.max_by_key(|(length, _)| *length) {
            Some((_, value)) => Some(value),
            None => get(&self.everywhere),
        }
    }
}

impl Budget {
    /// One of `parts` equal parts.
    pub fn share(self, parts: u64) -> Self {
        match self {
            Self::Bytes(bytes) => Self::Bytes(bytes / parts),
            Self::Percent(percent) => Self::Percent(percent / parts),
        }
    }

    pub fn bytes(self, available: Bytes) -> Bytes {
        match self {
            Self::Bytes(bytes) => bytes.min(available),
            Self::Percent(percent) => available / 100 * percent,
        }
    }
}

#[cfg(test)]
mod tests;
