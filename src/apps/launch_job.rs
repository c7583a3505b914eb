//! What is done for one launch, in a child process, so that the service stays small and awake.

use super::ahead::Ahead;
use super::shelf;
use super::suspects::Launch;
use crate::apps::catalogue::Catalogue;
use crate::host::Host;
use crate::host::alarm::Alarm;
use crate::host::process::Process;
use crate::host::volume::Volumes;
use crate::plan::Plan;
use crate::plan::pages::{length, pieces};
use crate::replay::{Priority, load_now, strategy};
use crate::session::events::{Event, Events};
use crate::session::{Session, Setup};
use crate::settings::Settings;
use crate::settings::cmdline::Mode;
use crate::store::{self, Workload};
use crate::sys::process::{fork_worker, yield_disk_and_processor};
use anyhow::Result;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::Pid;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The exit status that says that a plan is of no use to this program.
pub const DECLINED: i32 = 3;
const PHASE: &str = "launch";
/// A warm launch has the processors to itself for this long.
const QUIET_AFTER_WARM: Duration = Duration::from_secs(1);
/// The most that the kernel reads for one fault.
const PAGES_PER_FAULT: u64 = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Errand {
    /// Replay beside a recording, and learn.
    Record,
    Replay,
    /// Only tell the catalogue of a warm launch.
    Note {
        is_first: bool,
    },
}

pub fn start(setup: &Setup, errand: Errand, launch: &Launch) -> io::Result<Pid> {
    fork_worker(|| {
        let done = Host::open(&setup.host.root.outside("")).and_then(|host| {
            let workload = Workload::App(launch.app.name.clone());
            run(&Setup { host: Arc::new(host), workload, ..setup.clone() }, errand, launch)
        });
        done.inspect_err(|error| log::warn!("{}: {error:#}", launch.app.name)).unwrap_or(DECLINED)
    })
}

fn run(setup: &Setup, errand: Errand, launch: &Launch) -> Result<i32> {
    let events = Events::new(&setup.host, &[Signal::SIGTERM, Signal::SIGINT])?;
    let (name, settings) = (&launch.app.name, &setup.settings);
    let enter = |change: &dyn Fn(&mut Catalogue)| {
        shelf::change(&setup.host.root, |catalogue| {
            change(catalogue);
            if settings.apps.predict { catalogue.anticipate() } else { Vec::new() }
        })
    };
    let (next, rest) = match errand {
        Errand::Replay => return load(setup, name, settings, Priority::High).map(|()| 0),
        Errand::Note { .. } if settings.frozen => return Ok(0),
        Errand::Note { is_first } => {
            (enter(&|catalogue| catalogue.launched_warm(name, is_first))?, QUIET_AFTER_WARM)
        }
        Errand::Record => {
            let user = Process { host: &setup.host, pid: launch.pid }.user().unwrap_or(u32::MAX);
            let Some((plan, was_cut_short)) = record(setup, &events, launch)? else { return Ok(0) };
            // The first recording begins late, so only later ones show that a plan is too small.
            let is_known = shelf::load(&setup.host.root)
                .is_ok_and(|all| all.get(name).is_some_and(|app| app.launches > 1));
            if is_known && cold_s(setup, &plan)? < settings.apps.threshold.as_secs_f64() {
                return enter(&|catalogue| catalogue.forget(name)).map(|_| DECLINED);
            }
            let next = enter(&|all| all.launched_cold(name, &launch.app.program, user, &plan))?;
            (if was_cut_short { Vec::new() } else { next }, Duration::ZERO)
        }
    };
    if next.is_empty() || matches!(events.next(None, rest), Event::Signal { .. }) {
        return Ok(0);
    }
    announce_catalogue();
    yield_disk_and_processor();
    let memory = settings.apps.predict_memory.share(next.len() as u64);
    let settings = Arc::new(Settings { memory, ..(**settings).clone() });
    next.iter().try_for_each(|name| load(setup, name, &settings, Priority::Idle)).map(|()| 0)
}

/// Has the service read the catalogue now, and not only when this process ends.
fn announce_catalogue() {
    nix::sys::signal::kill(nix::unistd::getppid(), Signal::SIGCHLD).ok();
}

/// The new plan, and whether another launch ended the recording. None if the launch needs no plan.
fn record(setup: &Setup, events: &Events, launch: &Launch) -> Result<Option<(Plan, bool)>> {
    let Setup { host, settings, workload, .. } = setup;
    let _alarm = Alarm::set();
    let deadline = Instant::now() + settings.apps.window;
    let (mut session, hold) = Session::begin(setup.clone(), Mode::Both, PHASE)?;
    hold.skip();
    // What it opened before the session began.
    let family = Process { host, pid: launch.pid }.family();
    family.into_iter().flat_map(Process::files).for_each(|file| session.include(file.as_fd()));
    let is_new = !host.root.exists(&workload.plan());
    let mut ahead = settings.apps.predict_files.then(|| Ahead::new(setup, is_new)).transpose()?;
    let was_cut_short = loop {
        let Some(left) = deadline.checked_duration_since(Instant::now()) else { break false };
        let patience = ahead.as_mut().map_or(left, |ahead| ahead.follow(&session).min(left));
        match events.next(None, patience) {
            Event::Mounts => session.notice_mounts(),
            Event::Signal { .. } => break true,
            _ => {}
        }
    };
    ahead.as_mut().map(|ahead| ahead.follow(&session));
    if is_new && session.time_reading() < settings.apps.threshold {
        return Ok(None);
    }
    session.finish()?;
    let Some(plan) = store::load(&host.root, &workload.plan())? else { return Ok(None) };
    ahead.map(|ahead| ahead.save(&plan)).transpose()?;
    Ok(Some((plan, was_cut_short)))
}

/// How long the plan's pages would take to fault in. Unlike a measured wait, replay cannot shrink it.
fn cold_s(setup: &Setup, plan: &Plan) -> Result<f64> {
    let volumes = Volumes::scan(&setup.host)?;
    let costs = plan.files.iter().filter_map(|file| {
        let model = strategy::choose(volumes.holding(&file.path)?, &setup.settings, plan).model;
        let pages = file.pages();
        let faults = pages.runs().flat_map(|run| pieces(run, PAGES_PER_FAULT));
        Some(faults.map(|fault| model.demand_s(length(&fault))).sum::<f64>())
    });
    Ok(costs.sum())
}

fn load(setup: &Setup, name: &str, settings: &Arc<Settings>, priority: Priority) -> Result<()> {
    // Nothing is written from here on, so a signal may end us at once.
    SigSet::all().thread_unblock()?;
    let plan = store::load(&setup.host.root, &Workload::App(name.to_owned()).plan())?;
    plan.map(|plan| load_now(&setup.host, settings, plan, priority)).transpose().map(drop)
}
