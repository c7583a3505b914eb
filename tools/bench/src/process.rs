//! Child processes: started ahead of the clock, and never waited for without a deadline.

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// Set by Ctrl-C. Every wait then fails, so that all is cleaned up on the way out.
pub static INTERRUPTED: AtomicBool = AtomicBool::new(false);

const MAX_WAIT: Duration = Duration::from_secs(900);
pub const TICK: Duration = Duration::from_millis(200);

/// Calls `step`, which should block for up to a tick, until it has a result.
pub fn wait_for<T>(what: &str, mut step: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = Instant::now() + MAX_WAIT;
    loop {
        ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
        ensure!(Instant::now() < deadline, "gave up waiting for {what}");
        if let Some(result) = step()? {
            return Ok(result);
        }
    }
}

pub fn wait_readable(what: &str, fd: impl AsFd) -> Result<()> {
    let tick = Timespec::try_from(TICK)?;
    wait_for(what, || {
        let ready = poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&tick));
        Ok((ready == Ok(1)).then_some(()))
    })
}

/// A command that has joined its cgroups, which takes milliseconds, and awaits [`Self::release`].
pub struct GatedChild {
    name: String,
    child: Child,
}

/// Joins the cgroups, prints a line, and runs the command once a line comes in.
const GATE: &str = r#"while [ "$1" != -- ]; do echo 0 >"$1" || exit; shift; done; shift
echo; read -r _ && exec "$@""#;

impl GatedChild {
    /// Its output goes to `log`.
    pub fn new(name: &str, command: &Command, cgroups: &[PathBuf], log: &File) -> Result<Self> {
        Self::spawn(name, command, cgroups, log, &format!("{GATE} >&2"))
    }

    /// Its standard output is left for [`Self::await_line`].
    pub fn with_stdout(
        name: &str,
        command: &Command,
        cgroups: &[PathBuf],
        log: &File,
    ) -> Result<Self> {
        Self::spawn(name, command, cgroups, log, GATE)
    }

    fn spawn(
        name: &str,
        inner: &Command,
        cgroups: &[PathBuf],
        log: &File,
        gate: &str,
    ) -> Result<Self> {
        let mut shell = Command::new("sh");
        shell.args(["-c", gate, name]).args(cgroups).arg("--");
        shell.arg(inner.get_program()).args(inner.get_args());
        shell.envs(inner.get_envs().filter_map(|(key, value)| Some((key, value?))));
        if let Some(dir) = inner.get_current_dir() {
            shell.current_dir(dir);
        }
        shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log.try_clone()?);
        let mut child = Self { name: name.into(), child: shell.process_group(0).spawn()? };
        child.await_line()?;
        Ok(child)
    }

    pub fn await_line(&mut self) -> Result<()> {
        let output = self.child.stdout.as_mut().context("no output")?;
        let mut byte = [0];
        while byte != *b"\n" {
            wait_readable(&self.name, &*output)?;
            ensure!(output.read(&mut byte)? == 1, "{} ended before it was ready", self.name);
        }
        Ok(())
    }

    pub fn release(&mut self) -> Result<()> {
        Ok(self.child.stdin.as_mut().context("no input")?.write_all(b"\n")?)
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn exited(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    pub fn terminate(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), Signal::TERM)?)
    }

    /// Ends its input and waits for it to exit.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        drop(self.child.stdin.take());
        if self.exited()?.is_none() {
            let pidfd = pidfd_open(Pid::from_child(&self.child), PidfdFlags::empty())?;
            wait_readable(&self.name, pidfd)?;
        }
        Ok(self.child.wait()?)
    }

    pub fn wait_for_success(&mut self) -> Result<()> {
        let status = self.wait()?;
        ensure!(status.success(), "{} failed ({status})", self.name);
        Ok(())
    }
}

impl Drop for GatedChild {
    fn drop(&mut self) {
        // A recorder cleans up when its input ends.
        drop(self.child.stdin.take());
        if matches!(self.exited(), Ok(None)) {
            // This fails only if it has exited meanwhile.
            let _ = self.terminate();
            let deadline = Instant::now() + Duration::from_secs(5);
            while matches!(self.exited(), Ok(None)) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }
}
