//! The system under systemd-nspawn.

use crate::context::BootContext;
use crate::process::{GatedChild, TICK, wait_for, wait_readable};
use crate::window;
use anyhow::{Result, bail, ensure};
use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::mount::{MountFlags, mount, mount_bind};
use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use tempfile::TempDir;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum ContainerWorkload {
    #[default]
    Writer,
    /// No LibreOffice: the clock stops when the desktop shows.
    DesktopOnly,
    /// A service reads gigabytes meanwhile, and recording goes on until it has finished.
    WriterAndIndexer,
}

#[derive(Clone, Copy)]
pub struct ContainerOptions {
    pub workload: ContainerWorkload,
    /// Otherwise [`Container::stop`] kills it.
    pub clean_shutdown: bool,
    /// [`Container::work`] will be called.
    pub times_work: bool,
}

const RUNTIME_FILES: &str = "/run/systemd/nspawn";

/// Keeps what systemd-nspawn leaves under /run inside our mount namespace.
pub fn hide_runtime_files() -> Result<()> {
    fs::create_dir_all(RUNTIME_FILES)?;
    mount("tmpfs", RUNTIME_FILES, "tmpfs", MountFlags::empty(), None)?;
    // nspawn binds this file into the container, and so would show it the host's file system.
    let copy = Path::new(RUNTIME_FILES).join("os-release");
    fs::copy("/etc/os-release", &copy)?;
    Ok(mount_bind(&copy, "/etc/os-release")?)
}

/// A directory to bind into the container. It is in memory, because the recorder in there would
/// watch and replay any file system of the host's that it could see.
pub fn shared_dir() -> Result<TempDir> {
    Ok(tempfile::tempdir_in(RUNTIME_FILES)?)
}

pub struct Container {
    nspawn: GatedChild,
    workload: ContainerWorkload,
    /// The container's /run/bench.
    shared: TempDir,
    /// A desktop writes a newline to this pipe once X is up, and a server `R` once it has answered.
    display: File,
    shown: Receiver<Result<Instant>>,
}

impl Container {
    /// Gets everything ready for [`Self::start`]. `runtime` becomes /run/bootprefetch.
    pub fn prepare(
        context: &BootContext,
        options: ContainerOptions,
        runtime: Option<&Path>,
    ) -> Result<Self> {
        let shared = shared_dir()?;
        let (pipe, sockets) = (shared.path().join("display"), shared.path().join("x11"));
        mkfifoat(CWD, &pipe, Mode::empty())?;
        fs::create_dir(&sockets)?;
        for (path, mode) in [(shared.path(), 0o755), (&pipe, 0o666), (&sockets, 0o1777)] {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        if options.times_work {
            fs::write(shared.path().join("work.sh"), include_str!("images/desktop/bench-work.sh"))?;
            for pipe in ["work", "worked"].map(|name| shared.path().join(name)) {
                mkfifoat(CWD, &pipe, Mode::empty())?;
                fs::set_permissions(pipe, Permissions::from_mode(0o666))?;
            }
        }
        match options.workload {
            ContainerWorkload::Writer => {}
            ContainerWorkload::DesktopOnly => fs::write(shared.path().join("no-writer"), "")?,
            ContainerWorkload::WriterAndIndexer => fs::write(shared.path().join("indexer"), "")?,
        }

        let mut nspawn = Command::new("systemd-nspawn");
        nspawn.args(["--boot", "--private-network", "--register=no", "--keep-unit", "--quiet"]);
        nspawn.args(["--link-journal=no", "--resolv-conf=off", "--timezone=off"]);
        nspawn.args(["--console=passive", "--settings=no", "--hostname=bench"]);
        nspawn.arg(format!("--machine=bootprefetch-bench-{}", std::process::id()));
        nspawn
            .args(["--kill-signal", if options.clean_shutdown { "SIGRTMIN+4" } else { "SIGKILL" }]);
        nspawn.arg("--directory").arg(context.root).env("SYSTEMD_NSPAWN_LOCK", "0");
        // The recorder needs the disk, and calls that nspawn would filter.
        nspawn.arg(format!("--bind={}", context.device.display())).env("SYSTEMD_SECCOMP", "0");
        let binds = [(shared.path(), "/run/bench"), (&sockets, "/tmp/.X11-unix")];
        for (from, to) in binds.into_iter().chain(runtime.map(|dir| (dir, "/run/bootprefetch"))) {
            nspawn.arg(format!("--bind={}:{to}", from.display()));
        }
        let cgroups = context.cgroup.procs_files("container")?;
        let console = File::create(context.out.join("console.log"))?;
        let nspawn = GatedChild::new("systemd-nspawn", &nspawn, &cgroups, &console)?;

        let display = File::options().read(true).write(true).open(pipe)?;
        let shown = watch(display.try_clone()?, sockets.join("X0"), options.workload);
        Ok(Self { nspawn, workload: options.workload, shared, display, shown })
    }

    pub fn start(&mut self) -> Result<()> {
        self.nspawn.release()
    }

    /// When the workload's window showed, or its service first answered.
    pub fn await_window(&mut self) -> Result<Instant> {
        wait_for("the window", || match self.shown.recv_timeout(TICK) {
            Ok(shown) => shown.map(Some),
            Err(RecvTimeoutError::Timeout) => match self.nspawn.exited()? {
                Some(status) => bail!("the container stopped ({status})"),
                None => Ok(None),
            },
            Err(error) => Err(error.into()),
        })
    }

    /// Has Writer do further work, and returns how long that took.
    pub fn work(&self) -> Result<Duration> {
        let open =
            |name| File::options().read(true).write(true).open(self.shared.path().join(name));
        let (mut request, mut answer, mut status) = (open("work")?, open("worked")?, [0]);
        let began = Instant::now();
        request.write_all(b"\n")?;
        wait_readable("Writer's further work", &answer)?;
        answer.read_exact(&mut status)?;
        ensure!(status == *b"0", "Writer's further work failed");
        Ok(began.elapsed())
    }

    pub fn await_indexer(&self) -> Result<()> {
        let done = self.shared.path().join("indexed");
        wait_for("the indexer", || {
            if self.workload != ContainerWorkload::WriterAndIndexer || done.exists() {
                return Ok(Some(()));
            }
            std::thread::sleep(TICK);
            Ok(None)
        })
    }

    /// Shuts the container down or kills it, and adds our units' output to `log`.
    pub fn stop(mut self, mut log: &File) -> Result<()> {
        self.nspawn.terminate()?;
        self.nspawn.wait()?;
        Ok(log.write_all(&fs::read(self.shared.path().join("units.log")).unwrap_or_default())?)
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        // This frees the watching thread if X never started. Otherwise it does not matter.
        let _ = self.display.write_all(b"\n");
    }
}

fn watch(
    mut display: File,
    socket: PathBuf,
    workload: ContainerWorkload,
) -> Receiver<Result<Instant>> {
    let title =
        if workload == ContainerWorkload::DesktopOnly { "Desktop" } else { "LibreOffice Writer" };
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let mut byte = [0];
        let shown = match display.read_exact(&mut byte) {
            Ok(()) if byte == *b"R" => Ok(Instant::now()),
            Ok(()) => window::shown(&socket, title),
            Err(error) => Err(error.into()),
        };
        // The receiver has gone if the boot has failed already.
        let _ = sender.send(shown);
    });
    receiver
}
