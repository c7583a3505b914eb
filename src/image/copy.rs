//! An image, its throwaway copies, and how each is mounted.

use crate::install::say;
use crate::report::words::size;
use anyhow::{Context, Result, bail, ensure};
use linux::sys::process::unshare_mounts;
use model::units::Bytes;
use rustix::fs::{Mode, OFlags};
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// What a builder may have left mounted in a chroot.
const KERNEL_DIRS: [&str; 4] = ["dev", "proc", "run", "sys"];
/// The room that a copy gets for what a boot writes.
const SPARE_ROOM: Bytes = Bytes::mib(512);

pub(super) struct SourceImage {
    path: PathBuf,
    is_directory: bool,
    /// A copy has no name, and exists only while this descriptor is open.
    _nameless: Option<File>,
}

/// A tmpfs that only we and our children see. Its size bounds what a container can make us read.
pub(super) struct Scratch {
    pub dir: PathBuf,
    /// Where an image is mounted.
    pub root: PathBuf,
}

impl Scratch {
    /// Call it before any thread starts.
    pub(super) fn new(dir: &Path) -> Result<Self> {
        let make = || {
            unshare_mounts()?;
            fs::create_dir_all(dir)?;
            let dir = dir.canonicalize()?;
            mount("tmpfs", &dir, "tmpfs", MountFlags::empty(), c"mode=755,size=64M")?;
            fs::create_dir(dir.join("root"))?;
            anyhow::Ok(Self { root: dir.join("root"), dir })
        };
        make().context("cannot make private mounts; in a container, that takes a privileged one")
    }
}

impl SourceImage {
    pub(super) fn at(path: &Path) -> Result<Self> {
        let shown = path.display();
        let path = path.canonicalize().with_context(|| format!("cannot open the image {shown}"))?;
        ensure!(path != Path::new("/"), "--learn is for an image: name it with --root");
        ensure!(path.is_dir() || path.is_file(), "{shown} is neither a directory nor a raw image");
        Ok(Self { is_directory: path.is_dir(), path, _nameless: None })
    }

    /// Says what learning takes, and fails if some of it is not here.
    pub(super) fn check_needs(&self) -> Result<()> {
        let mut programs = vec!["systemd-nspawn", "systemd-dissect"];
        programs.extend(self.is_directory.then_some("mke2fs"));
        let (dir, needed) = (temp_dir(), self.disk_usage()? * 2 + SPARE_ROOM);
        let list = programs.join(", ");
        say(format_args!(
            "That needs root, loop devices, {list}, and {} in {}.",
            size(needed),
            dir.display()
        ));
        ensure!(
            rustix::process::geteuid().is_root(),
            "this needs root, to mount the copy and boot it"
        );
        ensure!(Path::new("/dev/loop-control").exists(), "there are no loop devices here");
        let path = std::env::var_os("PATH").unwrap_or_default();
        programs.retain(|name| !std::env::split_paths(&path).any(|dir| dir.join(name).is_file()));
        ensure!(
            programs.is_empty(),
            "not found: {}; the packages are systemd-container and e2fsprogs",
            programs.join(", ")
        );
        let space = rustix::fs::statvfs(&dir).with_context(|| dir.display().to_string())?;
        let free = Bytes(space.f_frsize) * space.f_bavail;
        ensure!(
            free >= needed,
            "{} has only {}: set TMPDIR to another place",
            dir.display(),
            size(free)
        );
        Ok(())
    }

    /// Makes a raw image with the same files. The copy of a raw image also has the same blocks.
    pub(super) fn copy(&self) -> Result<Self> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let file = rustix::fs::open(temp_dir(), flags, Mode::RUSR | Mode::WUSR)
            .with_context(|| format!("cannot make a file in {}", temp_dir().display()))?;
        let file = File::from(file);
        let path = PathBuf::from(format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()));
        if self.is_directory {
            for name in KERNEL_DIRS {
                let (Ok(()) | Err(_)) =
                    unmount(self.path.join(name), UnmountFlags::DETACH | UnmountFlags::NOFOLLOW);
            }
            // The file is sparse, so a large size costs nothing. This one gives mke2fs room for an
            // inode for every page.
            file.set_len((self.disk_usage()? * 4 + SPARE_ROOM * 4).0)?;
            run(Command::new("mke2fs")
                .args(["-q", "-t", "ext4", "-d"])
                .arg(&self.path)
                .arg(&path))?;
        } else {
            run(Command::new("cp").args(["--reflink=auto", "--"]).arg(&self.path).arg(&path))?;
        }
        Ok(Self { path, is_directory: false, _nameless: Some(file) })
    }

    /// Calls `work` with the image's root directory.
    pub(super) fn with_root<T>(
        &self,
        scratch: &Scratch,
        work: impl FnOnce(&Path) -> Result<T>,
    ) -> Result<T> {
        if self.is_directory {
            return work(&self.path);
        }
        let mut dissect = Command::new("systemd-dissect");
        dissect.args(["--mount", "--fsck=no", "--growfs=no", "--discard=disabled"]);
        run(dissect.arg(&self.path).arg(&scratch.root))
            .context("it is no raw disk image with a root file system that can be mounted here")?;
        let result = work(&scratch.root);
        let unmounted = run(Command::new("umount").args(["-n", "--recursive"]).arg(&scratch.root));
        result.and_then(|value| unmounted.map(|_| value))
    }

    fn disk_usage(&self) -> Result<Bytes> {
        let mut du = Command::new("du");
        du.args(["--summarize", "--block-size=1"]).current_dir("/");
        du.args(
            KERNEL_DIRS
                .map(|name| [Path::new("--exclude").to_owned(), self.path.join(name)])
                .concat(),
        );
        let said = run(du.arg(&self.path))?;
        Ok(Bytes(said.split('\t').next().unwrap_or_default().parse().context("du gives no size")?))
    }
}

fn temp_dir() -> PathBuf {
    std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from)
}

/// Returns what the command printed. A failure carries its complaint.
pub(super) fn run(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {name}"))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr).replace('\n', " ");
        bail!("{}", complaint.trim().trim_start_matches("bootprefetch: ").trim_end_matches('.'));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
