//! Records one boot of a copy of an image in a container, from outside.

use super::nspawn::{LATER_PHASES, LearningBoot};
use super::{Purpose, machine_files};
use crate::image::tree::Scratch;
use crate::install::say;
use crate::report::words::{count, duration};
use anyhow::{Context, Result, ensure};
use engine::session::Session;
use engine::settings::cmdline::Mode;
use engine::setup::Setup;
use linux::Host;
use linux::logging::OrLog;
use linux::mounts::volume::Volumes;
use linux::sys::process::Watchdog;
use model::history::estimate::Reads;
use model::plan::path::FilePath;
use model::plan::{FileKind, Plan};
use rustix::fs::OFlags;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

const CHECK_PERIOD: Duration = Duration::from_millis(5);
const PROGRESS_PERIOD: Duration = Duration::from_secs(10);
/// A service is up for systemd long before it has loaded all that it needs.
const QUIET_TIME: Duration = Duration::from_secs(3);

pub(super) struct ContainerBoot {
    /// True if readahead was off.
    pub is_exact: bool,
    /// Those of the copy's loop device. The history counts the builder's disk, which its cache spares.
    pub reads: Reads,
}

/// The copy must be mounted at the scratch's root. It has the plan and the history afterwards.
pub(super) fn boot(
    mut setup: Setup,
    scratch: &Scratch,
    unit: &str,
    purpose: Purpose,
) -> Result<ContainerBoot> {
    let adjusted = Arc::make_mut(&mut setup.settings);
    (adjusted.frozen, adjusted.narrow, adjusted.learns_for_clones) = (false, false, true);
    let Setup { host, settings, .. } = &setup;
    let volumes = Volumes::scan(host)?;
    let volume = volumes.holding(&FilePath::root()).context("its file system is not supported")?;
    let (major, minor) = volume.device_number().context("its device is not known")?;
    let device = format!("dev/block/{major}:{minor}");
    // btrfs has a readahead of its own.
    let wants_exact = purpose == Purpose::Learn && volume.kind != "btrfs";
    let readahead_off = wants_exact
        .then(|| turn_readahead_off(host, &device).or_log("turn readahead off"))
        .flatten();

    let meter = volume.device.as_ref().and_then(|device| device.meter(&host.kernel));
    let reads_so_far = || {
        let counters = meter.as_ref().and_then(|meter| meter.read()).unwrap_or_default();
        Reads { requests: counters.requests, bytes: counters.bytes }
    };
    let before = reads_so_far();
    let mode = if purpose == Purpose::Check { Mode::Both } else { Mode::Record };
    let (mut session, hold) = Session::begin(setup.clone(), mode, "root")?;
    hold.wait();
    read_what_only_machines_do(host, &session);
    let mut container = LearningBoot::start(scratch, unit)?;
    let (began, mut phases) = (Instant::now(), LATER_PHASES.iter().peekable());
    let (mut told_at, mut up_at, mut last_read) = (began, None, (began, before));
    loop {
        std::thread::sleep(CHECK_PERIOD);
        if let Some(phase) = phases.next_if(|phase| container.has_begun(phase)) {
            session.enter_phase(phase)?.skip();
        }
        let reads = reads_so_far();
        if reads != last_read.1 {
            last_read = (Instant::now(), reads);
        }
        if up_at.is_none() && container.is_up()? {
            say(format_args!("  {unit} is up after {}", duration(began.elapsed().into())));
            up_at = Some(Instant::now());
        }
        let has_settled = |up_at: Instant| {
            up_at.max(last_read.0).elapsed() >= QUIET_TIME || up_at.elapsed() >= settings.settle
        };
        if up_at.is_some_and(has_settled) {
            break;
        }
        ensure!(
            up_at.is_some() || session.tick().is_some(),
            "{unit} was not up within `limit_seconds`{}",
            container.last_words()
        );
        if told_at.elapsed() >= PROGRESS_PERIOD {
            told_at = Instant::now();
            let opened = count(session.opened().len(), "file");
            say(format_args!("  {opened} opened in {}", duration(began.elapsed().into())));
        }
    }
    session.finish()?;
    let Reads { requests, bytes } = last_read.1;
    let reads =
        Reads { requests: requests.saturating_sub(before.requests), bytes: bytes - before.bytes };
    Ok(ContainerBoot { is_exact: readahead_off.is_some(), reads })
}

/// With readahead off, a fault could only map pages that something had asked for, so all of them are
/// needed.
pub(super) fn prove(plan: &mut Plan) {
    for file in plan.files.iter_mut().filter(|file| file.kind == FileKind::Mapped) {
        file.proven = file.pages();
    }
}

/// Turns readahead off on the copy's own loop device. The device would keep that setting for its
/// next user, so a watchdog restores it, even if we are killed.
#[expect(clippy::unused_result_ok, reason = "the watchdog may not allocate, so it cannot log")]
fn turn_readahead_off(host: &Host, device: &str) -> io::Result<Watchdog> {
    let (sys, path) = (&host.kernel.sys, format!("{device}/queue/read_ahead_kb"));
    let (usual, setting) = (sys.text(&path).unwrap_or_default(), sys.open(&path, OFlags::WRONLY)?);
    let (stand_ins, value) = (setting.try_clone()?, usual.clone());
    let stand_in = move || {
        rustix::io::pwrite(&stand_ins, value.as_bytes(), 0).or_log("turn readahead on");
    };
    let restore = || {
        rustix::io::pwrite(&setting, usual.as_bytes(), 0).ok();
    };
    let watchdog = Watchdog::new(setting.as_fd(), None, restore)?.with_stand_in(stand_in)?;
    rustix::io::pwrite(&setting, b"0", 0)?;
    Ok(watchdog)
}

fn read_what_only_machines_do(host: &Host, session: &Session) {
    for path in machine_files::of(&host.root) {
        if let Ok(Some(mut file)) = host.root.open_regular(&path) {
            session.include(file.as_fd());
            io::copy(&mut file, &mut io::sink()).or_log("read a file of the copy");
        }
    }
}
