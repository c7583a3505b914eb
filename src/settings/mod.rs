//! The settings file and the kernel command line.

pub mod cmdline;
mod parse;
mod syntax;
mod value;

pub use parse::{keys, parse};
pub use value::parse_size;

use crate::history::Wait;
use crate::host::root::Root;
use crate::plan::cost::Class;
use crate::plan::journald;
use crate::plan::path::FilePath;
use anyhow::{Result, bail};
use glob::Pattern;
use std::time::Duration;

pub const PATH: &str = "/etc/bootprefetch/config.toml";
const LARGEST_FILE: u64 = 1 << 20;
/// Logs, and our own state, are never worth loading.
const ALWAYS_EXCLUDED: [&str; 3] = ["/var/log", "/var/lib/bootprefetch", "/etc/bootprefetch"];

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub everywhere: Place,
    pub mounts: Vec<(FilePath, Place)>,
    pub frozen: bool,
    pub memory: Budget,
    pub use_io_uring: bool,
    /// The longest that one phase is held.
    pub wait_limit: Duration,
    pub settle: Duration,
    /// The longest that a recording lasts.
    pub limit: Duration,
    pub end_unit: Option<String>,
    pub apps: Apps,
    /// Reorder at shutdown, when that is worth it.
    pub reorder: bool,
    pub reorder_limit: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Apps {
    /// How long a launch is recorded.
    pub window: Duration,
    /// The wait for the disk from which a launch is worth a plan.
    pub threshold: Duration,
    pub predict: bool,
    pub predict_memory: Budget,
    pub predict_files: bool,
}

/// What a table for a mount point may override. None leaves the choice to the level above.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Place {
    /// `Some(None)` is "auto".
    pub device: Option<Option<Class>>,
    pub wait: Option<Wait>,
    pub exclude: Option<Vec<Pattern>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Budget {
    Bytes(u64),
    /// Of the memory that is available when replay starts.
    Percent(u64),
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            everywhere: Place::default(),
            mounts: Vec::new(),
            frozen: false,
            memory: Budget::Percent(50),
            use_io_uring: true,
            wait_limit: Duration::from_secs(20),
            settle: Duration::from_secs(60),
            limit: Duration::from_secs(900),
            end_unit: None,
            reorder: false,
            reorder_limit: Duration::from_secs(30),
            apps: Apps {
                window: Duration::from_secs(10),
                threshold: Duration::from_millis(200),
                predict: true,
                predict_memory: Budget::Percent(10),
                predict_files: false,
            },
        }
    }
}

impl Settings {
    /// For a command run by hand: any fault is an error that names the file and the line.
    pub fn load(root: &Root) -> Result<Self> {
        match Self::load_what_is_valid(root) {
            (_, Some(fault)) => bail!(fault),
            (settings, None) => Ok(settings),
        }
    }

    /// For a boot: a faulty setting keeps its default, and the others still hold.
    pub fn load_what_is_valid(root: &Root) -> (Self, Option<String>) {
        let file = root.outside(PATH);
        let (settings, faults) = match root.read(PATH, LARGEST_FILE) {
            Ok(bytes) => parse(&bytes.unwrap_or_default()),
            Err(error) => (Self::default(), vec![error.to_string()]),
        };
        (
            settings,
            (!faults.is_empty()).then(|| format!("{}: {}", file.display(), faults.join("; "))),
        )
    }

    /// Logs what `load_what_is_valid` passed over.
    pub(crate) fn warn_of(fault: Option<String>) {
        if let Some(fault) = fault {
            log::warn!("{fault}; the default holds instead");
        }
    }

    pub fn device(&self, path: &FilePath) -> Option<Class> {
        self.nearest(path, |place| place.device).flatten()
    }

    pub fn wait(&self, path: &FilePath) -> Wait {
        self.nearest(path, |place| place.wait).unwrap_or_default()
    }

    /// A pattern that matches a directory excludes all that is in it.
    pub fn excludes(&self, path: &FilePath) -> bool {
        let patterns = self.nearest(path, |place| place.exclude.as_deref()).unwrap_or_default();
        let matches = |pattern: &Pattern| {
            path.as_path().ancestors().any(|part| pattern.matches(&part.to_string_lossy()))
        };
        (ALWAYS_EXCLUDED.iter().any(|dir| path.is_under(dir)) && !journald::is_active(path))
            || patterns.iter().any(matches)
    }

    fn nearest<'a, T>(
        &'a self,
        path: &FilePath,
        get: impl Fn(&'a Place) -> Option<T>,
    ) -> Option<T> {
        let above = self.mounts.iter().filter(|(point, _)| path.below(point.as_bytes()).is_some());
        let set = above.filter_map(|(point, place)| Some((point.as_bytes().len(), get(place)?)));
        set.max_by_key(|(depth, _)| *depth)
            .map(|(_, value)| value)
            .or_else(|| get(&self.everywhere))
    }
}

impl Budget {
    pub fn share(self, parts: u64) -> Self {
        match self {
            Self::Bytes(bytes) => Self::Bytes(bytes / parts),
            Self::Percent(percent) => Self::Percent(percent / parts),
        }
    }

    pub fn bytes(self, available: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.min(available),
            Self::Percent(percent) => available / 100 * percent,
        }
    }
}
