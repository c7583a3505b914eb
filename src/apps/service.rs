//! The resident process. It only listens and decides: errands in child processes do the work.

use super::errand::{self, Errand};
use super::execs::Execs;
use super::shelf;
use super::suspects::{Launch, Suspects};
use crate::apps::catalogue::{App, Catalogue};
use crate::boot::runtime;
use crate::host::lookup::Resolver;
use crate::host::process::Process;
use crate::host::volume::Volumes;
use crate::plan::path::FilePath;
use crate::session::Setup;
use crate::session::events::{Event, Events};
use crate::sys::mapping::Mapping;
use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

const MAX_ERRANDS: usize = 4;
const MAX_DECLINED: usize = 256;
/// How long a program whose plan came to nothing is left alone.
const DECLINED_FOR: Duration = Duration::from_secs(3600);
/// Each warm launch that counts is a write, so those of one application in a row count once.
const REPEATS_WITHIN: Duration = Duration::from_secs(60);
const LAUNCH_MARGIN: Duration = Duration::from_secs(1);

struct Service {
    setup: Setup,
    volumes: Volumes,
    catalogue: Catalogue,
    errands: Vec<Running>,
    /// When each application of the catalogue was last launched, since the service began.
    launched: HashMap<String, Instant>,
    declined: HashMap<String, Instant>,
}

struct Running {
    worker: Pid,
    errand: Errand,
    launch: Launch,
    began: Instant,
    told_to_end: bool,
}

/// Returns when it is told to end, and its errands have.
pub fn serve(setup: Setup) -> Result<()> {
    let _only_one = claim(&setup)?;
    let host = setup.host.clone();
    let events = Events::new(&host, &[Signal::SIGTERM, Signal::SIGINT, Signal::SIGCHLD])?;
    let mut execs = Execs::new().context("fanotify is not available")?;
    let volumes = Volumes::scan(&host)?;
    execs.watch(&host, &volumes);
    let catalogue = shelf::load_or_restart(&host.root)?;
    log::info!("watching for launches; applications with a plan: {}", catalogue.apps.len());
    let (errands, launched, declined) = Default::default();
    let mut service = Service { setup, volumes, catalogue, errands, launched, declined };
    let mut suspects = Suspects::default();
    loop {
        let due = suspects.next_look().into_iter().chain(execs.deaf_until).min();
        let patience = due.map_or(Duration::MAX, |due| due.duration_since(Instant::now()));
        match events.next(Some(execs.as_fd()), patience) {
            Event::Signal { signal: Signal::SIGCHLD, .. } => service.reap(),
            Event::Signal { .. } => break,
            Event::Mounts => {
                service.volumes = service.volumes.rescan(&host).unwrap_or_default();
                execs.watch(&host, &service.volumes);
            }
            Event::Readable => {
                for exec in execs.read(&host, &service.volumes) {
                    let launch = suspects.add(exec, &host, &service.volumes);
                    launch.into_iter().for_each(|launch| service.consider(launch));
                }
            }
            Event::Timeout => {}
        }
        suspects.look(&host, &service.volumes).into_iter().for_each(|at| service.consider(at));
        execs.hear_all_again_if_due();
    }
    drop(execs);
    service.errands.iter_mut().for_each(Running::end);
    for running in &service.errands {
        waitpid(running.worker, None).ok();
    }
    Ok(())
}

fn claim(Setup { runtime_dir: dir, .. }: &Setup) -> Result<File> {
    let lock = runtime::create_in(&runtime::open_dir(dir)?, "apps.lock")?;
    ensure!(lock.try_lock().is_ok(), "the service is already running in {}", dir.display());
    Ok(lock)
}

impl Service {
    fn consider(&mut self, launch: Launch) {
        let Some(errand) = self.errand_for(&launch) else { return };
        // What the others may be loading on a guess can wait.
        for running in self.errands.iter_mut().filter(|_| errand != Errand::Replay) {
            if errand == Errand::Record || running.errand != Errand::Record {
                running.end();
            }
        }
        if self.errands.len() >= MAX_ERRANDS {
            return;
        }
        log::debug!("{}: {errand:?}", launch.app.name);
        match errand::start(&self.setup, errand, &launch) {
            Ok(worker) => {
                let began = Instant::now();
                self.launched.insert(launch.app.name.clone(), began);
                self.errands.push(Running { worker, errand, launch, began, told_to_end: false });
            }
            Err(error) => log::warn!("cannot start a process for a launch: {error}"),
        }
    }

    fn errand_for(&self, Launch { app, pid, is_cold }: &Launch) -> Option<Errand> {
        let known = self.catalogue.get(&app.name);
        let is_declined =
            self.declined.get(&app.name).is_some_and(|at| at.elapsed() < DECLINED_FOR);
        if (known.is_none() && (!is_cold || is_declined))
            || self.setup.settings.excludes(&app.program)
            // The boot's own plan serves whatever starts that early.
            || runtime::is_recording(&self.setup.runtime_dir)
        {
            return None;
        }
        let process = Process { host: &self.setup.host, pid: *pid };
        let under_way = self.errands.iter().find(|running| self.is_under_way(running));
        let is_part = under_way.is_some_and(|outer| {
            outer.launch.app == *app || process.lineage().contains(&outer.launch.pid)
        });
        let outer_has_plan = under_way.and_then(|outer| self.catalogue.get(&outer.launch.app.name));
        if is_part && outer_has_plan.is_some() {
            return None;
        }
        if !is_cold && known.is_some_and(|app| self.is_warm(app)) {
            let last = self.launched.get(&app.name);
            let is_latest = self.launched.values().max() == last;
            let repeats = is_latest && last.is_some_and(|at| at.elapsed() < REPEATS_WITHIN);
            return (!repeats && !is_part).then_some(Errand::Note { is_first: last.is_none() });
        }
        let is_replayed =
            |running: &Running| running.errand == Errand::Replay && running.launch.app == *app;
        if under_way.is_some() || self.setup.settings.frozen {
            return known.filter(|_| !self.errands.iter().any(is_replayed)).map(|_| Errand::Replay);
        }
        Some(Errand::Record)
    }

    /// Whether a launch that is being recorded may still be at work. Whatever starts meanwhile,
    /// such as a D-Bus service, is taken to work for it.
    fn is_under_way(&self, running: &Running) -> bool {
        let known = self.catalogue.get(&running.launch.app.name);
        let window = self.setup.settings.apps.window;
        let usual = known.map_or(window, |app| Duration::from_millis(app.usual_ms.into()) * 4);
        running.errand == Errand::Record
            && !running.told_to_end
            && running.began.elapsed() < window.min(usual + LAUNCH_MARGIN)
            && Process { host: &self.setup.host, pid: running.launch.pid }.is_alive()
    }

    fn is_warm(&self, app: &App) -> bool {
        let mut resolver = Resolver::new(&self.setup.host);
        let mut resident = |path: &FilePath, page: u64| {
            let (file, _) = resolver.open(self.volumes.holding(path)?, path).ok()?;
            Mapping::new(file.as_fd(), &(page..page + 1)).ok()?.resident().ok()
        };
        !app.sentinels.is_empty()
            && app
                .sentinels
                .iter()
                .all(|(path, page)| resident(path, *page).is_some_and(|at| !at.is_empty()))
    }

    fn reap(&mut self) {
        while let Ok(status) = waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            let Some(worker) = status.pid() else { break };
            for ended in self.errands.extract_if(.., |running| running.worker == worker) {
                if status == WaitStatus::Exited(worker, errand::DECLINED) {
                    self.declined.retain(|_, at| at.elapsed() < DECLINED_FOR);
                    let entry = (ended.launch.app.name, Instant::now());
                    self.declined.extend((self.declined.len() < MAX_DECLINED).then_some(entry));
                }
            }
        }
        self.catalogue = shelf::load(&self.setup.host.root).unwrap_or_default();
        let is_running = |name: &String| self.errands.iter().any(|at| at.launch.app.name == *name);
        self.launched.retain(|name, _| self.catalogue.get(name).is_some() || is_running(name));
    }
}

impl Running {
    fn end(&mut self) {
        self.told_to_end = true;
        kill(self.worker, Signal::SIGTERM).ok();
    }
}
