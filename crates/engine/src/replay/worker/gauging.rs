//! Decides when a worker gauges its disk, and which of its reads it uses for that.

use super::{Stopped, Worker};
use crate::replay::in_flight::InFlightReads;
use crate::replay::prepare::MAX_OPEN_FILES;
use crate::replay::{Job, JobFile, ReplayState, gauge};
use crate::workload::Priority;
use linux::sync::lock;
use linux::sys::mapping::Mapping;
use model::order::Order;
use model::plan::cost::Basis;
use model::plan::schedule::Read;
use model::units::Pages;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

const MAX_WAIT_FOR_QUIET: Duration = Duration::from_millis(500);
const QUIET_CHECK_PERIOD: Duration = Duration::from_micros(500);
/// The kernel counts a disk's busy time in ticks.
const BUSY_TIME_SLACK_S: f64 = 0.05;

impl Worker<'_> {
    /// Whether the disk is new to us, or was a fast one and now answers slowly.
    pub(super) fn doubts_the_model(&self) -> bool {
        let Job { strategy, is_second_pass, disk, .. } = self.job;
        let was_tried = lock(&self.state.stats).gauged.contains_key(disk);
        let may_gauge = !was_tried && !is_second_pass && self.state.priority == Priority::Normal;
        may_gauge
            && match strategy.basis {
                Basis::Assumed => true,
                Basis::Measured => strategy.model.max_gap() == Pages::ZERO && self.has_slowed(),
                Basis::Setting => false,
            }
    }

    /// A busy processor makes our answers late too, so the disk's own counters must agree.
    fn has_slowed(&self) -> bool {
        let model = &self.job.strategy.model;
        self.in_flight.quickest_s().is_some_and(|seconds| model.is_faster_than(seconds)) && {
            let (now, first) = (self.job.counters(&self.state.host), self.first_counters);
            let requests = now.requests.saturating_sub(first.requests);
            let slowest_s = model.one_by_one_s(requests, now.bytes - first.bytes);
            (now.busy - first.busy).as_secs_f64() > 2.0 * slowest_s + BUSY_TIME_SLACK_S
        }
    }

    /// Loads some of the files that come first from `phase` on, and judges the disk by that.
    pub(super) fn gauge(&mut self, phase: usize) -> Result<(), Stopped> {
        let ReplayState { host, plan, stats, wanted, .. } = self.state;
        let mut files: Vec<_> = self.job.files.iter().collect();
        let opened = |file: &&JobFile| plan.files[file.index].opened;
        files.retain(|file| !wanted[file.index].is_empty() && phase <= opened(file).phase.into());
        let ranges: usize = files.iter().map(|file| wanted[file.index].ranges().count()).sum();
        let Some(meter) = self.job.disks_meter(host).filter(|_| ranges >= gauge::MIN_RANGES) else {
            return Ok(());
        };
        files.order_by_key(opened);
        files.truncate(MAX_OPEN_FILES);
        self.drain()?;
        let mut reads = self.files.checked_reads(&files);
        let opened = self.files.open(files.iter().map(|file| file.index));
        reads.retain(|read| {
            let mapping = |file| Mapping::new(AsFd::as_fd(file), read.pages)?.resident();
            let resident = opened.get(&read.info.file).map(|open| mapping(&open.file));
            resident.is_some_and(|pages| pages.is_ok_and(|pages| pages.is_empty()))
        });
        let mut model = None;
        if reads.len() >= gauge::MIN_COLD_READS && self.becomes_quiet()? {
            let assumed = self.files.model;
            self.in_flight = InFlightReads::new(&gauge::PROMPT, self.job.meter(host));
            model = gauge::judge(reads, &meter, &assumed, |reads: &[Read]| {
                self.submit(&mut reads.iter().peekable(), &opened, |_| true);
                self.drain()
            })?;
            log::debug!("{}: its first reads give {model:?}", self.job.disk);
            self.files.model = model.unwrap_or(assumed);
            self.in_flight = InFlightReads::new(&self.files.model, self.job.meter(host));
        }
        lock(stats).gauged.insert(self.job.disk.clone(), model);
        Ok(())
    }

    /// The metadata may still be coming in. False if others keep the disk busy.
    fn becomes_quiet(&mut self) -> Result<bool, Stopped> {
        let began = Instant::now();
        while !self.in_flight.is_disk_idle() {
            if began.elapsed() > MAX_WAIT_FOR_QUIET {
                return Ok(false);
            }
            std::thread::sleep(QUIET_CHECK_PERIOD);
            self.reap()?;
        }
        Ok(true)
    }
}
