//! Whose files they are, and so what they are called.

use super::{APPS, COMMANDS, STATE};
use anyhow::{Result, ensure};

const LONGEST_NAME: usize = 100;

/// Whose traces, plan and history: the boot's, a command's that `run` wraps, or an application's.
#[derive(Clone, Debug, PartialEq)]
pub enum Workload {
    Boot,
    Command(String),
    App(String),
}

impl Workload {
    pub fn named(name: &str) -> Result<Self> {
        let plain = !name.starts_with('.') && !name.chars().any(|c| c == '/' || c.is_control());
        ensure!(
            plain && (1..=LONGEST_NAME).contains(&name.len()),
            "a name has 1 to {LONGEST_NAME} bytes, no slash or control character, and no leading dot"
        );
        Ok(Self::Command(name.to_owned()))
    }

    pub fn plan(&self) -> String {
        self.file("plan")
    }

    pub fn traces(&self) -> String {
        self.file("traces")
    }

    pub fn history(&self) -> String {
        self.file("history")
    }

    fn file(&self, extension: &str) -> String {
        match self {
            Self::Boot => format!("{STATE}/boot.{extension}"),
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
    let fitting = name.char_indices().take_while(|(at, _)| *at < 90).map(|(_, c)| c);
    Some(fitting.collect::<String>()).filter(|name| !name.is_empty()).unwrap_or("command".into())
}
