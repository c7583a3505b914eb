//! The work for one launch. It runs in a child process, so that the service stays small and responsive.

use super::catalogue::Catalogue;
use super::catalogue_store::{self, Cleanup};
use super::exec_tracker::AppLaunch;
use anyhow::Result;
use engine::record::openers::Openers;
use engine::replay::{load_now, strategy};
use engine::session::Session;
use engine::settings::Settings;
use engine::settings::cmdline::Mode;
use engine::setup::Setup;
use engine::store;
use engine::workload::{Priority, Workload};
use linux::Host;
use linux::logging::OrLog;
use linux::mounts::encryption::NameGuard;
use linux::mounts::volume::Volumes;
use linux::process::Process;
use linux::process::alarm::Alarm;
use linux::process::events::{Event, Events};
use linux::sys::process::fork_worker;
use model::plan::Plan;
use model::units::Bytes;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::{Pid, getppid};
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

const EXIT_DONE: i32 = 0;
/// The job failed, or found that a plan is of no use to this program.
pub(crate) const EXIT_DECLINED: i32 = 3;
const PHASE: &str = "launch";
/// Past `app_window_seconds`, a recording ends once the disks have read next to nothing for this long.
const QUIET_TIME: Duration = Duration::from_secs(3);
const MAX_QUIET_READ: Bytes = Bytes::kib(128);
const BUSY_CHECK_PERIOD: Duration = Duration::from_millis(250);
const EARLIER_JOBS_CHECK_PERIOD: Duration = Duration::from_millis(2);
/// The longest recording of a launch. It matters when other processes keep the disks busy.
pub(super) const MAX_WINDOW: Duration = Duration::from_secs(120);
/// A warm launch has the processors to itself for this long before the next application is loaded.
const DELAY_AFTER_WARM_LAUNCH: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LaunchJob {
    /// Records the launch while replaying any plan that it has, and learns a new plan.
    Record,
    /// Only replays its plan.
    Replay,
    /// Only counts a warm launch in the catalogue.
    CountWarm { is_first_of_boot: bool },
}

struct RecordedLaunch {
    plan: Plan,
    /// Another launch, or the end of the service, stopped the recording early.
    was_interrupted: bool,
}

impl LaunchJob {
    /// Forks the process that does the job. `earlier` are the jobs that are still running.
    pub(crate) fn spawn(
        self,
        setup: &Setup,
        launch: &AppLaunch,
        earlier: &[i32],
    ) -> io::Result<Pid> {
        fork_worker(|| match self.run(setup, launch, earlier) {
            Ok(status) => status,
            Err(error) => {
                log::warn!("{}: {error:#}", launch.app.name);
                EXIT_DECLINED
            }
        })
    }

    /// Returns the exit status.
    fn run(self, service: &Setup, launch: &AppLaunch, earlier: &[i32]) -> Result<i32> {
        let name = &launch.app.name;
        // The fork closed the service's descriptors.
        let host = Arc::new(Host::open(&service.host.root.outside(""))?);
        let setup = &Setup { host, workload: Workload::App(name.clone()), ..service.clone() };
        let events = Events::new(&setup.host, &[Signal::SIGTERM, Signal::SIGINT])?;
        match self {
            Self::Record => return record_and_learn(setup, &events, launch, earlier),
            Self::Replay => replay(setup, name, &setup.settings, Priority::High)?,
            Self::CountWarm { .. } if setup.settings.frozen => {}
            Self::CountWarm { is_first_of_boot } => {
                let predicted = update_catalogue(setup, Cleanup::Dropped, |catalogue| {
                    catalogue.launched_warm(name, is_first_of_boot);
                })?;
                load_predicted(setup, &events, &predicted, DELAY_AFTER_WARM_LAUNCH)?;
            }
        }
        Ok(EXIT_DONE)
    }
}

/// Waits for earlier jobs to end. Only one recording may be saved at a time, because saving removes
/// the plans that are not listed yet.
fn await_jobs(host: &Host, jobs: &[i32]) {
    while jobs.iter().any(|&pid| Process { host, pid }.is_alive()) {
        std::thread::sleep(EARLIER_JOBS_CHECK_PERIOD);
    }
}

/// Returns the exit status.
fn record_and_learn(
    setup: &Setup,
    events: &Events,
    launch: &AppLaunch,
    earlier: &[i32],
) -> Result<i32> {
    let app = &launch.app;
    // An encrypted program is not learned, because the catalogue and the names of its state files
    // would give its name away.
    if !NameGuard::allows_file(store::STATE, &setup.host, &app.program)? {
        NameGuard::warn_of_refusal(store::STATE);
        return Ok(EXIT_DECLINED);
    }
    let user = Process { host: &setup.host, pid: launch.pid }.user().unwrap_or(u32::MAX);
    let Some(RecordedLaunch { plan, was_interrupted }) = record(setup, events, launch, earlier)?
    else {
        return Ok(EXIT_DONE);
    };
    // The first recording begins only after the launch has, so its plan is too small to judge by.
    let is_established = catalogue_store::load(&setup.host.root)
        .is_ok_and(|catalogue| catalogue.get(&app.name).is_some_and(|known| known.launches > 1));
    if is_established && fault_in_time(setup, &plan)? < setup.settings.apps.threshold {
        update_catalogue(setup, Cleanup::Unlisted, |catalogue| catalogue.forget(&app.name))?;
        return Ok(EXIT_DECLINED);
    }
    let predicted = update_catalogue(setup, Cleanup::Unlisted, |catalogue| {
        catalogue.launched_cold(&app.name, &app.program, user, &plan);
    })?;
    if !was_interrupted {
        load_predicted(setup, events, &predicted, Duration::ZERO)?;
    }
    Ok(EXIT_DONE)
}

/// Runs a session for the launch. Returns None if the launch needs no plan.
fn record(
    setup: &Setup,
    events: &Events,
    launch: &AppLaunch,
    earlier: &[i32],
) -> Result<Option<RecordedLaunch>> {
    let Setup { host, settings, workload, .. } = setup;
    let _alarm = Alarm::set();
    let began = Instant::now();
    let openers = Openers::all_but_service(host, getppid().as_raw(), earlier);
    let (mut session, hold) = Session::begin_for(setup.clone(), Mode::Both, PHASE, openers)?;
    hold.skip();
    // The launch opened some files before the session began.
    let family = Process { host, pid: launch.pid }.family();
    for file in family.into_iter().flat_map(Process::files) {
        session.include(file.as_fd());
    }
    let has_plan = host.root.exists(workload.plan());
    let was_interrupted = loop {
        let mut timeout = settings.apps.window.saturating_sub(began.elapsed());
        if timeout.is_zero() {
            let is_busy =
                session.is_short_of_plan() || session.read_lately(QUIET_TIME) > MAX_QUIET_READ;
            if !is_busy || !(Process { host, pid: launch.pid }).is_alive() {
                break false;
            }
            if began.elapsed() > MAX_WINDOW {
                log::warn!(
                    "a launch is recorded for {} s at most, and this one was still reading",
                    began.elapsed().as_secs()
                );
                break false;
            }
            timeout = BUSY_CHECK_PERIOD;
        }
        match events.next(None, timeout) {
            Event::Mounts => session.update_mounts(),
            Event::Signal { .. } => break true,
            Event::Readable | Event::Timeout => {}
        }
    };
    if !has_plan && session.time_reading() < settings.apps.threshold {
        return Ok(None);
    }
    await_jobs(host, earlier);
    session.finish()?;
    let Some(plan) = store::load(&host.root, &workload.plan())? else { return Ok(None) };
    Ok(Some(RecordedLaunch { plan, was_interrupted }))
}

/// How long the plan's pages would take to fault in, by the disks' models.
///
/// A measured wait would not do, because replay shortens it.
fn fault_in_time(setup: &Setup, plan: &Plan) -> Result<Duration> {
    let volumes = Volumes::scan(&setup.host)?;
    let mut seconds = 0.0;
    for file in &plan.files {
        let Some(volume) = volumes.holding(&file.path) else { continue };
        let model = strategy::choose(volume, &setup.settings, plan).model;
        let pages = file.pages();
        let faults = pages.ranges().flat_map(|range| range.chunks(volume.readaround()));
        seconds += faults.map(|fault| model.demand_s(fault.len())).sum::<f64>();
    }
    Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}

/// Saves `edit`, and returns the applications that are likely to be launched next.
fn update_catalogue(
    setup: &Setup,
    cleanup: Cleanup,
    edit: impl FnOnce(&mut Catalogue),
) -> Result<Vec<String>> {
    catalogue_store::update(&setup.host.root, cleanup, |catalogue| {
        edit(catalogue);
        if setup.settings.apps.predict { catalogue.anticipate() } else { Vec::new() }
    })
}

/// Loads the plans of `names` at idle priority, unless a signal comes within `delay`.
fn load_predicted(setup: &Setup, events: &Events, names: &[String], delay: Duration) -> Result<()> {
    if names.is_empty() || matches!(events.next(None, delay), Event::Signal { .. }) {
        return Ok(());
    }
    // The service reads the catalogue at each SIGCHLD, and should not have to wait for our exit.
    kill(getppid(), Signal::SIGCHLD).or_log("tell the service of the new catalogue");
    let memory = setup.settings.apps.predict_memory.share(names.len() as u64);
    let settings = Arc::new(Settings { memory, ..(*setup.settings).clone() });
    for name in names {
        replay(setup, name, &settings, Priority::Idle)?;
    }
    Ok(())
}

fn replay(setup: &Setup, name: &str, settings: &Arc<Settings>, priority: Priority) -> Result<()> {
    // Nothing is written from here on, so a signal may end the process at once.
    SigSet::all().thread_unblock()?;
    if let Some(plan) = store::load(&setup.host.root, &Workload::App(name.to_owned()).plan())? {
        load_now(&setup.host, settings, plan, priority)?;
    }
    Ok(())
}
