//! Deals with other processes. This module reads what `/proc` says about one, and allows for it to
//! end at any moment.
//!
//! `events` is the main loop's wait for signals and mount changes. `alarm` keeps this process from
//! being stopped, and `systemd` asks the service manager for properties.

pub mod alarm;
pub mod events;
pub mod systemd;

use crate::Host;
use crate::files::status::{FileKey, Status};
use crate::kernel::field;
use model::plan::path::FilePath;
use model::units::Bytes;
use rustix::fs::OFlags;
use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;

const MAX_COMMAND_LINE: u64 = 64 << 10;
const MAX_ANCESTORS: usize = 16;
const MAX_DESCENDANTS: usize = 16;
const MAX_FILES: usize = 2048;
/// The kernel's `PF_FORKNOEXEC`.
const FORKED_ONLY: u64 = 0x40;

#[derive(Clone, Copy)]
pub struct Process<'a> {
    pub host: &'a Host,
    pub pid: i32,
}

impl Process<'_> {
    pub fn is_alive(self) -> bool {
        self.parent_and_flags().is_some()
    }

    pub fn parent(self) -> Option<i32> {
        Some(self.parent_and_flags()?.0)
    }

    /// The ids of this process, its parent, and so on upwards.
    pub fn lineage(self) -> Vec<i32> {
        let parent = |&pid: &i32| Self { pid, ..self }.parent();
        std::iter::successors(Some(self.pid), parent).take(MAX_ANCESTORS).collect()
    }

    /// The bytes that this process, and the children that it has waited for, have read from disks.
    pub fn read_bytes(self) -> Bytes {
        Bytes(self.table("io", "read_bytes:").unwrap_or(0))
    }

    pub fn user(self) -> Option<u32> {
        self.table("status", "Uid:")?.try_into().ok()
    }

    /// This process and its descendants.
    pub fn family(self) -> Vec<Self> {
        let mut family = vec![self];
        let mut next = 0;
        while next < family.len() && family.len() < MAX_DESCENDANTS {
            let pid = family[next].pid;
            let children = self.host.kernel.proc.text(&format!("{pid}/task/{pid}/children"));
            let children = children.iter().flat_map(|list| list.split(' ').flat_map(str::parse));
            family.extend(children.take(MAX_DESCENDANTS).map(|pid| Self { pid, ..self }));
            next += 1;
        }
        family
    }

    /// The regular files that the process has mapped or open, as `O_PATH` descriptors.
    pub fn files(self) -> impl Iterator<Item = File> {
        let links = ["map_files", "fd"].into_iter().flat_map(move |dir| {
            let names = self.host.kernel.proc.names(&format!("{}/{dir}", self.pid));
            names.into_iter().take(MAX_FILES).map(move |name| format!("{dir}/{name}"))
        });
        let is_plain = |file: &File| Status::of(file).is_ok_and(|status| status.kind.is_file());
        links.filter_map(move |link| self.open(&link, OFlags::PATH)).filter(is_plain)
    }

    /// The process's arguments. Returns None until its exec of `program` has gone far enough for
    /// `/proc` to show them.
    pub fn command_line(self, program: FileKey) -> Option<Vec<u8>> {
        let runs = Status::of(self.open("exe", OFlags::PATH)?).ok()?.key();
        if runs != program || self.parent_and_flags()?.1 & FORKED_ONLY != 0 {
            return None;
        }
        let mut line = Vec::new();
        self.open("cmdline", OFlags::RDONLY)?.take(MAX_COMMAND_LINE).read_to_end(&mut line).ok()?;
        Some(line).filter(|line| !line.is_empty())
    }

    /// Where the link `name` in the process's `/proc` directory leads, such as `cwd`.
    pub fn dir(self, name: &str) -> Option<FilePath> {
        self.host.kernel.path_of(self.open(name, OFlags::PATH)?.as_fd())
    }

    fn parent_and_flags(self) -> Option<(i32, u64)> {
        let line = self.host.kernel.proc.text(&format!("{}/stat", self.pid))?;
        let fields: Vec<_> = line.rsplit_once(") ")?.1.split(' ').collect();
        let [state, parent, _, _, _, _, flags, ..] = fields[..] else { return None };
        if state == "Z" {
            return None;
        }
        Some((parent.parse().ok()?, flags.parse().ok()?))
    }

    fn table(self, name: &str, key: &str) -> Option<u64> {
        field(&self.host.kernel.proc.text(&format!("{}/{name}", self.pid))?, key)
    }

    fn open(self, name: &str, flags: OFlags) -> Option<File> {
        self.host.kernel.proc.open(&format!("{}/{name}", self.pid), flags).ok()
    }
}
