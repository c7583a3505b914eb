//! Runs a system's own programs inside it, whether it is the caller's root or an image.

use super::editing::{MAX_FILE_SIZE, memory_file};
use super::elf::{Elf, OWN_MACHINE};
use super::root::{Root, read_whole};
use crate::process::systemd;
use crate::sys::deferral::in_own_session;
use anyhow::{Context, Result, ensure};
use model::plan::path::printable;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Command, Output};

const PROGRAM_DIRS: [&str; 4] = ["/usr/sbin", "/usr/bin", "/sbin", "/bin"];

/// Gives a chroot the kernel's file systems, in a mount namespace that ends with the command.
const CHROOT_SCRIPT: &str = r#"set -e; root=$1; shift
for dir in proc sys dev; do
    if [ -d "$root/$dir" ] && [ ! -L "$root/$dir" ]; then mount --rbind "/$dir" "$root/$dir"; fi
done
exec chroot "$root" "$@""#;

impl Root {
    /// Whether this system has booted this machine. An image, a chroot or a container has not, even
    /// if the builder's /run and /proc are mounted in it.
    pub fn is_running(&self) -> bool {
        self.is_managed_by_systemd() && !self.exists("/run/systemd/container")
    }

    /// Whether the systemd that `systemctl` reaches is this system's own, perhaps in a container.
    pub fn is_managed_by_systemd(&self) -> bool {
        self.exists(systemd::RUNNING) && self.has_first_process()
    }

    /// Whether process 1 runs in this system.
    pub fn has_first_process(&self) -> bool {
        let identity = |path| std::fs::metadata(path).map(|dir| (dir.dev(), dir.ino())).ok();
        self.is_own() && identity("/proc/1/root") == identity("/")
    }

    pub fn has_program(&self, name: &str) -> bool {
        PROGRAM_DIRS.iter().any(|dir| self.is_file(format!("{dir}/{name}")))
    }

    /// The processor that its programs are built for, as ELF numbers it.
    pub fn machine(&self) -> Option<u64> {
        ["/usr/lib/systemd/systemd", "/lib/systemd/systemd", "/bin/sh"].iter().find_map(|path| {
            let mut head = [0; 64];
            self.open_regular(path).ok()??.read_exact(&mut head).ok()?;
            Elf::parse(&head)?.machine()
        })
    }

    /// Whether it is for another processor, so that its programs cannot run here.
    pub fn is_foreign(&self) -> bool {
        self.machine().zip(OWN_MACHINE).is_some_and(|(its, ours)| its != ours.into())
    }

    /// Runs one of the system's own programs inside it. For a foreign system it runs this machine's
    /// program instead, which does not see the system's files.
    ///
    /// The program has no terminal, and its streams are files. So neither Ctrl-C, a hang-up nor a
    /// closed pipe ends it half-way, and a daemon that it starts cannot keep us waiting.
    pub fn run(&self, program: &str, args: &[impl AsRef<OsStr>], input: &[u8]) -> Result<Output> {
        let mut command = if self.is_own() || self.is_foreign() {
            Command::new(program)
        } else {
            self.chroot(program)
        };
        command.env("PATH", format!("/usr/local/sbin:/usr/local/bin:{}", PROGRAM_DIRS.join(":")));
        in_own_session(command.args(args));
        let mut run = || {
            let (stdin, stdout, stderr) = (memory_file()?, memory_file()?, memory_file()?);
            stdin.write_all_at(input, 0)?;
            command.stdin(stdin).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
            let status = command.status()?;
            let written =
                |mut file: File| file.rewind().and_then(|()| read_whole(&file, MAX_FILE_SIZE));
            io::Result::Ok(Output { status, stdout: written(stdout)?, stderr: written(stderr)? })
        };
        run().with_context(|| format!("cannot run {program}"))
    }

    /// What the program makes of `input`. Any complaint is a failure, because some decompressors
    /// only warn of data that they have skipped.
    pub fn filter(&self, program: &str, args: &[&str], input: &[u8]) -> Result<Vec<u8>> {
        let Output { status, stdout, stderr } = self.run(program, args, input)?;
        let complaint = printable(stderr.trim_ascii());
        ensure!(
            status.success() && stderr.is_empty(),
            "`{program} {}` failed: {complaint}",
            args.join(" ")
        );
        Ok(stdout)
    }

    fn chroot(&self, program: &str) -> Command {
        let mut command = Command::new("unshare");
        command.args(["--mount", "--propagation=private", "sh", "-c", CHROOT_SCRIPT, "sh"]);
        command.arg(self.path()).arg(program);
        // The caller's temporary directory and locale may not exist inside.
        command.env_remove("TMPDIR").env("LC_ALL", "C");
        command
    }
}
