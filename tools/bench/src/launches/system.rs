//! A Debian system with two large applications and a compiler, entered by chroot.

use super::layout::SystemLayout;
use crate::context::mount_point;
use crate::process::GatedChild;
use anyhow::{Result, ensure};
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_bind, unmount};
use rustix::process::Signal;
use slowdisk::{DiskModel, Image, ReadCounters, SlowDisk};
use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

const PACKAGES: &[&str] =
    &["libreoffice-writer", "inkscape", "fonts-dejavu-core", "gcc", "libc6-dev", "make"];
pub const WRITER: &str = "soffice --headless --convert-to pdf --outdir /tmp /srv/letter.txt";
pub const INKSCAPE: &str = "inkscape --export-filename=/tmp/drawing.png /srv/drawing.svg";
const DRAWING: &str =
    r#"<svg xmlns="http://www.w3.org/2000/svg" width="99" height="99"><text y="50">A</text></svg>"#;

/// A cold mount of the system.
pub struct Booted<'a> {
    pub root: &'a Path,
    pub disk: &'a SlowDisk,
    scratch: &'a Path,
}

pub fn image() -> Result<PathBuf> {
    let tar = kit::debian_tar("applications", PACKAGES, &[])?;
    kit::cached("applications.img", format!("{tar:?}").as_bytes(), |file| {
        let tree = tempfile::tempdir_in(kit::cache_dir()?)?;
        kit::run(
            Command::new("tar")
                .args(["--numeric-owner", "-xf"])
                .arg(&tar)
                .arg("-C")
                .arg(tree.path()),
        )?;
        fs::write(tree.path().join("srv/letter.txt"), "Dear reader,\n")?;
        fs::write(tree.path().join("srv/drawing.svg"), DRAWING)?;
        let mut mke2fs = Command::new("mke2fs");
        mke2fs.args(["-qt", "ext4", "-E", "lazy_itable_init=0,lazy_journal_init=0", "-d"]);
        kit::run(mke2fs.arg(tree.path()).arg(file).arg("4G"))?;
        // The first launches build profiles and font caches, which must not be measured.
        let first_runs = |system: &Booted| {
            for app in [WRITER, INKSCAPE].repeat(3) {
                system.time(app)?;
            }
            Ok(())
        };
        boot(&Image::writable(file)?, DiskModel::None, SystemLayout::Plain, first_runs).map(drop)
    })
}

/// Runs `work` on a cold mount. Returns its result, and the image as it is afterwards.
pub fn boot<T>(
    image: &Image,
    model: DiskModel,
    layout: SystemLayout,
    work: impl FnOnce(&Booted) -> Result<T>,
) -> Result<(T, Image)> {
    let (disk, scratch) = (SlowDisk::attach(image.clone(), model)?, tempfile::tempdir()?);
    let mounted = disk.mount(&mount_point()?)?;
    let root = &layout.mount(mounted.path())?;
    mount("proc", root.join("proc"), "proc", MountFlags::empty(), None)?;
    mount_bind("/dev", root.join("dev"))?;
    let result = work(&Booted { root, disk: &disk, scratch: scratch.path() });
    for point in ["proc", "dev"] {
        unmount(root.join(point), UnmountFlags::DETACH)?;
    }
    let result = result?;
    let ReadCounters { requests, bytes, busy } = disk.counters();
    eprintln!("{requests} requests, {} MB, busy {:.2} s", bytes / 1_000_000, busy.as_secs_f64());
    disk.set_model(DiskModel::None);
    layout.unmount(mounted.path())?;
    mounted.unmount()?;
    Ok((result, disk.image()))
}

impl Booted<'_> {
    pub fn chroot(&self, command_line: &str) -> Command {
        let mut command = Command::new("/usr/sbin/chroot");
        command.arg(self.root).args(command_line.split(' '));
        command
    }

    pub fn time(&self, command_line: &str) -> Result<f64> {
        seconds(&mut self.chroot(command_line))
    }

    pub fn bootprefetch(&self, binary: &Path, verb: &str) -> Command {
        let mut command = Command::new(binary);
        command
            .arg("--root")
            .arg(self.root)
            .arg("--runtime-dir")
            .arg(self.scratch.join("run"))
            .arg(verb);
        command
    }

    /// Starts `service`, waits for `idle`, and then calls `work` with the service's pid.
    pub fn with_service<T>(
        &self,
        service: &Command,
        idle: Duration,
        work: impl FnOnce(u32) -> Result<T>,
    ) -> Result<T> {
        let mut service =
            GatedChild::new("the service", service, &[], &File::create(self.scratch.join("log"))?)?;
        service.release()?;
        std::thread::sleep(idle);
        let result = work(service.id())?;
        service.terminate()?;
        let status = service.wait()?;
        let log = fs::read_to_string(self.scratch.join("log"))?;
        ensure!(
            status.success() || status.signal() == Some(Signal::TERM.as_raw()),
            "the service failed ({status}): {log}"
        );
        Ok(result)
    }
}

pub fn seconds(command: &mut Command) -> Result<f64> {
    command.env_clear().envs([("HOME", "/root"), ("LANG", "C.UTF-8"), ("PATH", "/usr/bin")]);
    let began = Instant::now();
    kit::run(command)?;
    Ok(began.elapsed().as_secs_f64())
}
