//! Runs a second session, for the first minutes of work after a boot.
//!
//! Its plan holds what that work usually needs beyond the boot's own plan. It is loaded at idle
//! priority while the user is still reading the screen.

use crate::boot::runtime;
use crate::calibrate;
use crate::session::Session;
use crate::settings::cmdline::{Cmdline, Mode};
use crate::setup::Setup;
use crate::store;
use crate::workload::Workload;
use anyhow::Result;
use linux::files::lookup::Resolver;
use linux::mounts::volume::Volumes;
use linux::process::events::{Event, Events};
use model::plan::{FileKind, Plan};
use nix::sys::signal::Signal;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

const PHASE: &str = "later";
const CHECK_PERIOD: Duration = Duration::from_millis(500);

/// Waits for the boot's recording to end. Returns after `later_seconds` more, or at a signal.
pub fn run(setup: &Setup) -> Result<()> {
    let Setup { host, settings, runtime_dir, .. } = setup;
    // If the boot was not recorded, it was not an ordinary one, and the work after it will not be
    // either.
    if !runtime::has_started(runtime_dir) {
        return Ok(());
    }
    let events = Events::new(host, &[Signal::SIGTERM, Signal::SIGINT])?;
    while runtime::is_recording(runtime_dir) {
        if let Event::Signal { .. } = events.next(None, CHECK_PERIOD) {
            return Ok(());
        }
    }
    // If the recorder was killed, fault-around may still be off. This is the next process that has
    // the right to restore it.
    calibrate::restore_fault_around(runtime_dir);
    let asked = Cmdline::read(false).mode;
    let mode = match (asked.replays(), asked.records() && !settings.frozen) {
        _ if settings.later.is_zero() => return Ok(()),
        (true, true) => Mode::Both,
        (false, true) => Mode::Record,
        (true, false) if host.root.exists(Workload::Later.plan()) => Mode::Replay,
        (_, false) => return Ok(()),
    };
    host.kernel.volunteer_for_oom_kill();
    let deadline = Instant::now() + settings.later;
    let (mut session, hold) = Session::begin(setup.clone(), mode, PHASE)?;
    hold.skip();
    include_mapped_files(setup, &session)?;
    while let Some(timeout) = deadline.checked_duration_since(Instant::now()) {
        match events.next(None, timeout) {
            Event::Mounts => session.update_mounts(),
            Event::Signal { .. } => break,
            Event::Readable | Event::Timeout => {}
        }
    }
    session.finish()
}

/// Records the boot's mapped files too. Running programs will use more of their libraries without
/// opening them again, so no event would tell us.
fn include_mapped_files(Setup { host, .. }: &Setup, session: &Session) -> Result<()> {
    let boot: Plan = store::load_or_default(&host.root, &Workload::Boot.plan());
    let (volumes, mut resolver) = (Volumes::scan(host)?, Resolver::new(host));
    for file in boot.files.iter().filter(|file| file.kind == FileKind::Mapped) {
        if let Some(volume) = volumes.holding(&file.path)
            && let Ok((opened, _)) = resolver.open(volume, &file.path)
        {
            session.include(opened.as_fd());
        }
    }
    Ok(())
}
