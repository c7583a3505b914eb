//! The parent of the command and of the helper. It keeps the command and the front in step.

use super::audience::{Audience, UnsortedSignals};
use super::child::WaitingCommand;
use super::helper::{HelperJob, HelperProcess};
use super::link::{CommandOutcome, FrontMessage, MessageLink, MonitorMessage, wait_until_readable};
use super::tasks::TaskLimits;
use anyhow::{Context, Result};
use linux::kernel::{Kernel, reread};
use linux::logging::OrLog;
use linux::process::systemd;
use linux::sys::process::release_descriptors;
use linux::sys::signals::SignalQueue;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, getpgid, getpgrp, getppid, tcgetpgrp, tcsetpgrp};
use rustix::fs::{FileType, OFlags};
use rustix::process::{WaitOptions, WaitStatus, waitpid};
use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

/// Nothing tells us that the front was stopped, that a limit on tasks is near, or that the command
/// has changed its process group. So we look this often.
const CHECK_PERIOD: Duration = Duration::from_millis(50);
/// How often we look while a signal waits for its twin.
const SORTING_PERIOD: Duration = Duration::from_millis(2);

/// A helper that has closed its link and is still there after this long waits for a stopped FUSE
/// program, which no signal can end.
const MAX_EXIT_TIME: Duration = Duration::from_millis(500);

/// The front, as the monitor sees it.
pub(super) struct FrontHandle {
    pid: Pid,
    link: MessageLink,
    /// Its `/proc/PID/stat`.
    stat: File,
    /// Whether its output goes to a further command of its job, which may need the terminal.
    is_in_pipeline: bool,
    /// Whether it is the main process of a systemd service.
    is_service: bool,
}

impl FrontHandle {
    pub(super) fn of_this_process(link: MessageLink) -> Result<Self> {
        let stat = File::open("/proc/self/stat").context("/proc is not mounted")?;
        let output = rustix::fs::fstat(rustix::stdio::stdout());
        let is_in_pipeline = output.is_ok_and(|it| FileType::from_raw_mode(it.st_mode).is_fifo());
        let pid = Pid::this();
        // systemd sets the variable from version 248 on.
        let is_service = std::env::var("SYSTEMD_EXEC_PID").is_ok_and(|it| it == pid.to_string())
            || (getppid().as_raw() == 1 && Path::new(systemd::RUNNING).exists());
        Ok(Self { pid, link, stat, is_in_pipeline, is_service })
    }

    /// The letter that `ps` shows.
    fn state(&self) -> Option<char> {
        reread(&self.stat)?.rsplit_once(") ")?.1.chars().next()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum CommandStage {
    /// The command waits for the helper, until this time at the latest.
    Held(Option<Instant>),
    LetGo,
    /// The command has ended, and its pid may now belong to another process.
    Ended(Result<i32, i32>),
}

struct CommandMonitor {
    front: FrontHandle,
    /// How many `Stop` messages the front has yet to answer.
    front_stops: usize,
    command: WaitingCommand,
    stage: CommandStage,
    is_command_stopped: bool,
    /// None once it has ended.
    helper: Option<HelperProcess>,
    is_job_required: bool,
    has_job_failed: bool,
    unsorted: UnsortedSignals,
    /// None once nothing more can be done about the limits.
    task_limits: Option<(TaskLimits, Kernel)>,
    has_helper_left: bool,
    helper_hung_up_at: Option<Instant>,
}

/// Returns when the command and the helper have ended, or the front has been killed.
pub(super) fn run(
    front: FrontHandle,
    signals: &SignalQueue,
    command: WaitingCommand,
    job: impl HelperJob,
) {
    // The command did not exist when these signals were sent. They are dropped, so that the front's
    // copies have no twins and are passed on.
    signals.take();
    front.link.send(&MonitorMessage::Forked);
    let patience = job.patience();
    let helper = HelperProcess::fork(job, command.pid);
    let helper = helper.inspect_err(|error| log::warn!("cannot start the helper: {error}")).ok();
    let mut kept = vec![front.link.as_fd(), front.stat.as_fd(), signals.as_fd(), command.as_fd()];
    kept.extend(helper.as_ref().map(AsFd::as_fd));
    release_descriptors(&kept);
    // The monitor takes another name. If `pkill bootprefetch` reached both it and the front, that
    // would look like a signal to the group.
    rustix::thread::set_name(c"command-monitor").or_log("set the process's name");
    let kernel = Kernel::open().or_log("open /proc and /sys");
    let monitor = CommandMonitor {
        front,
        front_stops: 0,
        command,
        stage: CommandStage::Held(patience.map(|limit| Instant::now() + limit)),
        is_command_stopped: false,
        has_job_failed: helper.is_none(),
        helper,
        is_job_required: patience.is_none(),
        unsorted: UnsortedSignals::default(),
        task_limits: kernel.map(|kernel| (TaskLimits::new(&kernel), kernel)),
        has_helper_left: false,
        helper_hung_up_at: None,
    };
    monitor.serve(signals);
}

impl CommandMonitor {
    fn serve(mut self, signals: &SignalQueue) {
        let mut is_quiet = false;
        loop {
            if self.pass_signals_on(signals).is_err() {
                // Only SIGKILL can end the front, and that was meant for the command.
                return self.signal_command(Signal::SIGKILL);
            }
            self.watch_helper();
            self.watch_command();
            self.keep_in_step(is_quiet);
            match self.stage {
                CommandStage::Held(deadline) => self.let_go_if_ready(deadline),
                CommandStage::LetGo => self.make_room(),
                CommandStage::Ended(end) if self.is_done() => {
                    let outcome = CommandOutcome { end, has_job_failed: self.has_job_failed };
                    return self.front.link.send(&MonitorMessage::Ended(outcome));
                }
                CommandStage::Ended(_) => {}
            }
            is_quiet = !self.wait_for_event(signals);
        }
    }

    fn wait_for_event(&self, signals: &SignalQueue) -> bool {
        let mut sources = vec![signals.as_fd(), self.front.link.as_fd()];
        if let CommandStage::Held(_) = self.stage {
            sources.extend(self.helper.as_ref().map(AsFd::as_fd));
        }
        let is_sorting = self.unsorted.iter().next().is_some() && self.front.state() != Some('T');
        wait_until_readable(&sources, if is_sorting { SORTING_PERIOD } else { CHECK_PERIOD })
    }

    fn is_done(&self) -> bool {
        let has_signal_for_caller = self.unsorted.iter().any(|it| it.is_from(self.command.pid));
        self.helper.is_none() && self.front_stops == 0 && !has_signal_for_caller
    }

    fn has_command_ended(&self) -> bool {
        matches!(self.stage, CommandStage::Ended(_))
    }

    fn signal_command(&self, signal: Signal) {
        if !self.has_command_ended() {
            kill(self.command.pid, signal).or_log("signal the command");
        }
    }

    /// It fails if the front has died.
    fn pass_signals_on(&mut self, signals: &SignalQueue) -> std::io::Result<()> {
        // A signal wakes the front. So if the front is asleep, it has reported every signal so far.
        let (now, mut is_front_idle) = (Instant::now(), self.front.state() == Some('S'));
        while let Some(message) = self.front.link.receive()? {
            is_front_idle = false;
            match message {
                FrontMessage::Received(signal) => self.unsorted.add(signal, Audience::Front, now),
                FrontMessage::Resumed => self.front_stops -= 1,
            }
        }
        // The kernel signals the newest member of a group first, so each twin is here by now.
        for signal in signals.take().into_iter().filter(|it| !it.is_from(self.front.pid)) {
            self.unsorted.add(signal, Audience::Monitor, now);
        }
        for (signal, audience) in self.unsorted.take_sorted(now, is_front_idle) {
            let command = self.command.pid;
            match audience {
                Audience::Monitor if signal.is_from(command) => {
                    self.front.link.send(&MonitorMessage::ForCaller(signal));
                }
                Audience::Front if !self.has_command_ended() => signal.pass_to(command),
                Audience::Group if self.has_split_off() => {
                    signal.pass_to(Pid::from_raw(-command.as_raw()));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns true if the command has made a process group of its own, as `timeout` does, while
    /// the front leads the caller's job. Run directly, the command would have been that leader, and
    /// so would have stayed in the job.
    fn has_split_off(&self) -> bool {
        let command = self.command.pid;
        !self.has_command_ended()
            && getpgrp() == self.front.pid
            && getpgid(Some(command)) == Ok(command)
    }

    /// Puts a command that has split off in the foreground, if its job is. Returns whether it did.
    fn lend_terminal(&self) -> bool {
        if self.front.is_in_pipeline || !self.has_split_off() {
            return false;
        }
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let Ok(terminal) = rustix::fs::open("/dev/tty", flags, rustix::fs::Mode::empty()) else {
            return false;
        };
        tcgetpgrp(&terminal) == Ok(self.front.pid)
            && tcsetpgrp(&terminal, self.command.pid).is_ok()
            // The group has been stopped if it has tried to use the terminal already.
            && killpg(self.command.pid, Signal::SIGCONT).is_ok()
    }

    /// `is_quiet` means that no signal is on its way through the group.
    fn keep_in_step(&mut self, is_quiet: bool) {
        if self.is_command_stopped {
            return;
        }
        match self.front.state() {
            // A process that is traced shows a stop as `t`.
            Some('T' | 't') if self.front_stops > 0 => {
                kill(self.front.pid, Signal::SIGCONT).or_log("continue the front");
            }
            // The front cannot catch SIGSTOP, and so cannot report it.
            Some('T') if is_quiet => self.signal_command(Signal::SIGSTOP),
            _ => drop(self.lend_terminal()),
        }
    }

    fn watch_command(&mut self) {
        let changes = WaitOptions::UNTRACED | WaitOptions::CONTINUED;
        if self.has_command_ended() {
            return;
        }
        let Some(status) = next_change(self.command.pid, changes) else { return };
        self.is_command_stopped = status.stopped();
        if let Some(number) = status.stopping_signal() {
            let wants_terminal = [libc::SIGTTIN, libc::SIGTTOU].contains(&number);
            let has_stopped_front = self.front_stops == 0 && self.front.state() == Some('T');
            if !(has_stopped_front || (wants_terminal && self.lend_terminal())) {
                self.front_stops += 1;
                self.front.link.send(&MonitorMessage::Stop(number));
            }
        } else if !status.continued() {
            let end = self.command.exec_error().map_or(Ok(status.as_raw()), Err);
            let has_run = self.stage == CommandStage::LetGo && end.is_ok();
            self.stage = CommandStage::Ended(end);
            match &self.helper {
                Some(helper) if has_run || self.is_job_required => helper.finish(),
                _ => self.kill_helper(),
            }
        }
    }

    fn watch_helper(&mut self) {
        let Some(helper) = &self.helper else { return };
        let Some(status) = next_change(helper.pid, WaitOptions::empty()) else {
            if self.has_command_ended() && !self.is_job_required && helper.is_ready().is_err() {
                let hung_up_at = *self.helper_hung_up_at.get_or_insert_with(Instant::now);
                self.helper.take_if(|_| hung_up_at.elapsed() > MAX_EXIT_TIME);
            }
            return;
        };
        if let Some(number) = status.terminating_signal() {
            let signal = Signal::try_from(number).map_or("a signal", Signal::as_str);
            log::warn!("the recorder was ended by {signal}, so its result is lost");
        }
        self.has_job_failed = status.exit_status() != Some(0);
        self.helper = None;
    }

    fn kill_helper(&mut self) {
        if let Some(helper) = self.helper.take() {
            kill(helper.pid, Signal::SIGKILL).or_log("end the helper");
            nix::sys::wait::waitpid(helper.pid, None).or_log("wait for the helper");
        }
    }

    fn let_go_if_ready(&mut self, deadline: Option<Instant>) {
        let is_late = deadline.is_some_and(|deadline| Instant::now() >= deadline);
        match self.helper.as_ref().map(HelperProcess::is_ready) {
            Some(Ok(false)) if !is_late => {}
            None | Some(Err(_)) if self.is_job_required => self.signal_command(Signal::SIGKILL),
            _ => {
                self.make_room();
                self.command.let_go();
                self.stage = CommandStage::LetGo;
            }
        }
    }

    fn make_room(&mut self) {
        let Some((limits, kernel)) = &mut self.task_limits else { return };
        // systemd stops a service by signalling its main process, and then its control group. Out
        // of that group we would miss the twin, and the command would get the signal twice.
        let must_all_leave =
            if self.front.is_service { limits.are_close(kernel) } else { limits.are_near(kernel) };
        if !must_all_leave && (self.has_helper_left || !limits.are_near(kernel)) {
            return;
        }
        let mut ours: Vec<_> = self.helper.iter().flat_map(|it| it.with_children(kernel)).collect();
        if must_all_leave {
            ours.extend([self.front.pid, Pid::this()]);
        }
        if limits.leave(kernel, &ours) {
            (*limits, self.has_helper_left) = (TaskLimits::new(kernel), true);
            return;
        }
        self.task_limits = None;
        if self.helper.is_some() && !self.is_job_required {
            log::warn!("the limit on tasks is near, so the command runs on alone");
            self.kill_helper();
        }
    }
}

fn next_change(child: Pid, options: WaitOptions) -> Option<WaitStatus> {
    let child = rustix::process::Pid::from_raw(child.as_raw());
    Some(waitpid(child, options | WaitOptions::NOHANG).ok()??.1)
}
