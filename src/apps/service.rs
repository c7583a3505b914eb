//! The resident process. It only listens and decides, and leaves the work to jobs in child processes.

use super::catalogue::{App, Catalogue};
use super::catalogue_store;
use super::exec_listener::ExecListener;
use super::exec_tracker::{AppLaunch, ExecTracker};
use super::launch_job::{EXIT_DECLINED, LaunchJob, MAX_WINDOW};
use anyhow::{Context, Result};
use engine::boot::runtime;
use engine::setup::Setup;
use linux::files::lookup::Resolver;
use linux::logging::OrLog;
use linux::mounts::volume::Volumes;
use linux::process::Process;
use linux::process::events::{Event, Events};
use linux::sys::mapping::Mapping;
use model::plan::path::FilePath;
use model::units::{PageRange, Pages};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use std::collections::HashMap;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

const MAX_JOBS: usize = 4;
const MAX_DECLINED: usize = 256;
/// How long a program is left alone after a job has found that a plan is of no use to it.
const DECLINED_FOR: Duration = Duration::from_secs(3600);
/// Counting a warm launch writes to the disk, so one application's launches in a row count once.
const REPEAT_WINDOW: Duration = Duration::from_secs(60);
/// A launch is taken to be over after this many times its usual length, plus the margin.
const MAX_LAUNCH_SLOWDOWN: u32 = 4;
const LAUNCH_MARGIN: Duration = Duration::from_secs(1);

struct LaunchService {
    setup: Setup,
    volumes: Volumes,
    catalogue: Catalogue,
    jobs: Vec<RunningLaunchJob>,
    /// When each application of the catalogue was last launched, since the service began.
    last_launched: HashMap<String, Instant>,
    declined_at: HashMap<String, Instant>,
}

struct RunningLaunchJob {
    pid: Pid,
    job: LaunchJob,
    launch: AppLaunch,
    began: Instant,
    is_terminating: bool,
}

/// Returns after SIGTERM or SIGINT, once its jobs have ended.
pub(crate) fn serve(setup: Setup) -> Result<()> {
    let _lock = runtime::lock_apps_service(&setup.runtime_dir)?;
    let events = Events::new(&setup.host, &[Signal::SIGTERM, Signal::SIGINT, Signal::SIGCHLD])?;
    let listener = ExecListener::new().context("fanotify is not available")?;
    let volumes = Volumes::scan(&setup.host)?;
    listener.watch(&setup.host, &volumes);
    let catalogue = catalogue_store::load_or_restart(&setup.host.root)?;
    log::info!("watching for launches; applications with a plan: {}", catalogue.apps.len());
    let mut service = LaunchService {
        setup,
        volumes,
        catalogue,
        jobs: Vec::new(),
        last_launched: HashMap::new(),
        declined_at: HashMap::new(),
    };
    service.listen(&events, listener);
    service.shut_down();
    Ok(())
}

impl LaunchService {
    /// The event loop. Returns at a signal to stop.
    fn listen(&mut self, events: &Events, mut listener: ExecListener) {
        let host = self.setup.host.clone();
        let mut tracker = ExecTracker::default();
        loop {
            let due = [tracker.next_poll(), listener.ignoring_until].into_iter().flatten().min();
            let timeout = due.map_or(Duration::MAX, |due| due.duration_since(Instant::now()));
            match events.next(Some(listener.as_fd()), timeout) {
                Event::Signal { signal: Signal::SIGCHLD, .. } => {
                    self.reap_jobs();
                    self.reload_catalogue();
                }
                Event::Signal { .. } => return,
                Event::Mounts => {
                    self.volumes =
                        self.volumes.rescan(&host).or_log("read the mounts").unwrap_or_default();
                    listener.watch(&host, &self.volumes);
                }
                Event::Readable => {
                    for exec in listener.read(&host, &self.volumes) {
                        if let Some(launch) = tracker.add(exec, &host, &self.volumes) {
                            self.handle_launch(launch);
                        }
                    }
                }
                Event::Timeout => {}
            }
            for launch in tracker.poll(&host, &self.volumes) {
                self.handle_launch(launch);
            }
            listener.expire_ignores();
        }
    }

    fn shut_down(mut self) {
        for running in &mut self.jobs {
            running.terminate();
        }
        for running in &self.jobs {
            waitpid(running.pid, None).or_log("wait for a launch job");
        }
    }

    fn handle_launch(&mut self, launch: AppLaunch) {
        let Some(job) = self.choose_job(&launch) else { return };
        for running in &mut self.jobs {
            if supersedes(job, running.job) {
                running.terminate();
            }
        }
        if self.jobs.len() >= MAX_JOBS {
            return;
        }
        log::debug!("{}: {job:?}", launch.app.name);
        let earlier: Vec<_> = self.jobs.iter().map(|running| running.pid.as_raw()).collect();
        match job.spawn(&self.setup, &launch, &earlier) {
            Ok(pid) => {
                let began = Instant::now();
                self.last_launched.insert(launch.app.name.clone(), began);
                self.jobs.push(RunningLaunchJob { pid, job, launch, began, is_terminating: false });
            }
            Err(error) => log::warn!("cannot start a process for a launch: {error}"),
        }
    }

    fn choose_job(&self, launch: &AppLaunch) -> Option<LaunchJob> {
        let AppLaunch { app, is_cold, .. } = launch;
        let known = self.catalogue.get(&app.name);
        if known.is_none() && (!is_cold || self.is_declined(&app.name)) {
            return None;
        }
        // While a boot is being recorded, its plan serves whatever starts.
        if self.setup.settings.excludes(&app.program)
            || runtime::is_recording(&self.setup.runtime_dir)
        {
            return None;
        }
        let recording = self.jobs.iter().find(|running| self.is_recording_a_launch(running));
        let outer = recording.map(|job| &job.launch).filter(|outer| self.is_part_of(launch, outer));
        if outer.is_some_and(|outer| self.catalogue.get(&outer.app.name).is_some()) {
            // The outer launch's plan covers this one.
            return None;
        }
        if !is_cold && known.is_some_and(|known| self.is_warm(known)) {
            if outer.is_some() || self.is_repeat(&app.name) {
                return None;
            }
            let is_first_of_boot = !self.last_launched.contains_key(&app.name);
            return Some(LaunchJob::CountWarm { is_first_of_boot });
        }
        if recording.is_none() && !self.setup.settings.frozen {
            return Some(LaunchJob::Record);
        }
        let is_being_replayed = self
            .jobs
            .iter()
            .any(|running| running.job == LaunchJob::Replay && running.launch.app == *app);
        if known.is_none() || is_being_replayed {
            return None;
        }
        Some(LaunchJob::Replay)
    }

    fn is_declined(&self, name: &str) -> bool {
        self.declined_at.get(name).is_some_and(|time| time.elapsed() < DECLINED_FOR)
    }

    /// Whether this application was also the last one to be launched, a short while ago.
    fn is_repeat(&self, name: &str) -> bool {
        let Some(last) = self.last_launched.get(name) else { return false };
        self.last_launched.values().max() == Some(last) && last.elapsed() < REPEAT_WINDOW
    }

    /// Whether `launch` is the same application as `outer`, or descends from it.
    fn is_part_of(&self, launch: &AppLaunch, outer: &AppLaunch) -> bool {
        let process = Process { host: &self.setup.host, pid: launch.pid };
        launch.app == outer.app || process.lineage().contains(&outer.pid)
    }

    /// Whether the job records a launch that may still be starting up. Whatever starts meanwhile,
    /// such as a D-Bus service, is taken to work for that launch.
    fn is_recording_a_launch(&self, running: &RunningLaunchJob) -> bool {
        let mut limit = self.setup.settings.apps.window.max(MAX_WINDOW);
        if let Some(app) = self.catalogue.get(&running.launch.app.name) {
            limit =
                limit.min(Duration::from(app.usual_length) * MAX_LAUNCH_SLOWDOWN + LAUNCH_MARGIN);
        }
        running.job == LaunchJob::Record
            && !running.is_terminating
            && running.began.elapsed() < limit
            && Process { host: &self.setup.host, pid: running.launch.pid }.is_alive()
    }

    fn is_warm(&self, app: &App) -> bool {
        let mut resolver = Resolver::new(&self.setup.host);
        !app.sentinels.is_empty()
            && app.sentinels.iter().all(|(path, page)| self.is_resident(&mut resolver, path, *page))
    }

    fn is_resident(&self, resolver: &mut Resolver, path: &FilePath, page: Pages) -> bool {
        let Some(volume) = self.volumes.holding(path) else { return false };
        let Ok((file, _)) = resolver.open(volume, path) else { return false };
        let Ok(mapping) = Mapping::new(file.as_fd(), PageRange::single(page)) else { return false };
        mapping.resident().is_ok_and(|pages| !pages.is_empty())
    }

    fn reap_jobs(&mut self) {
        while let Ok(status) = waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            let Some(pid) = status.pid() else { break };
            let Some(index) = self.jobs.iter().position(|job| job.pid == pid) else { continue };
            let ended = self.jobs.remove(index);
            if status == WaitStatus::Exited(pid, EXIT_DECLINED) {
                self.decline(ended.launch.app.name);
            }
        }
    }

    fn decline(&mut self, name: String) {
        self.declined_at.retain(|_, time| time.elapsed() < DECLINED_FOR);
        if self.declined_at.len() < MAX_DECLINED {
            self.declined_at.insert(name, Instant::now());
        }
    }

    fn reload_catalogue(&mut self) {
        let loaded = catalogue_store::load(&self.setup.host.root);
        self.catalogue = loaded.or_log("read the catalogue").unwrap_or_default();
        let has_job = |name: &str| self.jobs.iter().any(|job| job.launch.app.name == name);
        self.last_launched.retain(|name, _| self.catalogue.get(name).is_some() || has_job(name));
    }
}

/// Whether a new job ends one that is running.
fn supersedes(new: LaunchJob, running: LaunchJob) -> bool {
    match new {
        // A new recording ends all other jobs. Only one launch is recorded at a time, and it should
        // have the disk to itself.
        LaunchJob::Record => true,
        // The running job may be loading an application on a guess, which this launch has made
        // outdated.
        LaunchJob::CountWarm { .. } => running != LaunchJob::Record,
        LaunchJob::Replay => false,
    }
}

impl RunningLaunchJob {
    fn terminate(&mut self) {
        self.is_terminating = true;
        kill(self.pid, Signal::SIGTERM).or_log("end a launch job");
    }
}
