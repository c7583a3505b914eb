//! Judges a disk by replay's own first reads: a lone one, many small ones, and some large ones.
//!
//! The boot needs all of them anyway, so this costs it only three waits for an empty queue.

use crate::host::disk::Meter;
use crate::plan::cost::{Class, Model, Timings};
use crate::plan::schedule::{Read, order_by_address};
use crate::units::Bytes;
use std::time::{Duration, Instant};

/// A shorter replay is over before a better model could pay for the waits.
pub(super) const MIN_READS: usize = 256;
/// The model while reads are timed. It makes replay look for their arrival as often as it can.
pub(super) const PROMPT: Model =
    Model { class: Class::Flash, bytes_per_s: 1e11, request_s: 1e-6, latency_s: 1e-6 };

/// The first may be of pages that are in memory already.
const MAX_LONE_READS: usize = 8;
const SMALL_READS: usize = 64;
const LARGE_READS: usize = 16;
/// Fewer requests than this reached the disk only if the cache is warm.
const MIN_REQUESTS: u64 = 8;
const MAX_WAIT_FOR_QUIET: Duration = Duration::from_millis(500);
const QUIET_CHECK_PERIOD: Duration = Duration::from_micros(500);

/// What the disk did for one batch.
#[derive(Default)]
struct Timed {
    seconds: f64,
    requests: u64,
    bytes: Bytes,
}

/// `load` starts some of the `reads` at once, and waits for them. None if they show nothing new.
pub(super) fn judge<E>(
    mut reads: Vec<Read>,
    meter: &Meter,
    assumed: &Model,
    mut load: impl FnMut(&[Read]) -> Result<(), E>,
) -> Result<Option<Model>, E> {
    let counters = || meter.read().unwrap_or_default();
    let mut time = |reads: &mut [Read]| {
        order_by_address(reads);
        let (before, began) = (counters(), Instant::now());
        load(reads)?;
        let (seconds, after) = (began.elapsed().as_secs_f64(), counters());
        let requests = after.requests.saturating_sub(before.requests);
        Ok(Timed { seconds, requests, bytes: after.bytes - before.bytes })
    };
    // The metadata is still coming in.
    let began = Instant::now();
    while counters().in_flight > 0 && began.elapsed() < MAX_WAIT_FOR_QUIET {
        std::thread::sleep(QUIET_CHECK_PERIOD);
    }
    reads.sort_by_key(|read| read.pages.len());
    let (mut lone, mut used) = (Timed::default(), 0);
    while lone.requests == 0 && used < reads.len().min(MAX_LONE_READS) {
        lone = time(&mut reads[used..=used])?;
        used += 1;
    }
    // Scattered reads would cost such a disk dearly, and only confirm what the kernel says.
    if lone.requests == 0 || (assumed.seeks() && lone.seconds > 2e-3) {
        return Ok(None);
    }
    let rest = &mut reads[used..];
    let (small, large) = rest.split_at_mut(rest.len().saturating_sub(LARGE_READS));
    let count = small.len().min(SMALL_READS);
    let (small, large) = (time(&mut small[..count])?, time(large)?);
    if small.requests < MIN_REQUESTS || large.requests == 0 {
        return Ok(None);
    }
    // The first answer's delay is paid once in each batch.
    let busy_s =
        |batch: &Timed, least: f64| (batch.seconds - lone.seconds).max(batch.seconds * least);
    let request_s = busy_s(&small, 0.75) / small.requests as f64;
    Ok(Some(Model::from_timings(&Timings {
        rested: lone.seconds,
        scattered: lone.seconds,
        consecutive: lone.seconds,
        scattered_in_parallel: request_s,
        nearby_in_parallel: request_s,
        per_byte: busy_s(&large, 0.25) / large.bytes.as_f64(),
    })))
}
