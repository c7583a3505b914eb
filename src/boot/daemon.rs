//! The background process that holds a boot's session and serves the control socket.

use super::protocol::{self, PROMPTLY, Reply, Request};
use super::runtime::{self, Runtime};
use super::{client, guard, handover};
use crate::eventlog::{BUFFER_BYTES, EventLogger};
use crate::host::Host;
use crate::host::alarm::Alarm;
use crate::logging;
use crate::plan::trace::is_phase_name;
use crate::session::events::{Event, Events};
use crate::session::{self, Hold, Session, Setup};
use crate::settings::Settings;
use crate::settings::cmdline::{Cmdline, Mode};
use crate::store::Workload;
use crate::sys::process::{Side, fork_background};
use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::signal::Signal;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

const LOG: &str = "boot.csv";
const FIRST_PHASE: &str = "root";
/// Saving may include test reads and several flushes of a slow, busy disk.
const FINISH_LIMIT: Duration = Duration::from_secs(60);
const RESCUE_CHECK_PERIOD: Duration = Duration::from_secs(2);

/// Who starts the session.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Hand,
    Initramfs,
    /// The unit in the real root, which takes over or, with no initramfs, begins.
    Unit,
}

/// Forks the background process, and returns when the boot may go on.
pub fn launch(root: &Path, runtime_dir: &Path, origin: Origin) -> Result<()> {
    let (root, runtime_dir) = (std::path::absolute(root)?, std::path::absolute(runtime_dir)?);
    let (near, far) = UnixStream::pair()?;
    // Even the settings are read over there, so that a stalled disk cannot hold the caller.
    let side = fork_background(&[near.as_fd(), far.as_fd()]).context("cannot fork")?;
    // Stopped, the caller would hold the boot, and the recorder every mount that is in use.
    let _alarm = Alarm::set();
    if let Side::Caller = side {
        drop(far);
        if origin == Origin::Initramfs {
            logging::use_kernel_log();
        }
        let reply = client::await_reply(&near).context("the recorder")?;
        return reply.error.map_or(Ok(()), |error| Err(anyhow!(error)));
    }
    drop(near);
    logging::keep_for_clients();
    if origin != Origin::Hand {
        logging::use_kernel_log();
    }
    match Daemon::start(&root, &runtime_dir, origin) {
        Ok((daemon, hold)) => {
            release_when_ready(far, hold.map(Ok));
            daemon.session.load_own_binary();
            daemon.serve();
        }
        Err(error) => protocol::send(&far, &Reply::last(Err(error))).unwrap_or_default(),
    }
    logging::take_undelivered().iter().for_each(|line| logging::emit(line));
    std::process::exit(0)
}

struct Daemon {
    session: Session,
    runtime: Runtime,
    events: Events,
    origin: Origin,
    /// A systemd initrd sends every process SIGTERM as it switches root.
    expects_sigterm: bool,
    logger: Option<EventLogger>,
}

impl Daemon {
    fn start(root: &Path, runtime_dir: &Path, origin: Origin) -> Result<(Self, Option<Hold>)> {
        let expects_sigterm = Path::new("/etc/initrd-release").exists();
        let cmdline = Cmdline::read(origin == Origin::Initramfs || expects_sigterm);
        ensure!(!cmdline.disabled, "switched off by the kernel command line");
        ensure!(rustix::process::geteuid().is_root(), "recording needs root");
        let host = Arc::new(Host::open(root)?);
        host.kernel.volunteer_for_oom_kill();
        let events = Events::new(&host, &[Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP])?;
        let (settings, fault) = Settings::load_what_is_valid(&host.root);
        let (settings, runtime_dir) = (Arc::new(settings), runtime_dir.to_owned());
        let setup = Setup { host, settings, workload: Workload::Boot, runtime_dir };
        let dir = &setup.runtime_dir.clone();

        if origin == Origin::Unit {
            if let Some(stream) = runtime::connect(dir)? {
                let (session, runtime) = handover::take(setup, &stream).context("no hand-over")?;
                runtime.write_pid();
                let logger = None;
                return Ok((
                    Self { session, runtime, events, origin, expects_sigterm, logger },
                    None,
                ));
            }
            ensure!(
                !runtime::has_started(dir),
                "a recording has already run since the kernel started"
            );
        }
        if let Some(reason) =
            guard::special_boot(&setup.host, &cmdline).filter(|_| origin != Origin::Hand)
        {
            bail!("nothing is replayed or learned, because {reason}");
        }
        let runtime = Runtime::claim(dir)?;
        runtime.write_pid();
        session::undo_leftover(dir);
        Settings::warn_of(fault);
        cmdline
            .faults
            .iter()
            .for_each(|word| log::warn!("the kernel argument `{word}` is not understood"));
        let logger = (cmdline.mode == Mode::Log).then(|| {
            let output = runtime::create_in(&runtime.dir, LOG)?;
            EventLogger::start(&setup.host, output, BUFFER_BYTES)
        });
        let logger = logger.and_then(|it| it.inspect_err(|error| log::warn!("{error:#}")).ok());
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
        let guarded = self.origin != Origin::Hand;
        let mut asker = None;
        while let Some(patience) = self.session.attend() {
            if guarded && guard::fell_into_rescue(&self.session.setup.host) {
                log::info!("the boot has ended in a repair shell, so nothing is learned");
                return self.runtime.release();
            }
            let patience = if guarded { patience.min(RESCUE_CHECK_PERIOD) } else { patience };
            match self.events.next(Some(self.runtime.listener.as_fd()), patience) {
                Event::Mounts => self.session.notice_mounts(),
                Event::Signal { signal: Signal::SIGHUP, .. } | Event::Timeout => {}
                Event::Signal { .. } if std::mem::take(&mut self.expects_sigterm) => {}
                Event::Signal { .. } => break,
                Event::Readable => match self.answer() {
                    Some(Ending::HandedOver) => return,
                    Some(Ending::Finish(stream)) => {
                        asker = Some(stream);
                        break;
                    }
                    None => {}
                },
            }
        }
        let Self { session, runtime, logger, .. } = self;
        match logger.map(EventLogger::finish) {
            Some(Ok(totals)) => log::info!("{totals}; the log is {LOG} in the runtime directory"),
            Some(Err(error)) => log::warn!("the log is incomplete: {error:#}"),
            None => {}
        }
        let result = session.finish();
        runtime.release();
        match asker {
            Some(stream) => {
                protocol::send(&stream, &Reply::last(result)).ok();
                // The client takes the end of the stream for the end of this process.
                std::mem::forget(stream);
            }
            None => result.unwrap_or_else(|error| log::warn!("{error:#}")),
        }
    }

    fn answer(&mut self) -> Option<Ending> {
        let (stream, _) = self.runtime.listener.accept().ok()?;
        let refuse = |error| protocol::send(&stream, &Reply::last(Err(error))).unwrap_or_default();
        if !protocol::is_root(&stream) {
            return None;
        }
        match protocol::receive(&stream, PROMPTLY / 5) {
            Ok(Request::Phase { name }) if is_phase_name(&name) => {
                // The real root has been reached, so the next SIGTERM is the shutdown's.
                self.expects_sigterm = false;
                protocol::send(&stream, &Reply::working(PROMPTLY)).ok();
                release_when_ready(stream, Some(self.session.enter_phase(&name)));
            }
            Ok(Request::Booted) => {
                self.session.mark_booted();
                release_when_ready(stream, None);
            }
            Ok(Request::Finish) => {
                protocol::send(&stream, &Reply::working(FINISH_LIMIT)).ok();
                return Some(Ending::Finish(stream));
            }
            Ok(Request::TakeOver { .. }) if self.origin == Origin::Unit => {
                refuse(anyhow!("the recording has been taken over already"));
            }
            Ok(Request::TakeOver { .. }) if self.logger.is_some() => {
                refuse(anyhow!("the process that began the log carries it on"));
            }
            Ok(Request::TakeOver { snapshot }) => {
                match handover::give(&mut self.session, &self.runtime, &stream, snapshot) {
                    Ok(()) => return Some(Ending::HandedOver),
                    Err(error) => log::info!("no hand-over, so this process carries on: {error:#}"),
                }
            }
            Ok(request) => refuse(anyhow!("the recorder refuses {request:?}")),
            Err(error) => refuse(anyhow!("the recorder does not understand the request: {error}")),
        }
        None
    }
}

enum Ending {
    HandedOver,
    Finish(UnixStream),
}

/// Gives the last reply once the hold is over, without keeping other clients waiting.
fn release_when_ready(stream: UnixStream, hold: Option<Result<Hold>>) {
    match hold.transpose() {
        Ok(Some(hold)) => {
            protocol::send(&stream, &Reply::working(hold.limit)).ok();
            let wait = move || {
                hold.wait();
                protocol::send(&stream, &Reply::last(Ok(()))).ok();
            };
            // If there is no thread to be had, the stream closes and the client goes on.
            std::thread::Builder::new().name("hold".into()).spawn(wait).ok();
        }
        other => protocol::send(&stream, &Reply::last(other.map(drop))).unwrap_or_default(),
    }
}
