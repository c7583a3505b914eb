//! A system on a loop device, in a private mount namespace, that can be "booted" again and again.
#![allow(dead_code)] // Each test program uses a part of it.

pub mod cgroup;
mod drive;
pub mod job;
mod reclaim;
pub mod residency;
pub mod service;

pub use drive::Drive;

use reclaim::Reclaim;
use serde_json::Value;
use slowdisk::DiskModel;
use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::{Mutex, MutexGuard, PoisonError};
use tempfile::TempDir;

pub const PAGE: u64 = 4096;
pub const PLAN: &str = "/var/lib/bootprefetch/boot.plan";
pub const TRACES: &str = "/var/lib/bootprefetch/boot.traces";
pub const BINARY: &str = env!("CARGO_BIN_EXE_bootprefetch");

/// A child that one test forks holds the others' descriptors for a moment, and fails their unmount.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

pub struct Machine {
    pub drive: Drive,
    /// Holds the root's mount point and the runtime directory.
    pub scratch: TempDir,
    /// Stands in for the kernel command line.
    pub cmdline: String,
    /// A command line that every bootprefetch command is run under, such as `prlimit …`.
    pub wrapper: Vec<String>,
    reclaim: Reclaim,
    _turn: MutexGuard<'static, ()>,
}

impl Machine {
    /// ext4 on a disk as fast as memory.
    pub fn new() -> Self {
        Self::on("ext4", DiskModel::None)
    }

    pub fn on(file_system: &str, model: DiskModel) -> Self {
        Self::with_drive(|point| Drive::new(file_system, model, point))
    }

    /// As `new`, with more arguments for mkfs.
    pub fn made_with(arguments: &[&str]) -> Self {
        Self::of_kind_made_with("ext4", arguments)
    }

    pub fn of_kind_made_with(file_system: &str, arguments: &[&str]) -> Self {
        Self::with_drive(|point| Drive::made_with(file_system, arguments, DiskModel::None, point))
    }

    fn with_drive(make: impl FnOnce(&Path) -> Drive) -> Self {
        let turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        slowdisk::private_mounts().expect("these tests need root: run scripts/test");
        let scratch = tempfile::tempdir().unwrap();
        let drive = make(&scratch.path().join("root"));
        let (cmdline, wrapper) = Default::default();
        Self { drive, scratch, cmdline, wrapper, reclaim: Reclaim::from_now(), _turn: turn }
    }

    /// Where the system's file `path` is, seen from outside.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        self.scratch.path().join("root").join(path.strip_prefix("/").unwrap_or(path))
    }

    pub fn runtime_dir(&self) -> PathBuf {
        self.scratch.path().join("run")
    }

    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
        self.create_file(path).write_all(contents.as_ref()).unwrap();
    }

    /// A file of this many pages, with blocks of its own.
    pub fn create(&self, path: impl AsRef<Path>, pages: u64) {
        let mut file = self.create_file(path);
        let block = [0xa5; 64 * PAGE as usize];
        for start in (0..pages).step_by(64) {
            file.write_all(&block[..((pages - start).min(64) * PAGE) as usize]).unwrap();
        }
    }

    fn create_file(&self, path: impl AsRef<Path>) -> File {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        File::create(path).unwrap()
    }

    pub fn configure(&self, settings: &str) {
        self.write("/etc/bootprefetch/config.toml", settings);
    }

    /// Reads exactly these pages, with the kernel's readahead off.
    pub fn read(&self, path: impl AsRef<Path>, pages: Range<u64>) {
        let path = self.path(path);
        let file = File::open(&path).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
        let mut bytes = vec![0; ((pages.end - pages.start) * PAGE) as usize];
        file.read_exact_at(&mut bytes, pages.start * PAGE).unwrap();
        self.reclaim.note_read(path, pages);
    }

    /// How many of the file's pages are in memory.
    pub fn resident(&self, path: impl AsRef<Path>) -> u64 {
        self.resident_pages(path).count().0
    }

    pub fn resident_pages(&self, path: impl AsRef<Path>) -> model::plan::pages::PageSet {
        use std::os::fd::AsFd;
        let file = File::open(self.path(path)).unwrap();
        let pages = 0..file.metadata().unwrap().len().div_ceil(PAGE);
        let mapping =
            linux::sys::mapping::Mapping::new(file.as_fd(), pages.clone().into()).unwrap();
        let resident = mapping.resident().unwrap();
        self.reclaim.check(file.as_fd(), &pages);
        resident
    }

    /// The disk's reads since it was mounted, in order of arrival.
    ///
    /// A block that is read again has left the cache. Nothing else shows that, once it is back.
    pub fn disk_reads(&self) -> Vec<Range<u64>> {
        let mut log = self.drive.disk.log();
        log.sort_by_key(|read| read.arrival);
        let reads: Vec<_> = log.iter().map(|read| read.offset..read.offset + read.length).collect();
        self.reclaim.check_rereads(&reads);
        reads
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut words = self.wrapper.iter().map(String::as_str).chain([BINARY]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).arg("--root").arg(self.path("/"));
        command.arg("--runtime-dir").arg(self.runtime_dir()).args(arguments);
        command.env("BOOTPREFETCH_CMDLINE", &self.cmdline).env_remove("BOOTPREFETCH_LOG");
        command
    }

    /// Runs later commands, and what they leave behind, under strace with these options.
    pub fn trace(&mut self, options: &str) {
        // The tracer outlives the command, and would keep a pipe to us open.
        let unpiped =
            r#"log=$(mktemp); "$@" 2>$log >&2; code=$?; cat $log >&2; rm $log; exit $code"#;
        let words = ["sh", "-c", unpiped, "sh", "strace", "-D", "-f", "-qq"].into_iter();
        self.wrapper = words.chain(options.split(' ')).map(str::to_owned).collect();
    }

    pub fn output(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }

    /// Runs a command that must succeed, and returns what it logged.
    pub fn run(&self, arguments: &[&str]) -> String {
        let output = self.output(arguments);
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{arguments:?}: {}: {log}", output.status);
        log
    }

    /// Runs a command that must fail with status 1, and returns its message.
    pub fn refusal(&self, arguments: &[&str]) -> String {
        let output = self.output(arguments);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1), "{arguments:?}: {message}");
        message
    }

    pub fn json(&self, arguments: &[&str]) -> Value {
        let output = self.output(&[arguments, &["--json"]].concat());
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    pub fn report(&self) -> Value {
        self.json(&["report"])
    }

    /// Empties the cache and the runtime directory. It fails if anything holds the file system.
    pub fn power_cycle(&mut self) {
        self.drive.remount();
        fs::remove_dir_all(self.runtime_dir()).ok();
    }

    /// One cold boot, which does `workload`. Returns what `start` and `finish` logged.
    pub fn boot(&mut self, workload: impl FnOnce(&Self)) -> String {
        self.power_cycle();
        let log = self.run(&["start"]);
        workload(self);
        let log = log + &self.run(&["finish"]);
        self.reclaim.check_reads();
        log
    }

    /// The planned pages of a file, in every phase.
    pub fn planned(&self, path: &str) -> Vec<Range<u64>> {
        self.plan().into_iter().filter(|(_, at, _)| at == path).map(|(.., pages)| pages).collect()
    }

    /// Phase, path and pages, for every range of the plan.
    pub fn plan(&self) -> Vec<(String, String, Range<u64>)> {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let mut ranges = Vec::new();
        for phase in self.json(&["show"])["phases"].as_array().unwrap() {
            for file in phase["files"].as_array().unwrap() {
                for range in file["ranges"].as_array().unwrap() {
                    let [start, length] = [0, 1].map(|at| range[at].as_u64().unwrap() / PAGE);
                    ranges.push((text(&phase["name"]), text(&file["path"]), start..start + length));
                }
            }
        }
        ranges
    }

    pub fn recorder_pid(&self) -> String {
        fs::read_to_string(self.runtime_dir().join("pid")).unwrap().trim().to_owned()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if residency::take_failure() && self.reclaim.has_happened() {
            // scripts/test looks for this line.
            let test = std::thread::current();
            eprintln!("the host reclaimed pages during {}", test.name().unwrap_or_default());
        }
        // A failed test may have left its recorder running.
        if self.runtime_dir().join("control").exists() {
            self.command(&["finish"]).output().ok();
        }
    }
}

/// The report's hit, wasted and missed bytes, in pages.
pub fn tally(figures: &Value) -> [u64; 3] {
    ["hit_bytes", "wasted_bytes", "missed_bytes"].map(|key| figures[key].as_u64().unwrap() / PAGE)
}

/// Runs a shell script that must succeed, with `$1` set to `argument`.
pub fn shell(script: &str, argument: impl AsRef<std::ffi::OsStr>) -> String {
    kit::run(Command::new("sh").args(["-ec", script, "sh"]).arg(argument)).unwrap()
}

/// Waits for something that another process is about to do.
pub fn eventually(what: &str, is_true: impl Fn() -> bool) {
    assert!(comes_true(is_true), "gave up waiting until {what}");
}

fn comes_true(is_true: impl Fn() -> bool) -> bool {
    (0..3000).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(10));
        is_true()
    })
}
