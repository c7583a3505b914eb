//! The process that does our job beside the command. Whatever becomes of it, the command runs on.

use super::link::MessageLink;
use linux::kernel::Kernel;
use linux::logging::OrLog;
use linux::sys::process::{fork_process, release_descriptors};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, setpgid};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

pub(crate) trait HelperJob {
    /// How long the command waits for `HelperLink::start_command`. None means that the command must
    /// not run without the job, and that the job is never cut short.
    fn patience(&self) -> Option<Duration>;

    /// The one descriptor that stays open for the job, besides standard error.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Runs in the helper, with all signals blocked. It logs its error, and then returns false.
    fn run(self, link: &HelperLink) -> bool;
}

/// The helper's end of its link to the monitor. It polls as readable once the command has ended or
/// the monitor has died.
pub(crate) struct HelperLink {
    link: MessageLink,
    pub command: Pid,
}

impl HelperLink {
    pub(crate) fn start_command(&self) {
        self.link.send(&true);
    }

    /// Returns false if the monitor has died before the command.
    pub(crate) fn wait_for_command(&self) -> bool {
        self.link.wait_for::<bool>().is_ok()
    }
}

impl AsFd for HelperLink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.link.as_fd()
    }
}

/// The helper, as the monitor sees it.
pub(super) struct HelperProcess {
    pub pid: Pid,
    link: MessageLink,
}

impl HelperProcess {
    pub(super) fn fork(job: impl HelperJob, command: Pid) -> io::Result<Self> {
        let (link, helpers_link) = MessageLink::pair()?;
        if let Some(pid) = fork_process()? {
            return Ok(Self { pid, link });
        }
        // The signals that the command's group gets are not meant for the helper.
        setpgid(Pid::this(), Pid::this()).or_log("leave the process group");
        let kept: Vec<_> = job.descriptor().into_iter().chain([helpers_link.as_fd()]).collect();
        release_descriptors(&kept);
        let has_succeeded = job.run(&HelperLink { link: helpers_link, command });
        std::process::exit(i32::from(!has_succeeded))
    }

    /// Whether the command may start. It fails if the helper has ended without saying so.
    pub(super) fn is_ready(&self) -> io::Result<bool> {
        Ok(self.link.receive::<bool>()?.is_some())
    }

    /// The helper's pid, and that of its watchdog if it has one.
    pub(super) fn with_children(&self, kernel: &Kernel) -> Vec<Pid> {
        // If `/proc` belongs to another pid namespace, its numbers mean other processes here.
        let is_our_proc = kernel.own.names("task") == [Pid::this().to_string()];
        let children = kernel.proc.text(&format!("{0}/task/{0}/children", self.pid));
        let children = children.filter(|_| is_our_proc).unwrap_or_default();
        let children = children.split(' ').flat_map(str::parse).map(Pid::from_raw);
        [self.pid].into_iter().chain(children).collect()
    }

    /// Tells the helper that the command has ended.
    pub(super) fn finish(&self) {
        self.link.send(&true);
        kill(self.pid, Signal::SIGCONT).or_log("continue the helper");
    }
}

impl AsFd for HelperProcess {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.link.as_fd()
    }
}
