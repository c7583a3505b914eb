//! Times a few reads to learn what kind of disk this is, since `rotational` often lies.

use super::disk::Meter;
use crate::plan::cost::{Model, Timings};
use crate::units::{Bytes, DiskAddr, PAGE_SIZE, to_usize, whole};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::RwLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

const SMALL: Bytes = PAGE_SIZE;
const LARGE: Bytes = Bytes::kib(512);
const MIN_SERIAL_READS: usize = 3;
const MAX_SERIAL_READS: usize = 15;
const SCATTERED: Batch = Batch { threads: 64, size: SMALL, reads: 192 };
const NEARBY: Batch = Batch { threads: 48, size: SMALL, reads: 48 };
const STREAMING: Batch = Batch { threads: 8, size: LARGE, reads: 24 };
const QUIET_TIME: Duration = Duration::from_millis(40);
const MAX_QUIET_TRIES: usize = 50;
/// Each test starts no more reads after this long.
const TIME_LIMIT: Duration = Duration::from_millis(100);

/// Reads that are made in parallel.
struct Batch {
    threads: usize,
    size: Bytes,
    reads: u64,
}

/// Waits a little for others' reads to end, since they would spoil the times.
pub(crate) fn wait_until_quiet(meter: &Meter) {
    let state = || meter.read().map(|now| (now.requests, now.in_flight));
    for _ in 0..MAX_QUIET_TRIES {
        let before = state();
        thread::sleep(QUIET_TIME);
        if state() == before && before.is_none_or(|(_, in_flight)| in_flight == 0) {
            return;
        }
    }
}

/// `device` must be open with `O_DIRECT`. `addresses`, ascending, are places known to hold data:
/// a thin volume answers for its holes at once.
pub(crate) fn measure(device: &File, size: Bytes, addresses: &[DiskAddr]) -> io::Result<Model> {
    let streamed = LARGE * STREAMING.reads;
    if size < streamed || addresses.is_empty() {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    // Steps of the golden ratio keep successive reads far apart, without a random generator.
    let scattered = |index: u64| {
        let count = addresses.len() as u64;
        let share = (index as f64 * 0.618_034).fract();
        let near = addresses[to_usize(whole(share * count as f64) % count)];
        let offset = near.offset() + SMALL * 16 * (index / count);
        DiskAddr(0) + offset.min(size - streamed).pages_floor().bytes()
    };
    let start = scattered(1);
    let times = serial_s(device, TIME_LIMIT, |index| scattered(index + 2))?;
    let latency_s = times[times.len() / 2];
    // The quickest, since any other read in between moves the head away.
    let consecutive = serial_s(device, 4 * TIME_LIMIT, |index| start + SMALL * index)?[0];
    let scattered_in_parallel = SCATTERED.each_s(device, latency_s, |i| scattered(i + 16))?;
    let nearby = |round: u64| {
        NEARBY.each_s(device, latency_s, |i| start + SMALL * 2 * (round * NEARBY.reads + i))
    };
    // Only a disk this slow can be one that seeks.
    let nearby_in_parallel =
        if latency_s > 2e-3 { nearby(0)?.min(nearby(1)?) } else { scattered_in_parallel };
    let large_s = STREAMING.each_s(device, latency_s, |index| start + LARGE * index)?;
    Ok(Model::from_timings(&Timings {
        scattered: latency_s,
        consecutive,
        scattered_in_parallel,
        nearby_in_parallel,
        per_byte: large_s / LARGE.as_f64(),
    }))
}

/// The times of reads made one after another, quickest first.
fn serial_s(
    device: &File,
    time_limit: Duration,
    address: impl Fn(u64) -> DiskAddr,
) -> io::Result<Vec<f64>> {
    let began = Instant::now();
    let mut buffer = vec![0; to_usize((SMALL + PAGE_SIZE).0)];
    let mut times = Vec::new();
    while times.len() < MIN_SERIAL_READS
        || (times.len() < MAX_SERIAL_READS && began.elapsed() < time_limit)
    {
        let start = Instant::now();
        device.read_exact_at(aligned(&mut buffer), address(times.len() as u64).0)?;
        times.push(start.elapsed());
    }
    times.sort();
    Ok(times.iter().map(Duration::as_secs_f64).collect())
}

impl Batch {
    /// The time that each read adds while all threads have one under way.
    fn each_s(
        &self,
        device: &File,
        latency_s: f64,
        address: impl Fn(u64) -> DiskAddr + Sync,
    ) -> io::Result<f64> {
        let next = AtomicU64::new(0);
        // Unlike a barrier, a lock lets the threads go even if not all of them can be started.
        let start_signal = RwLock::new(());
        let reader = || -> io::Result<usize> {
            let mut buffer = vec![0; to_usize((self.size + PAGE_SIZE).0)];
            drop(start_signal.read());
            let (began, mut done) = (Instant::now(), 0);
            while began.elapsed() < TIME_LIMIT {
                let index = next.fetch_add(1, Relaxed);
                if index >= self.reads {
                    break;
                }
                device.read_exact_at(aligned(&mut buffer), address(index).0)?;
                done += 1;
            }
            Ok(done)
        };
        thread::scope(|scope| {
            let held = start_signal.write();
            let spawn = |_| thread::Builder::new().stack_size(64 << 10).spawn_scoped(scope, reader);
            let readers: Vec<_> = (0..self.threads).map(spawn).collect::<io::Result<_>>()?;
            let began = Instant::now();
            drop(held);
            let done = readers.into_iter().map(|reader| reader.join().unwrap_or(Ok(0)));
            let done: usize = done.sum::<io::Result<_>>()?;
            let elapsed_s = began.elapsed().as_secs_f64();
            // The first answer's delay is paid once, however many reads follow.
            Ok((elapsed_s - latency_s).max(elapsed_s * 0.75) / done.max(1) as f64)
        })
    }
}

/// Direct reads need a buffer that starts on a page. `buffer` has one page to spare.
fn aligned(buffer: &mut [u8]) -> &mut [u8] {
    let page = to_usize(PAGE_SIZE.0);
    let (skip, length) = (buffer.as_ptr().align_offset(page), buffer.len() - page);
    &mut buffer[skip..skip + length]
}
