//! The system under `--root`, seen as from inside it.
//!
//! An image's absolute symlinks must not lead to the host's files. So the kernel resolves every
//! path, by `openat2` with `RESOLVE_IN_ROOT`, and changes are made relative to a directory that
//! was opened that way. Nothing here needs `/proc`, which a bare chroot lacks.

use crate::host::root::{Root, read_whole};
use crate::host::systemd;
use crate::plan::path::printable;
use crate::sys::deferral::in_own_session;
use crate::units::Bytes;
use anyhow::{Context, Result, ensure};
use rustix::fs::{
    AtFlags, Dir, MemfdFlags, Mode, OFlags, memfd_create, mkdirat, openat, readlinkat, unlinkat,
};
use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, Seek};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

/// The largest that is read is a unified kernel image.
const MAX_FILE_SIZE: Bytes = Bytes::mib(1024);
/// The oldest Linux that bootprefetch runs on. It has `openat2` (5.6) and `close_range` (5.9).
pub(crate) const MIN_KERNEL: &str = "5.9";

const PROGRAM_DIRS: [&str; 4] = ["/usr/sbin", "/usr/bin", "/sbin", "/bin"];

/// Gives a chroot the kernel's file systems, in a mount namespace that ends with the command.
const CHROOT_SCRIPT: &str = r#"set -e; root=$1; shift
for dir in proc sys dev; do
    if [ -d "$root/$dir" ] && [ ! -L "$root/$dir" ]; then mount --rbind "/$dir" "$root/$dir"; fi
done
exec chroot "$root" "$@""#;

/// Its file operations are those of `std::fs`, for paths inside the system.
pub(crate) struct Tree {
    root: Root,
    path: PathBuf,
}

impl Tree {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let path = path
            .canonicalize()
            .with_context(|| format!("cannot open the root {}", path.display()))?;
        ensure!(path.is_dir(), "the root {} is not a directory", path.display());
        Ok(Self { root: Root::open(&path)?, path })
    }

    /// Fails if the kernel is too old for `openat2`, or a seccomp filter forbids it.
    pub(crate) fn try_openat2(&self) -> io::Result<()> {
        self.root.open_inside("/", OFlags::PATH)?;
        Ok(())
    }

    /// Without `openat2` every file would seem to be missing, so a command checks this first.
    pub(crate) fn require_openat2(&self) -> Result<()> {
        self.try_openat2().with_context(|| {
            format!(
                "this needs Linux {MIN_KERNEL} or later with openat2 allowed, and it is refused"
            )
        })
    }

    /// Where the system's root directory is.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Whether this is the caller's own root, which may be a chroot.
    pub(crate) fn is_own(&self) -> bool {
        self.path == Path::new("/")
    }

    /// Whether this system has booted this machine. An image, a chroot or a container has not, even
    /// if the builder's /run and /proc are mounted in it.
    pub(crate) fn is_running(&self) -> bool {
        self.is_managed_by_systemd() && !self.has("/run/systemd/container")
    }

    /// Whether the systemd that `systemctl` reaches is this system's own, perhaps in a container.
    pub(crate) fn is_managed_by_systemd(&self) -> bool {
        let identity = |path| std::fs::metadata(path).map(|dir| (dir.dev(), dir.ino())).ok();
        self.is_own() && self.has(systemd::RUNNING) && identity("/proc/1/root") == identity("/")
    }

    /// The path by which the caller knows a file of this system. It is for messages only.
    pub(crate) fn outside(&self, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        self.path.join(path.strip_prefix("/").unwrap_or(path))
    }

    /// Whether there is anything at `path`, even a dangling symlink.
    pub(crate) fn has(&self, path: impl AsRef<Path>) -> bool {
        self.symlink_metadata(path).is_ok()
    }

    /// Whether `path` is a regular file, or a symlink to one.
    pub(crate) fn is_file(&self, path: impl AsRef<Path>) -> bool {
        let metadata = self.root.open_inside(path, OFlags::PATH).and_then(|file| file.metadata());
        metadata.is_ok_and(|metadata| metadata.is_file())
    }

    pub(crate) fn symlink_metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.root.open_inside(path, OFlags::PATH | OFlags::NOFOLLOW)?.metadata()
    }

    pub(crate) fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        read_whole(&self.open_file(path)?, MAX_FILE_SIZE)
    }

    pub(crate) fn open_file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        self.root.open_inside(path, OFlags::RDONLY)
    }

    /// A nameless file in /var/tmp, or in memory if that cannot have one.
    pub(crate) fn temporary_file(&self) -> io::Result<File> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let on_disk = self
            .open_dir("/var/tmp".as_ref())
            .and_then(|dir| Ok(openat(dir, ".", flags, Mode::RUSR)?));
        on_disk.map(File::from).or_else(|_| memory_file())
    }

    pub(crate) fn read_link(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let link = self.root.open_inside(path, OFlags::PATH | OFlags::NOFOLLOW)?;
        let target = readlinkat(&link, "", Vec::new())?;
        Ok(OsString::from_vec(target.into_bytes()).into())
    }

    /// The paths in a directory, sorted; none if it cannot be read.
    pub(crate) fn list(&self, dir: impl AsRef<Path>) -> Vec<PathBuf> {
        self.read_dir(dir.as_ref()).unwrap_or_default()
    }

    fn read_dir(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for entry in Dir::new(self.open_dir(dir)?)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                paths.push(dir.join(name));
            }
        }
        paths.sort();
        Ok(paths)
    }

    fn open_dir(&self, dir: &Path) -> io::Result<File> {
        self.root.open_inside(dir, OFlags::RDONLY | OFlags::DIRECTORY)
    }

    /// The directory that holds `path`, and the name in it, as the `*at` system calls take them.
    pub(crate) fn open_parent<'a>(&self, path: &'a Path) -> io::Result<(File, &'a OsStr)> {
        let (Some(dir), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(ErrorKind::InvalidInput.into());
        };
        Ok((self.open_dir(dir)?, name))
    }

    /// Adds each directory that it creates to `created`, also if it fails later.
    pub(crate) fn create_dir_all(&self, dir: &Path, created: &mut Vec<PathBuf>) -> io::Result<()> {
        match self.open_dir(dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
            Ok(_) => return Ok(()),
        }
        let parent = dir.parent().ok_or(ErrorKind::NotFound)?;
        self.create_dir_all(parent, created)?;
        if let Ok(target) = self.read_link(dir) {
            // The symlink dangles, so its target is what is missing. A loop of symlinks does not
            // recurse for ever, because opening it fails with ELOOP.
            return self.create_dir_all(&parent.join(target), created);
        }
        // A symlink's target may go through `..`, which exists as soon as its parent does.
        if let Some(name) = dir.file_name()
            && !self.has(dir)
        {
            mkdirat(self.open_dir(parent)?, name, Mode::from_raw_mode(0o755))?;
            created.push(dir.to_owned());
        }
        Ok(())
    }

    pub(crate) fn remove_file(&self, path: &Path) -> io::Result<()> {
        let (dir, name) = self.open_parent(path)?;
        Ok(unlinkat(dir, name, AtFlags::empty())?)
    }

    pub(crate) fn remove_dir(&self, path: &Path) -> io::Result<()> {
        let (dir, name) = self.open_parent(path)?;
        Ok(unlinkat(dir, name, AtFlags::REMOVEDIR)?)
    }

    /// Removes a file, or a directory with all that is in it. A symlink is removed, not followed.
    pub(crate) fn remove_all(&self, path: &Path) -> io::Result<()> {
        if !self.symlink_metadata(path)?.is_dir() {
            return self.remove_file(path);
        }
        for child in self.read_dir(path)? {
            match self.remove_all(&child) {
                // A process that is just ending may remove its own files at the same time.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                removed => removed?,
            }
        }
        self.remove_dir(path)
    }

    pub(crate) fn has_program(&self, name: &str) -> bool {
        PROGRAM_DIRS.iter().any(|dir| self.is_file(format!("{dir}/{name}")))
    }

    /// Runs one of the system's own programs inside it.
    ///
    /// The program has no terminal, and its streams are files. So neither Ctrl-C, a hang-up nor a
    /// closed pipe ends it half-way, and a daemon that it starts cannot keep us waiting.
    pub(crate) fn run(
        &self,
        program: &str,
        args: &[impl AsRef<OsStr>],
        input: &[u8],
    ) -> Result<Output> {
        let mut command = if self.is_own() { Command::new(program) } else { self.chroot(program) };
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
    pub(crate) fn filter(&self, program: &str, args: &[&str], input: &[u8]) -> Result<Vec<u8>> {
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
        command.arg(&self.path).arg(program);
        // The caller's temporary directory and locale may not exist inside.
        command.env_remove("TMPDIR").env("LC_ALL", "C");
        command
    }
}

fn memory_file() -> io::Result<File> {
    Ok(memfd_create("bootprefetch", MemfdFlags::CLOEXEC)?.into())
}

#[cfg(test)]
mod tests {
    use super::MIN_KERNEL;

    #[test]
    fn the_readme_names_the_same_oldest_kernel() {
        let words: Vec<_> = include_str!("../../README.md").split_whitespace().collect();
        assert!(words.join(" ").contains(&format!("Linux {MIN_KERNEL} or later")));
    }
}
