//! What is prefetched, and the names of its stored files.

use super::{APPS, COMMANDS, STATE};
use anyhow::{Result, ensure};

const MAX_NAME_LEN: usize = 100;

/// What has traces, a plan and a history: the boot, the first minutes of work after it, a command
/// that `run` wraps, or an application.
#[derive(Clone, Debug, PartialEq)]
pub enum Workload {
    Boot,
    Later,
    Command(String),
    App(String),
}

impl Workload {
    pub(crate) fn named(name: &str) -> Result<Self> {
        let plain = !name.starts_with('.') && !name.chars().any(|c| c == '/' || c.is_control());
        ensure!(
            plain && (1..=MAX_NAME_LEN).contains(&name.len()),
            "a name has 1 to {MAX_NAME_LEN} bytes, no slash or control character, and no leading dot"
        );
        Ok(Self::Command(name.to_owned()))
    }

    pub fn plan(&self) -> String {
        self.file("plan")
    }

    pub(crate) fn traces(&self) -> String {
        self.file("traces")
    }

    pub fn history(&self) -> String {
        self.file("history")
    }

    /// It exists from the start of a run that is slower on purpose until its result is stored.
    pub(crate) fn slow_mark(&self) -> String {
        self.file("slow")
    }

    fn file(&self, extension: &str) -> String {
        match self {
            Self::Boot => format!("{STATE}/boot.{extension}"),
            Self::Later => format!("{STATE}/later.{extension}"),
            Self::Command(name) => format!("{COMMANDS}/{name}.{extension}"),
            Self::App(name) => format!("{APPS}/{name}.{extension}"),
        }
    }
}

/// A program's file name, made fit to name a workload.
pub fn plain_name(file_name: &[u8]) -> String {
    let name =
        String::from_utf8_lossy(file_name).replace(|c: char| c == '/' || c.is_control(), "_");
    let name = name.trim_start_matches('.');
    if name.is_empty() {
        return "command".into();
    }
    // The rest of `MAX_NAME_LEN` is for the hash that an application's name ends in.
    name.char_indices().take_while(|(offset, _)| *offset < 90).map(|(_, c)| c).collect()
}
