//! Another prefetcher, given as shell commands.

use anyhow::{Context, Result};
use std::path::PathBuf;

#[derive(Clone, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub name: String,
    /// Prints a line once it records, and saves under `$STATE` when its input ends.
    pub record: String,
    /// Runs before the clock starts.
    pub prepare: Option<String>,
    pub replay: String,
    /// The disks on which the boot waits for `replay` to exit.
    #[serde(default)]
    pub wait_on: Vec<String>,
    /// The file systems that it is timed on. None means all.
    pub only_on: Option<Vec<String>>,
    /// Where the commands run: beside the peer's file, if it has one.
    #[serde(skip)]
    pub dir: Option<PathBuf>,
}

impl Peer {
    pub fn load(file: &PathBuf) -> Result<Self> {
        let read = || {
            let peer: Self = toml::from_str(&std::fs::read_to_string(file)?)?;
            anyhow::Ok(Self { dir: file.canonicalize()?.parent().map(PathBuf::from), ..peer })
        };
        read().with_context(|| format!("cannot read the peer in {}", file.display()))
    }

    /// Loads the whole of every file listed in `$STATE`.
    pub fn vmtouch() -> Self {
        Self {
            name: "vmtouch".into(),
            replay: r#"cd "$ROOT" && exec vmtouch -q -t -m 4G -0 -b "$STATE""#.into(),
            wait_on: vec!["hdd".into(), "hdd2".into()],
            ..Self::default()
        }
    }
}
