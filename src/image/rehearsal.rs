//! Records one boot of a copy of an image.

use super::container::{LATER_PHASES, LearningBoot};
use super::copy::Scratch;
use crate::install::say;
use crate::report::words::{count, duration, size};
use anyhow::{Context, Result, ensure};
use engine::session::Session;
use engine::settings::cmdline::Mode;
use engine::setup::Setup;
use engine::store::{self, Writer};
use linux::Host;
use linux::logging::OrLog;
use linux::mounts::volume::Volumes;
use linux::sys::process::Watchdog;
use model::plan::path::FilePath;
use model::plan::trace::Traces;
use model::plan::{FileKind, Plan};
use rustix::fs::OFlags;
use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

const CHECK_PERIOD: Duration = Duration::from_millis(5);
const PROGRESS_PERIOD: Duration = Duration::from_secs(10);
/// A service is up for systemd long before it has loaded all that it needs.
const QUIET_TIME: Duration = Duration::from_secs(3);

/// A machine reads these early in its boot, and a container does not. `*` is all in a directory.
const NOT_IN_CONTAINERS: [&str; 14] = [
    store::BOOT_PROGRAM,
    "/etc/modprobe.d/*",
    "/etc/udev/rules.d/*",
    "/usr/bin/kmod",
    "/usr/bin/mount",
    "/usr/bin/udevadm",
    "/usr/lib/modprobe.d/*",
    "/usr/lib/systemd/network/*",
    "/usr/lib/systemd/systemd-fsck",
    "/usr/lib/systemd/systemd-growfs",
    "/usr/lib/systemd/systemd-random-seed",
    "/usr/lib/systemd/systemd-remount-fs",
    "/usr/lib/systemd/systemd-udevd",
    "/usr/lib/udev/rules.d/*",
];

/// Returns the plan for what it used.
pub(super) fn run(setup: &Setup, scratch: &Scratch, unit: &str) -> Result<Plan> {
    let Setup { host, workload, settings, .. } = setup;
    Writer::lock(&host.root)?.remove::<Traces>(&workload.traces())?;
    let volumes = Volumes::scan(host)?;
    let volume = volumes.holding(&FilePath::root()).context("its file system is not supported")?;
    let (major, minor) = volume.device_number().context("its device is not known")?;
    let device = format!("dev/block/{major}:{minor}");
    // btrfs has a readahead of its own.
    let readahead_off =
        (volume.kind != "btrfs").then(|| turn_readahead_off(host, &device)).flatten();

    let (mut session, hold) = Session::begin(setup.clone(), Mode::Record, "root")?;
    hold.skip();
    read_what_only_machines_do(host, &session);
    let mut container = LearningBoot::start(scratch, unit)?;
    let (began, mut phases) = (Instant::now(), LATER_PHASES.iter().peekable());
    let (mut told_at, mut up_at, mut last_read) = (began, None, (began, None));
    loop {
        std::thread::sleep(CHECK_PERIOD);
        if let Some(phase) = phases.next_if(|phase| container.has_begun(phase)) {
            session.enter_phase(phase)?.skip();
        }
        let stat = host.kernel.sys.text(&format!("{device}/stat")).unwrap_or_default();
        let reads = stat.split_whitespace().next().map(str::to_owned);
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
    drop(container);
    let plan = store::load::<Plan>(&host.root, &workload.plan())?;
    let mut plan = plan.context("nothing was recorded")?.portable();
    if readahead_off.is_some() {
        // With readahead off, a fault could only map pages that something had asked for, so all of
        // them are proven.
        for file in plan.files.iter_mut().filter(|file| file.kind == FileKind::Mapped) {
            file.proven = file.pages();
        }
    }
    say(format_args!(
        "  it used {} of {}",
        size(plan.bytes()),
        count(plan.files_with_pages(), "file")
    ));
    Ok(plan)
}

/// Turns readahead off on the copy's own loop device. The device would keep that setting for its
/// next user, so a watchdog restores it, even if we are killed.
#[expect(clippy::unused_result_ok, reason = "the watchdog may not allocate, so it cannot log")]
fn turn_readahead_off(host: &Host, device: &str) -> Option<Watchdog> {
    let sys = &host.kernel.sys;
    let mut disks = [device.to_owned(), format!("{device}/..")].into_iter();
    let disk = disks.find(|disk| sys.text(&format!("{disk}/loop/backing_file")).is_some())?;
    let path = format!("{disk}/queue/read_ahead_kb");
    let (usual, setting) = (sys.text(&path)?, sys.open(&path, OFlags::WRONLY).ok()?);
    let (stand_ins, value) = (setting.try_clone().ok()?, usual.clone());
    let stand_in = move || {
        rustix::io::pwrite(&stand_ins, value.as_bytes(), 0).or_log("turn readahead on");
    };
    let restore = || {
        rustix::io::pwrite(&setting, usual.as_bytes(), 0).ok();
    };
    let watchdog = Watchdog::new(setting.as_fd(), None, restore);
    let watchdog = watchdog.and_then(|it| it.with_stand_in(stand_in)).or_log("start a watchdog")?;
    rustix::io::pwrite(&setting, b"0", 0).or_log("turn readahead off")?;
    Some(watchdog)
}

fn read_what_only_machines_do(host: &Host, session: &Session) {
    for pattern in NOT_IN_CONTAINERS {
        let paths = match pattern.strip_suffix('*') {
            Some(dir) => host.root.names(dir).iter().map(|name| format!("{dir}{name}")).collect(),
            None => vec![pattern.to_owned()],
        };
        for mut file in paths.iter().filter_map(|path| host.root.open_regular(path).ok()?) {
            session.include(file.as_fd());
            io::copy(&mut file, &mut io::sink()).or_log("read a file of the copy");
        }
    }
}
