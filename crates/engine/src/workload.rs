//! What is prefetched, and how each kind of it is treated.
//!
//! One engine serves a boot, the work after it, a command and an application's launch. All that
//! differs between them is in the [`Policy`] of their [`Workload`], so no other code has to ask which
//! of the four it is working for.

use crate::store::{APPS, COMMANDS, STATE};
use anyhow::{Result, ensure};
use model::plan::opener::Opener;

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

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// True if the run begins with the kernel. The caches are then empty, file systems are still
    /// being mounted, and the state may not be writable yet. The plan must be readable from the
    /// initramfs.
    pub is_boot: bool,
    /// True if the run's duration shows how well replay works. Other runs are never slowed down to
    /// learn something, and may well read nothing.
    pub is_timed: bool,
    pub priority: Priority,
    /// If this is set, every file counts as opened by this opener. Otherwise each opening process
    /// is asked for its user.
    pub opener: Option<Opener>,
    /// True if any user can cause such a run to be recorded, so that its recording must be kept
    /// small.
    pub is_small: bool,
    pub lookups: LookupScope,
    pub merging: Merging,
}

/// How a replay shares the disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Priority {
    /// Replay takes the whole disk while nothing runs beside it, and otherwise leaves room for the
    /// workload's reads.
    Normal,
    /// A launch cannot be held. So on a disk that seeks we keep the queue full, and the launch's
    /// own reads seldom pull the head away.
    High,
    /// Replay loads pages on a guess, so it always gives way to other reads.
    Idle,
}

/// Where the recorder searches for names that were only looked up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LookupScope {
    /// Outside users' directories, so that users cannot crowd a boot's own names out.
    System,
    Everywhere,
    /// In the directories that were opened. Other look-ups may be those of other processes.
    OpenedDirs,
    Nowhere,
}

/// Which pages of the last three traces go into the plan.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Merging {
    Union,
    /// The pages that at least two traces have, which leaves out each run's own documents.
    Common,
    /// The same, less what the boot has loaded already.
    CommonBeyondBoot,
}

impl Workload {
    pub fn policy(&self) -> Policy {
        match self {
            Self::Boot => Policy {
                is_boot: true,
                is_timed: true,
                priority: Priority::Normal,
                opener: None,
                is_small: false,
                lookups: LookupScope::System,
                merging: Merging::Union,
            },
            Self::Later => Policy {
                is_boot: false,
                is_timed: false,
                priority: Priority::Idle,
                opener: None,
                is_small: false,
                lookups: LookupScope::Nowhere,
                merging: Merging::CommonBeyondBoot,
            },
            Self::Command(_) => Policy {
                is_boot: false,
                is_timed: true,
                priority: Priority::Normal,
                opener: Some(Opener::System),
                is_small: false,
                lookups: LookupScope::Everywhere,
                merging: Merging::Union,
            },
            Self::App(_) => Policy {
                is_boot: false,
                is_timed: true,
                priority: Priority::High,
                opener: Some(Opener::User),
                is_small: true,
                lookups: LookupScope::Nowhere,
                merging: Merging::Common,
            },
        }
    }

    pub fn named(name: &str) -> Result<Self> {
        let plain = !name.starts_with('.') && !name.chars().any(|c| c == '/' || c.is_control());
        ensure!(
            plain && (1..=MAX_NAME_LEN).contains(&name.len()),
            "a name has 1 to {MAX_NAME_LEN} bytes, no slash or control character, and no leading dot"
        );
        Ok(Self::Command(name.to_owned()))
    }

    /// The name by which the user asks for it.
    pub fn name(&self) -> &str {
        match self {
            Self::Boot => "boot",
            Self::Later => "later",
            Self::Command(name) | Self::App(name) => name,
        }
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

    /// The path of a file that exists from the start of a deliberately slow run until its result is
    /// stored.
    pub fn slow_mark(&self) -> String {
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
