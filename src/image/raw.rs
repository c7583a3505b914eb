//! Raw disk images that have no name, and exist only while we hold them open.

use super::run;
use super::tree::{MountedImage, Scratch};
use crate::report::words::size;
use anyhow::{Context, Result, ensure};
use model::units::Bytes;
use rustix::fs::{Mode, OFlags};
use rustix::mount::{UnmountFlags, unmount};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// What a builder may have left mounted in a chroot.
const KERNEL_DIRS: [&str; 4] = ["dev", "proc", "run", "sys"];
/// The room that a copy gets for what is written to it.
const SPARE_ROOM: Bytes = Bytes::mib(512);

pub(super) struct RawImage {
    pub file: File,
    /// It was packed from a directory, and so has the files of all of its fstab's partitions in one.
    pub is_of_directory: bool,
}

impl RawImage {
    /// An empty one. It fails unless there is room for this much in it.
    pub(super) fn with_room_for(contents: Bytes) -> Result<Self> {
        let dir = std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let file = rustix::fs::open(&dir, flags, Mode::RUSR | Mode::WUSR)
            .with_context(|| format!("cannot make a file in {}", dir.display()))?;
        let file = File::from(file);
        let (free, needed) = (free_space(&file)?, contents + SPARE_ROOM);
        ensure!(
            free >= needed,
            "a copy needs {}, and {} has only {}: set TMPDIR to another place",
            size(needed),
            dir.display(),
            size(free)
        );
        Ok(Self { file, is_of_directory: false })
    }

    /// An ext4 with the directory's files. Call it in a private mount namespace.
    pub(super) fn of_directory(dir: &Path) -> Result<Self> {
        for name in KERNEL_DIRS {
            let (Ok(()) | Err(_)) =
                unmount(dir.join(name), UnmountFlags::DETACH | UnmountFlags::NOFOLLOW);
        }
        let said = run(Command::new("du").args(["--summarize", "--block-size=1"]).arg(dir))?;
        let used = said.split('\t').next().unwrap_or_default().parse();
        let used = Bytes(used.context("du gives no size")?);
        let image = Self::with_room_for(used)?;
        // The file is sparse, so a large size costs nothing. This one gives mke2fs room for an inode
        // for every page.
        image.file.set_len(((used + SPARE_ROOM) * 4).0)?;
        run(Command::new("mke2fs").args(["-q", "-t", "ext4", "-d"]).arg(dir).arg(image.path()))?;
        Ok(Self { is_of_directory: true, ..image })
    }

    /// The name by which other programs can open it.
    pub(super) fn path(&self) -> PathBuf {
        path_of(&self.file)
    }

    pub(super) fn copy(&self) -> Result<Self> {
        let copy = Self::with_room_for(disk_usage(&self.file)?)?;
        run(Command::new("cp").arg("--reflink=auto").arg(self.path()).arg(copy.path()))?;
        Ok(Self { is_of_directory: self.is_of_directory, ..copy })
    }

    /// Mounts the system for `work`. Afterwards all that it has written is in this image.
    pub(super) fn with_root<T>(
        &self,
        scratch: &Scratch,
        work: impl FnOnce(&MountedImage) -> Result<T>,
    ) -> Result<T> {
        let mounted = MountedImage::of(self, scratch)?;
        let result = work(&mounted)?;
        mounted.close()?;
        Ok(result)
    }
}

pub(super) fn path_of(file: &File) -> PathBuf {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into()
}

pub(super) fn disk_usage(file: &File) -> Result<Bytes> {
    Ok(Bytes(file.metadata()?.blocks() * 512))
}

/// On the file system that holds `file`.
pub(super) fn free_space(file: &File) -> Result<Bytes> {
    let space = rustix::fs::fstatvfs(file)?;
    Ok(Bytes(space.f_frsize) * space.f_bavail)
}
