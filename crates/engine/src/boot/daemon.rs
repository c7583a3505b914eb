//! The background process that holds a boot's session and serves the control socket.

use super::protocol::{self, send_reply};
use super::protocol::{ControlReply, ControlRequest, IO_TIMEOUT, MAX_FINISH_TIME, REQUEST_TIMEOUT};
use super::runtime::{self, RuntimeDir};
use super::{client, guard, handover, latecomers};
use crate::eventlog::{DEFAULT_BUFFER, EventLogger};
use crate::session::{Hold, Session};
use crate::settings::Settings;
use crate::settings::cmdline::{Cmdline, Mode};
use crate::setup::Setup;
use crate::workload::Workload;
use anyhow::{Context, Result, anyhow, bail, ensure};
use linux::Host;
use linux::files::root::start_reading;
use linux::files::status::Status;
use linux::logging::{self, OrLog};
use linux::process::alarm::Alarm;
use linux::process::events::{Event, Events};
use linux::sys::process::{ForkSide, fork_background};
use model::plan::is_phase_name;
use model::units::Bytes;
use nix::sys::signal::Signal;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

const EVENT_LOG: &str = "boot.csv";
const USUAL_PLAN_SIZE: Bytes = Bytes::mib(1);
const FIRST_PHASE: &str = "root";
const RESCUE_CHECK_PERIOD: Duration = Duration::from_secs(2);

/// Who starts the session.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// A user, with `bootprefetch start`.
    Hand,
    Initramfs,
    /// The unit in the real root. It takes over the initramfs's session, or begins one if there
    /// is none.
    Unit,
}

/// Forks the background process, and returns when the boot may go on.
pub fn launch(root: &Path, runtime_dir: &Path, origin: Origin) -> Result<()> {
    let (root, runtime_dir) = (std::path::absolute(root)?, std::path::absolute(runtime_dir)?);
    let (caller_end, daemon_end) = UnixStream::pair()?;
    // Even the settings are read after the fork, so that a stalled disk cannot hold the caller.
    let side = fork_background(&[caller_end.as_fd(), daemon_end.as_fd()]).context("cannot fork")?;
    // Neither side may stay stopped: the caller would hold the boot, and the recorder would hold
    // every mount that it is using.
    let _alarm = Alarm::set();
    match side {
        ForkSide::Caller => {
            drop(daemon_end);
            if origin == Origin::Initramfs {
                logging::use_kernel_log();
            }
            client::await_reply(&caller_end).context("the recorder")?.into_result()
        }
        ForkSide::Background => {
            drop(caller_end);
            run_daemon(&root, &runtime_dir, origin, daemon_end)
        }
    }
}

fn run_daemon(root: &Path, runtime_dir: &Path, origin: Origin, caller: UnixStream) -> ! {
    logging::keep_for_clients();
    if origin != Origin::Hand {
        logging::use_kernel_log();
    }
    match BootDaemon::start(root, runtime_dir, origin) {
        Ok((daemon, hold)) => {
            match hold {
                Some(hold) => reply_after_hold(caller, hold),
                None => reply_and_close(caller, Ok(())),
            }
            daemon.session.load_own_binary();
            daemon.serve();
        }
        Err(error) => send_reply(&caller, &ControlReply::last(Err(error))),
    }
    // No client is left to collect these lines.
    for line in logging::take_undelivered() {
        logging::emit(&line);
    }
    std::process::exit(0)
}

struct BootDaemon {
    session: Session,
    runtime: RuntimeDir,
    events: Events,
    origin: Origin,
    /// True until we have ignored the SIGTERM that a systemd initrd sends to every process when it
    /// switches root.
    expects_sigterm: bool,
    logger: Option<EventLogger>,
}

/// Why the daemon stops serving.
enum DaemonExit {
    /// The session is to be saved. A client that asked for this waits for the result.
    Finish { client: Option<UnixStream> },
    /// Another process has the session now.
    HandedOver,
    /// The boot has ended in a repair shell.
    Rescue,
}

impl BootDaemon {
    /// Takes over a session, or begins one. Only a new session has a hold for the caller.
    fn start(root: &Path, runtime_dir: &Path, origin: Origin) -> Result<(Self, Option<Hold>)> {
        let expects_sigterm = Path::new("/etc/initrd-release").exists();
        let cmdline = Cmdline::read(origin == Origin::Initramfs || expects_sigterm);
        ensure!(!cmdline.disabled, "switched off by the kernel command line");
        ensure!(rustix::process::geteuid().is_root(), "recording needs root");
        let mut host = Host::open(root)?;
        if origin == Origin::Initramfs {
            host.root.will_become_the_root();
        }
        let host = Arc::new(host);
        host.kernel.volunteer_for_oom_kill();
        let events = Events::new(&host, &[Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP])?;
        start_reading_plan(&host);
        let (settings, settings_fault) = Settings::load_what_is_valid(&host.root);
        let setup = Setup::new(host, settings, Workload::Boot, runtime_dir);

        if origin == Origin::Unit && runtime::is_recording(runtime_dir) {
            let stream = runtime::connect(runtime_dir)?;
            let (session, runtime) = handover::take(setup, &stream).context("no hand-over")?;
            runtime.write_pid();
            let daemon = Self { session, runtime, events, origin, expects_sigterm, logger: None };
            return Ok((daemon, None));
        }

        ensure_may_begin(&setup, &cmdline, origin)?;
        let runtime = RuntimeDir::claim(runtime_dir)?;
        runtime.write_pid();
        Settings::warn_of(settings_fault);
        for word in &cmdline.faults {
            log::warn!("the kernel argument `{word}` is not understood");
        }
        let logger =
            if cmdline.mode == Mode::Log { start_log(&setup.host, &runtime) } else { None };
        match Session::begin(setup, cmdline.mode, FIRST_PHASE) {
            Ok((session, hold)) => {
                Ok((Self { session, runtime, events, origin, expects_sigterm, logger }, Some(hold)))
            }
            Err(error) => {
                runtime.release();
                Err(error)
            }
        }
    }

    fn serve(mut self) {
        match self.run_event_loop() {
            DaemonExit::Finish { client } => self.finish(client),
            DaemonExit::HandedOver => {}
            DaemonExit::Rescue => {
                log::info!("the boot has ended in a repair shell, so nothing is learned");
                self.runtime.release();
            }
        }
    }

    fn run_event_loop(&mut self) -> DaemonExit {
        while let Some(mut timeout) = self.session.tick() {
            if self.origin != Origin::Hand {
                if guard::fell_into_rescue(self.session.host()) {
                    return DaemonExit::Rescue;
                }
                timeout = timeout.min(RESCUE_CHECK_PERIOD);
            }
            match self.events.next(Some(self.runtime.listener.as_fd()), timeout) {
                Event::Mounts => self.session.update_mounts(),
                Event::Signal { signal: Signal::SIGHUP, .. } | Event::Timeout => {}
                Event::Signal { .. } if self.expects_sigterm => self.expects_sigterm = false,
                Event::Signal { .. } => break,
                Event::Readable => {
                    if let Some(exit) = self.accept_client() {
                        return exit;
                    }
                }
            }
        }
        DaemonExit::Finish { client: None }
    }

    fn finish(self, client: Option<UnixStream>) {
        let result = latecomers::answer_during(&self.runtime.listener, || {
            if let Some(logger) = self.logger {
                finish_log(logger);
            }
            self.session.finish()
        });
        self.runtime.release();
        if let Some(client) = client {
            send_reply(&client, &ControlReply::last(result));
            // The client waits for the stream to close, which must mean that we have exited.
            std::mem::forget(client);
        } else if let Err(error) = result {
            log::warn!("{error:#}");
        }
    }

    /// Serves one connection. Returns None if the daemon is to carry on.
    fn accept_client(&mut self) -> Option<DaemonExit> {
        let (client, _) = self.runtime.listener.accept().or_log("accept a client")?;
        if !protocol::is_root(&client) {
            return None;
        }
        match protocol::receive(&client, REQUEST_TIMEOUT) {
            Ok(request) => self.answer(request, client),
            Err(error) => {
                refuse(client, anyhow!("the recorder does not understand the request: {error}"));
                None
            }
        }
    }

    fn answer(&mut self, request: ControlRequest, client: UnixStream) -> Option<DaemonExit> {
        match request {
            ControlRequest::Phase { name } if is_phase_name(&name) => {
                self.enter_phase(&name, client);
            }
            ControlRequest::Booted => {
                self.session.mark_booted();
                reply_and_close(client, Ok(()));
            }
            ControlRequest::Settling { has_desktop, ends_in_ms } => {
                self.session.mark_settling(has_desktop, ends_in_ms);
                reply_and_close(client, Ok(()));
            }
            ControlRequest::Progress => {
                let root = Status::of(&self.session.host().root).ok();
                let progress = root.map(|root| (root.key(), self.session.progress()));
                // The log lines are not sent with this reply. They wait for a unit's client, which
                // puts them in the journal.
                send_reply(&client, &ControlReply { progress, ..ControlReply::default() });
            }
            ControlRequest::Finish { startup } => {
                self.session.mark_startup(startup);
                send_reply(&client, &ControlReply::working(MAX_FINISH_TIME));
                return Some(DaemonExit::Finish { client: Some(client) });
            }
            ControlRequest::TakeOver { snapshot } => return self.hand_over(snapshot, client),
            other => refuse(client, anyhow!("the recorder refuses {other:?}")),
        }
        None
    }

    fn enter_phase(&mut self, name: &str, client: UnixStream) {
        // The real root has been reached, so the next SIGTERM is the shutdown's.
        self.expects_sigterm = false;
        send_reply(&client, &ControlReply::working(IO_TIMEOUT));
        match self.session.enter_phase(name) {
            Ok(hold) => reply_after_hold(client, hold),
            Err(error) => refuse(client, error),
        }
    }

    fn hand_over(&mut self, snapshot_version: u32, client: UnixStream) -> Option<DaemonExit> {
        if self.origin == Origin::Unit {
            refuse(client, anyhow!("the recording has been taken over already"));
            return None;
        }
        if self.logger.is_some() {
            refuse(client, anyhow!("the process that began the log carries it on"));
            return None;
        }
        match handover::give(&mut self.session, &self.runtime, &client, snapshot_version) {
            Ok(()) => Some(DaemonExit::HandedOver),
            Err(error) => {
                log::info!("no hand-over, so this process carries on: {error:#}");
                None
            }
        }
    }
}

/// Each name on the way to the settings waits for the disk, and so does each on the way to the plan.
/// This lets the two overlap.
fn start_reading_plan(host: &Arc<Host>) {
    let host = host.clone();
    let read = move || {
        if let Ok(Some(plan)) = host.root.open_regular(&Workload::Boot.plan()) {
            start_reading(&plan, USUAL_PLAN_SIZE);
        }
    };
    thread::Builder::new().spawn(read).or_log("start a thread");
}

/// A user may begin a session at any time, but a boot gets one only if it is an ordinary boot.
fn ensure_may_begin(setup: &Setup, cmdline: &Cmdline, origin: Origin) -> Result<()> {
    if origin == Origin::Unit && runtime::has_started(&setup.runtime_dir) {
        bail!("a recording has already run since the kernel started");
    }
    if origin != Origin::Hand
        && let Some(reason) = guard::special_boot(&setup.host, cmdline)
    {
        bail!("nothing is replayed or learned, because {reason}");
    }
    Ok(())
}

/// The session goes ahead without the event log if that cannot start.
fn start_log(host: &Arc<Host>, runtime: &RuntimeDir) -> Option<EventLogger> {
    let output = runtime.create(EVENT_LOG);
    match output.and_then(|output| EventLogger::start(host, output, DEFAULT_BUFFER)) {
        Ok(logger) => Some(logger),
        Err(error) => {
            log::warn!("{error:#}");
            None
        }
    }
}

fn finish_log(logger: EventLogger) {
    match logger.finish() {
        Ok(totals) => log::info!("{totals}; the log is {EVENT_LOG} in the runtime directory"),
        Err(error) => log::warn!("the log is incomplete: {error:#}"),
    }
}

/// Sends the last reply once the hold is over. A thread waits, so that other clients are served.
fn reply_after_hold(client: UnixStream, hold: Hold) {
    send_reply(&client, &ControlReply::working(hold.limit));
    let wait = move || {
        hold.wait();
        reply_and_close(client, Ok(()));
    };
    // If no thread can start, the stream closes, and that also lets the client go on.
    thread::Builder::new().name("hold".into()).spawn(wait).or_log("start a thread for the hold");
}

fn refuse(client: UnixStream, error: anyhow::Error) {
    reply_and_close(client, Err(error));
}

fn reply_and_close(client: UnixStream, result: Result<()>) {
    send_reply(&client, &ControlReply::last(result));
}
