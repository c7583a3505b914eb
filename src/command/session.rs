//! The job of `run`: a session that lasts as long as the command.

use super::helper::{HelperJob, HelperLink};
use super::limits;
use super::tasks::TaskLimits;
use anyhow::{Context, Result, ensure};
use engine::record::descendants::Descendants;
use engine::record::openers::Openers;
use engine::session::Session;
use engine::settings::cmdline::Mode;
use engine::setup::Setup;
use engine::store;
use linux::kernel::memory::Memory;
use linux::process::events::{Event, Events};
use rustix::process::{Signal, set_parent_process_death_signal};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

const PHASE: &str = "run";
/// Extra time for loading the plan, which happens before the hold.
const START_MARGIN: Duration = Duration::from_secs(2);
const MEMORY_CHECK_PERIOD: Duration = Duration::from_millis(50);

pub(super) struct SessionJob<'a> {
    /// The helper opens everything again, since `/proc/self` must be its own.
    open: &'a dyn Fn() -> Result<Setup>,
    wait_limit: Duration,
    is_own_only: bool,
}

impl<'a> SessionJob<'a> {
    pub(super) fn new(
        setup: Setup,
        open: &'a dyn Fn() -> Result<Setup>,
        is_own_only: bool,
    ) -> Self {
        Self { open, wait_limit: setup.settings.wait_limit, is_own_only }
    }

    fn hold_session(self, link: &HelperLink) -> Result<()> {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        let mut setup = (self.open)()?;
        let host = setup.host.clone();
        host.kernel.volunteer_for_oom_kill();
        // Our threads count as the command's tasks, and so do io_uring's, whose number is not ours to
        // choose.
        if let Some(threads) = TaskLimits::new(&host.kernel).threads_if_near(&host.kernel) {
            let settings = Arc::make_mut(&mut setup.settings);
            settings.use_io_uring = false;
            settings.max_threads = settings.max_threads.min(threads);
        }
        let (events, memory) = (Events::new(&host, &[])?, Memory::new(&host.kernel));
        let descendants =
            self.is_own_only.then(|| Descendants::of(&host.kernel, link.command.as_raw()));
        let descendants =
            descendants.transpose().context("cannot follow the command's children")?;
        let openers = descendants.map_or(Openers::All, Openers::Only);

        let (mut session, hold) = Session::begin_for(setup, Mode::Both, PHASE, openers)?;
        hold.wait();
        link.start_command();
        // At the session's time limit, the command runs on without it.
        while let Some(timeout) = session.tick() {
            ensure!(
                !limits::is_memory_short(&memory, &host.kernel),
                "memory is short, so the command runs on alone and nothing is learned"
            );
            let period = if memory.is_limited() { MEMORY_CHECK_PERIOD } else { Duration::MAX };
            match events.next(Some(link.as_fd()), timeout.min(period)) {
                Event::Mounts => session.update_mounts(),
                Event::Readable if link.wait_for_command() => break,
                Event::Readable => return Ok(()),
                Event::Signal { .. } | Event::Timeout => {}
            }
        }
        ensure!(
            !store::is_being_reordered(&host.root),
            "`reorder` is at work, so nothing is learned"
        );
        session.finish()
    }
}

impl HelperJob for SessionJob<'_> {
    fn patience(&self) -> Option<Duration> {
        Some(self.wait_limit + START_MARGIN)
    }

    fn run(self, link: &HelperLink) -> bool {
        self.hold_session(link).inspect_err(|error| log::warn!("{error:#}")).is_ok()
    }
}
