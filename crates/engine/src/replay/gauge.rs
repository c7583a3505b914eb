//! Estimates the speed of an unknown disk by timing replay's own first reads.
//!
//! Test reads give a better model, but only after a boot, and a clone's first boot may be its only
//! one. So replay times three batches: a lone read, many small ones, and some large ones. The boot
//! needs all of those pages anyway, so this costs it only three waits for an empty queue.

use linux::storage::disk::Meter;
use model::order::Order;
use model::plan::cost::{Class, Model, Timings};
use model::plan::schedule::{Read, order_by_address};
use model::units::{Bytes, Pages};
use std::collections::HashSet;
use std::time::Instant;

/// A replay with fewer ranges than this is over before a better model could pay for the waits.
pub(super) const MIN_RANGES: usize = 256;
pub(super) const MIN_COLD_READS: usize = LONE_TRIES + 2 * LARGE_READS;
/// The model while reads are timed. It makes replay look for their arrival as often as it can.
pub(super) const PROMPT: Model =
    Model { class: Class::Flash, bytes_per_s: 1e11, request_s: 1e-6, latency_s: 1e-6 };

const LONE_TRIES: usize = 4;
const MIN_SMALL_READS: usize = 24;
const MAX_SMALL_READS: usize = 64;
const MAX_SMALL_SIZE: Pages = Pages(8);
const LARGE_READS: usize = 16;
/// If fewer requests than this reach the disk, the cache is warm and the timing means nothing.
const MIN_REQUESTS: u64 = 8;
/// Reading less than this says nothing about the bandwidth.
const MIN_LARGE_BYTES: Bytes = Bytes::kib(512);

/// What the disk did for one batch.
#[derive(Debug)]
struct Timed {
    seconds: f64,
    requests: u64,
    bytes: Bytes,
}

/// `load` starts some of the `reads` at once, and waits for them. There are `MIN_COLD_READS` or
/// more, and none is in memory. None if they show nothing new.
pub(super) fn judge<E>(
    mut reads: Vec<Read>,
    meter: &Meter,
    assumed: &Model,
    mut load: impl FnMut(&[Read]) -> Result<(), E>,
) -> Result<Option<Model>, E> {
    let counters = || meter.read().unwrap_or_default();
    let mut time = |reads: &[Read]| {
        let (before, began) = (counters(), Instant::now());
        load(reads)?;
        let (seconds, after) = (began.elapsed().as_secs_f64(), counters());
        let requests = after.requests.saturating_sub(before.requests);
        Ok(Timed { seconds, requests, bytes: after.bytes - before.bytes })
    };
    // A read that is taken from between its neighbours splits their request, so it is a last choice.
    let starts: HashSet<_> = reads.iter().map(|read| read.info.address.0).collect();
    let ends: HashSet<_> = reads.iter().map(|read| read.end().0).collect();
    let unfitness = |read: &Read| {
        let neighbours = [ends.contains(&read.info.address.0), starts.contains(&read.end().0)];
        (read.pages.len() > MAX_SMALL_SIZE, neighbours.into_iter().filter(|&it| it).count())
    };
    reads.order_by_key(|read| read.pages.len());
    let mut large = reads.split_off(reads.len() - LARGE_READS);
    reads.order_by_key(unfitness);
    let (tries, rest) = reads.split_at(LONE_TRIES);
    // A hole takes no request, and nor does a file that has been emptied, as a machine id is.
    let mut tries = tries.chunks(1).map(&mut time);
    let lone = tries.find(|timed| !matches!(timed, Ok(Timed { requests: 0, .. }))).transpose()?;
    // A slow answer from a disk that claims to spin settles the matter, without costly seeks.
    let Some(lone) = lone.filter(|lone| !assumed.seeks() || lone.seconds <= 2e-3) else {
        return Ok(None);
    };
    let isolated = rest.iter().take_while(|read| unfitness(read) == (false, 0)).count();
    let count = isolated.clamp(MIN_SMALL_READS, MAX_SMALL_READS);
    let mut small: Vec<_> = rest.iter().take(count).copied().collect();
    order_by_address(&mut small);
    order_by_address(&mut large);
    // Small files often lie side by side, and would merge into a few requests.
    small.dedup_by(|read, previous| read.info.address == previous.end());
    let (small, large) = (time(&small)?, time(&large)?);
    log::debug!("first reads: {lone:?} {small:?} {large:?}");
    if small.requests < MIN_REQUESTS || large.bytes < MIN_LARGE_BYTES {
        return Ok(None);
    }
    // The first answer's delay is paid once in each batch.
    let busy_s =
        |batch: &Timed, least: f64| (batch.seconds - lone.seconds).max(batch.seconds * least);
    let request_s = busy_s(&small, 0.75) / small.requests as f64;
    // The disk does seek after all: its own cache must have answered the lone read.
    if assumed.seeks() && request_s > 1e-3 {
        return Ok(None);
    }
    Ok(Some(Model::from_timings(&Timings {
        rested: lone.seconds,
        scattered: lone.seconds,
        consecutive: lone.seconds,
        scattered_in_parallel: request_s,
        nearby_in_parallel: request_s,
        per_byte: busy_s(&large, 0.25) / large.bytes.as_f64(),
    })))
}
