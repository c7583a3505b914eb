//! Finds the paths of inodes and the commands of threads, since tracepoints give only numbers.

use super::format::escape_cell;
use crate::record::opens::{Open, Opens};
use crate::record::resolve::resolve;
use linux::Host;
use linux::files::lookup::Resolver;
use linux::files::status::{FileKey, Status};
use linux::logging::OrLog;
use linux::mounts::volume::Volumes;
use linux::process::Process;
use model::units::Pages;
use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

/// A table with more names than this is emptied, and fills again as they are needed.
const MAX_NAMES: usize = 500_000;

/// Paths and commands are kept as cells of the log, already escaped.
pub(crate) struct NameCache {
    opens: Opens,
    files: HashMap<FileKey, NamedFile>,
    commands: HashMap<i32, String>,
    /// The threads whose open files have been searched for a name.
    searched: HashSet<i32>,
}

#[derive(Default)]
pub(crate) struct NamedFile {
    /// Empty if it is not known.
    pub path: String,
    pub size: Option<Pages>,
    modified_ns: i64,
}

impl NameCache {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            opens: Opens::new()?,
            files: HashMap::new(),
            commands: HashMap::new(),
            searched: HashSet::new(),
        })
    }

    pub fn watch(&self, host: &Host, volumes: &Volumes) {
        for volume in volumes.iter() {
            self.opens.watch(host, volume).or_log("watch a file system for the log's paths");
        }
    }

    /// Learns the paths of the files that were opened since the last call.
    pub(crate) fn learn_paths(&mut self, host: &Host, volumes: &Volumes) {
        let mut resolver = Resolver::new(host);
        self.opens.read(|Open { file, .. }| {
            let Ok(status) = Status::of(file) else { return };
            if needs_name(&self.files, &status) {
                learn_path(&mut self.files, host, volumes, &mut resolver, file, &status);
            } else {
                self.opens.ignore_for_now(file);
            }
        });
    }

    /// A file that was opened before the log began is looked for among the open files of `pid`.
    pub fn file(
        &mut self,
        key: FileKey,
        pid: i32,
        host: &Host,
        volumes: &Volumes,
    ) -> &mut NamedFile {
        if !self.files.contains_key(&key) && self.searched.insert(pid) {
            let mut resolver = Resolver::new(host);
            for file in (Process { host, pid }).files() {
                let file = file.as_fd();
                if let Ok(status) = Status::of(file)
                    && needs_name(&self.files, &status)
                {
                    learn_path(&mut self.files, host, volumes, &mut resolver, file, &status);
                }
            }
        }
        self.files.entry(key).or_default()
    }

    pub(crate) fn set_command(&mut self, pid: i32, command: &[u8]) {
        if self.commands.len() > MAX_NAMES {
            self.commands.clear();
            self.searched.clear();
        }
        self.commands.insert(pid, escape_cell(command));
    }

    /// Empty for a thread that began before the log and has ended since.
    pub fn command(&mut self, pid: i32, host: &Host) -> &str {
        self.commands.entry(pid).or_insert_with(|| {
            let command = host.kernel.proc.bytes(&format!("{pid}/comm")).unwrap_or_default();
            escape_cell(command.strip_suffix(b"\n").unwrap_or(&command))
        })
    }
}

/// It is readable when `learn_paths` has work to do.
impl AsFd for NameCache {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.opens.as_fd()
    }
}

/// Whether this is a regular file that is new to us, or was written since we last saw it.
fn needs_name(files: &HashMap<FileKey, NamedFile>, status: &Status) -> bool {
    let known = files.get(&status.key());
    status.kind.is_file() && known.is_none_or(|file| file.modified_ns != status.stamp.modified_ns)
}

fn learn_path(
    files: &mut HashMap<FileKey, NamedFile>,
    host: &Host,
    volumes: &Volumes,
    resolver: &mut Resolver,
    file: BorrowedFd,
    status: &Status,
) {
    let Some((path, volume)) = resolve(host, volumes, resolver, file, status) else { return };
    if files.len() > MAX_NAMES {
        files.clear();
    }
    let named = NamedFile {
        path: escape_cell(path.as_bytes()),
        size: Some(status.stamp.size.pages_ceil()),
        modified_ns: status.stamp.modified_ns,
    };
    // The tracepoints give the mount's device number. On btrfs, `stat` gives a different one.
    files.insert((volume.number, status.stamp.inode), named);
}
