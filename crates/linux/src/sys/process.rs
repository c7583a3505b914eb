//! Forking, and what a child needs before it executes.

use crate::kernel::Kernel;
use crate::logging::OrLog;
use nix::sys::signal::SigSet;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::process::{Gid, Uid};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::os::unix::thread::JoinHandleExt;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

pub enum ForkSide {
    Caller,
    Background,
}

/// Forks a process that holds none of the caller's streams, directories or descriptors but `keep`.
///
/// Call it before any thread starts, and own no other descriptor across it.
#[expect(
    clippy::unused_result_ok,
    reason = "an initramfs may lack any of this, and there is no log yet"
)]
pub fn fork_background(keep: &[BorrowedFd]) -> io::Result<ForkSide> {
    if fork_process()?.is_some() {
        return Ok(ForkSide::Caller);
    }
    rustix::process::setsid().ok();
    rustix::process::chdir("/").ok();
    let null = rustix::fs::open("/dev/null", OFlags::RDWR, Mode::empty())
        .or_else(|_| rustix::fs::memfd_create("null", rustix::fs::MemfdFlags::empty()));
    if let Ok(null) = null {
        rustix::stdio::dup2_stdin(&null).ok();
        rustix::stdio::dup2_stdout(&null).ok();
        rustix::stdio::dup2_stderr(&null).ok();
    }
    let mut keep: Vec<RawFd> = keep.iter().map(AsRawFd::as_raw_fd).collect();
    close_all_but(3, &mut keep);
    Ok(ForkSide::Background)
}

/// Runs `work` in a child that keeps only the standard streams, and is told to end if we die.
///
/// Call it from a process with one thread. `work` must open again whatever it needs.
pub fn fork_worker(work: impl FnOnce() -> i32) -> io::Result<nix::unistd::Pid> {
    if let Some(child) = fork_process()? {
        return Ok(child);
    }
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::TERM))
        .or_log("ask for a signal at the parent's death");
    close_all_but(3, &mut []);
    std::process::exit(work())
}

/// Returns the child's pid in the parent, and None in the child. The process must have one thread.
pub fn fork_process() -> io::Result<Option<nix::unistd::Pid>> {
    // SAFETY: the process has one thread, so the child may do whatever the parent could.
    match unsafe { fork() }? {
        ForkResult::Parent { child } => Ok(Some(child)),
        ForkResult::Child => Ok(None),
    }
}

/// Closes all descriptors but standard error and `keep`. The process must never use them again.
///
/// A pipe or a lock is released only when its last holder closes it, and that must not be us.
pub fn release_descriptors(keep: &[BorrowedFd]) {
    close_all_but(3, &mut keep.iter().map(AsRawFd::as_raw_fd).collect::<Vec<_>>());
    let null = rustix::fs::open("/dev/null", OFlags::RDWR, Mode::empty());
    if let Some(null) = null.or_log("open /dev/null") {
        rustix::stdio::dup2_stdin(&null).or_log("close standard input");
        rustix::stdio::dup2_stdout(&null).or_log("close standard output");
    }
}

/// Ends the process with a failure, whatever its other threads are waiting for.
///
/// A thread that waits for a stopped FUSE program cannot even be killed, and it keeps our descriptors
/// open. So each that another process may be waiting on is replaced first.
pub fn exit_at_once(kernel: &Kernel) -> ! {
    let stand_in = rustix::event::eventfd(0, rustix::event::EventfdFlags::empty());
    for number in kernel.own.names("fd").iter().flat_map(|name| name.parse::<RawFd>()) {
        // SAFETY: the descriptor is only named in a path. If it has been closed, that path is absent.
        let has_path = kernel.path_of(unsafe { BorrowedFd::borrow_raw(number) }).is_some();
        if let Some(stand_in) = stand_in.as_ref().ok().filter(|_| number <= 2 || !has_path) {
            // SAFETY: the number stays a valid descriptor for whichever thread owns it.
            unsafe { libc::dup2(stand_in.as_raw_fd(), number) };
        }
    }
    // SAFETY: `_exit` runs none of our code.
    unsafe { libc::_exit(1) }
}

/// Keeps errors from capturing a backtrace, whatever the environment asks for. That would abort a
/// program without unwind tables. Call it before any thread starts.
pub fn forbid_backtraces() {
    // SAFETY: the process has one thread, so nothing reads the environment meanwhile.
    unsafe { std::env::set_var("RUST_LIB_BACKTRACE", "0") };
}

/// Sets the nice value of this thread alone, which Linux allows.
pub fn set_thread_niceness(niceness: i32) {
    let thread = Some(rustix::thread::gettid());
    rustix::process::setpriority_process(thread, niceness).or_log("set a thread's priority");
}

/// Gives this thread, and those that it starts, the lowest CPU priority and the idle I/O class.
pub fn yield_disk_and_processor() {
    const THIS_THREAD: libc::c_int = 1;
    const IDLE_CLASS: libc::c_int = 3 << 13;
    rustix::process::setpriority_process(None, 19).or_log("lower the priority");
    // SAFETY: the call takes only numbers.
    unsafe { libc::syscall(libc::SYS_ioprio_set, THIS_THREAD, 0, IDLE_CLASS) };
}

/// Sets whether `thread` runs only on a processor that nobody else wants.
pub fn set_idle(thread: &JoinHandle<()>, is_idle: bool) {
    let policy = if is_idle { libc::SCHED_IDLE } else { libc::SCHED_OTHER };
    // SAFETY: the handle keeps the thread's id valid, and zero is a valid `sched_param`.
    unsafe { libc::pthread_setschedparam(thread.as_pthread_t(), policy, &std::mem::zeroed()) };
}

/// A process that acts if we die or freeze. Dropping this makes it act at once.
pub struct Watchdog {
    /// The child acts when this is written to or closed.
    pipe: OwnedFd,
    pid: nix::unistd::Pid,
    /// The thread that waits for the child, and acts in its place if need be.
    stand_in: Option<JoinHandle<()>>,
    has_ended: Arc<AtomicBool>,
}

impl Watchdog {
    /// Forks the watchdog. It keeps only `keep` open, and calls `act` after `timeout` at the
    /// latest. It may be forked from a process with threads, so `act` must do nothing but make
    /// system calls.
    #[expect(clippy::unused_result_ok, reason = "the child may not allocate, so it cannot log")]
    pub fn new(
        keep: BorrowedFd,
        timeout: Option<Duration>,
        act: impl FnOnce(),
    ) -> io::Result<Self> {
        let (reader, pipe) = rustix::pipe::pipe_with(rustix::pipe::PipeFlags::CLOEXEC)?;
        // SAFETY: the child only makes system calls, and allocates and locks nothing.
        if let ForkResult::Parent { child } = unsafe { fork() }? {
            return Ok(Self { pipe, pid: child, stand_in: None, has_ended: Arc::default() });
        }
        close_all_but(0, &mut [reader.as_raw_fd(), keep.as_raw_fd()]);
        SigSet::all().thread_block().ok();
        // A session of its own keeps the watchdog safe from a signal to our whole process group.
        rustix::process::setsid().ok();
        avoid_oom_kill().ok();
        let limit = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        poll(&mut [PollFd::new(&reader, PollFlags::IN)], limit.as_ref()).ok();
        act();
        // SAFETY: leaves without running the parent's destructors or exit handlers.
        unsafe { libc::_exit(0) }
    }

    /// Has a thread of this process `act` as soon as the watchdog's process has ended, in whatever
    /// way, so that each of the two guards against the other's death.
    pub fn with_stand_in(mut self, act: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        let (pid, has_ended) = (self.pid, self.has_ended.clone());
        let wait = move || {
            SigSet::all().thread_block().or_log("block signals");
            reap_watchdog(pid);
            has_ended.store(true, Ordering::SeqCst);
            act();
        };
        self.stand_in = Some(std::thread::Builder::new().name("stand-in".into()).spawn(wait)?);
        Ok(self)
    }

    /// False until the stand-in begins to act. Ask after making the change that is to be undone.
    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::SeqCst)
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // We write a byte and do not rely on closing the pipe, because another child may have
        // inherited our end.
        rustix::io::write(&self.pipe, b"!").or_log("wake the watchdog");
        match self.stand_in.take() {
            Some(thread) => drop(thread.join()),
            None => drop(retry_on_eintr(|| waitpid(self.pid, None))),
        }
    }
}

/// A watchdog that is stopped guards nothing, so it is continued. Such a stop is no sign of trouble:
/// systemd stops every process for a moment when it leaves the initramfs.
fn reap_watchdog(pid: nix::unistd::Pid) {
    let next_change = || retry_on_eintr(|| waitpid(pid, Some(WaitPidFlag::WUNTRACED)));
    while let Ok(WaitStatus::Stopped(..)) = next_change() {
        // SAFETY: the call takes only numbers. The units allow it, but not `kill`.
        unsafe { libc::syscall(libc::SYS_tgkill, pid.as_raw(), pid.as_raw(), libc::SIGCONT) };
    }
}

fn retry_on_eintr<T>(call: impl Fn() -> nix::Result<T>) -> nix::Result<T> {
    loop {
        match call() {
            Err(nix::errno::Errno::EINTR) => {}
            result => return result,
        }
    }
}

/// A recorder volunteers for the OOM killer, and its watchdog inherits that. Without
/// `CAP_SYS_RESOURCE` the kernel only lets it go back to the default.
fn avoid_oom_kill() -> rustix::io::Result<usize> {
    let score = rustix::fs::open(c"/proc/self/oom_score_adj", OFlags::WRONLY, Mode::empty())?;
    rustix::io::write(&score, b"-1000").or_else(|_| rustix::io::write(&score, b"0"))
}

fn close_all_but(mut from: RawFd, keep: &mut [RawFd]) {
    keep.sort_unstable();
    for &kept in keep.iter().chain(&[RawFd::MAX]) {
        if kept > from {
            // SAFETY: the callers never again use what is closed.
            unsafe { libc::syscall(libc::SYS_close_range, from, kept - 1, 0) };
        }
        from = from.max(kept.saturating_add(1));
    }
}

pub struct Credentials {
    pub user: Uid,
    pub group: Gid,
    pub groups: Vec<Gid>,
}

pub fn set_credentials(command: &mut Command, credentials: Credentials) {
    let Credentials { user, group, groups } = credentials;
    let change = move || {
        rustix::thread::set_thread_groups(&groups)?;
        rustix::thread::set_thread_res_gid(group, group, group)?;
        Ok(rustix::thread::set_thread_res_uid(user, user, user)?)
    };
    // SAFETY: the closure only makes system calls, and allocates and locks nothing.
    unsafe { command.pre_exec(change) };
}

/// Has `command` get SIGTERM when this thread ends, also by a kill.
pub fn end_with_us(command: &mut Command) {
    let ask = || {
        Ok(rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::TERM))?)
    };
    // SAFETY: the closure only makes a system call.
    unsafe { command.pre_exec(ask) };
}

/// From now on, our mounts are seen by no process but our children.
pub fn unshare_mounts() -> io::Result<()> {
    use rustix::mount::{MountPropagationFlags, mount_change};
    // SAFETY: only unsharing the table of descriptors can break another thread.
    unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNS) }?;
    Ok(mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?)
}
