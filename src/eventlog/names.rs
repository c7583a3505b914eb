//! Gives inodes their paths and threads their commands. The tracepoints have only numbers.

use crate::eventlog::format::cell;
use crate::host::Host;
use crate::host::lookup::{FileKey, Resolver, Status};
use crate::host::process::Process;
use crate::host::volume::Volumes;
use crate::plan::pages::pages_in;
use crate::record::opens::{Open, Opens};
use crate::record::resolve::resolve;
use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

/// Past this many, names are forgotten, and found again as they are needed.
const MAX_NAMES: usize = 500_000;

pub struct Names {
    opens: Opens,
    files: HashMap<FileKey, NamedFile>,
    commands: HashMap<i32, String>,
    searched: HashSet<i32>,
}

#[derive(Default)]
pub struct NamedFile {
    pub path: String,
    /// Its size, which a write grows. None if it is not known.
    pub pages: Option<u64>,
    modified_ns: i64,
}

impl Names {
    pub fn new() -> io::Result<Self> {
        let (files, commands, searched) = Default::default();
        Ok(Self { opens: Opens::new()?, files, commands, searched })
    }

    pub fn watch(&self, host: &Host, volumes: &Volumes) {
        volumes.iter().for_each(|volume| self.opens.watch(host, volume).unwrap_or_default());
    }

    pub fn learn_paths(&mut self, host: &Host, volumes: &Volumes) {
        let mut resolver = Resolver::new(host);
        self.opens.read(|Open { file, .. }| {
            if let Some(true) = learn(&mut self.files, host, volumes, &mut resolver, file) {
                self.opens.ignore_for_now(file);
            }
        });
    }

    /// A file that was open before the log began is looked for among those of `pid`.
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
                learn(&mut self.files, host, volumes, &mut resolver, file.as_fd());
            }
        }
        self.files.entry(key).or_default()
    }

    pub fn rename(&mut self, pid: i32, command: &[u8]) {
        if self.commands.len() > MAX_NAMES {
            (self.commands, self.searched) = Default::default();
        }
        self.commands.insert(pid, cell(command));
    }

    pub fn command(&mut self, pid: i32, host: &Host) -> &str {
        self.commands.entry(pid).or_insert_with(|| {
            cell(
                host.kernel.proc.bytes(&format!("{pid}/comm")).unwrap_or_default().trim_ascii_end(),
            )
        })
    }
}

impl AsFd for Names {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.opens.as_fd()
    }
}

/// Returns whether the file is as it was when it was last seen.
fn learn(
    files: &mut HashMap<FileKey, NamedFile>,
    host: &Host,
    volumes: &Volumes,
    resolver: &mut Resolver,
    file: BorrowedFd,
) -> Option<bool> {
    let status = Status::of(file).ok()?;
    let modified_ns = status.stamp.modified_ns;
    let is_known = files.get(&status.key()).is_some_and(|known| known.modified_ns == modified_ns);
    if is_known || !status.kind.is_file() {
        return Some(true);
    }
    let (path, volume) = resolve(host, volumes, resolver, file, &status)?;
    if files.len() > MAX_NAMES {
        files.clear();
    }
    let named = NamedFile {
        path: cell(path.as_bytes()),
        pages: Some(pages_in(status.stamp.size)),
        modified_ns,
    };
    // On btrfs the tracepoints give the mount's number, and `stat` another.
    files.insert((volume.number, status.stamp.inode), named);
    Some(false)
}
