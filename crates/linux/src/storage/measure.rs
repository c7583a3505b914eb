//! Times some test reads to find out what kind of disk this is, because the `rotational` flag in
//! sysfs is often wrong.

use super::disk::Meter;
use crate::sync::lock;
use model::order::Order;
use model::plan::cost::{Model, TYPICAL_READ, Timings};
use model::units::{Bytes, DiskAddr, PAGE_SIZE, to_usize, whole};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant};
use std::{io, thread};

const SMALL: Bytes = PAGE_SIZE;
const LARGE: Bytes = Bytes::mib(1);
const MIN_SERIAL_READS: usize = 3;
const MAX_SERIAL_READS: usize = 15;
/// The first few reads are not yet slowed by a cloud volume's quota. This many fit into nearly any
/// volume's burst.
const RESTED_READS: usize = 5;
const SERIAL_TIME_LIMIT: Duration = Duration::from_millis(100);
const NEARBY: Batch = Batch { threads: 48, size: SMALL, reads: 48 };
/// The least and the most reads in a batch. Within these bounds a batch is as large as the plan, so
/// that a volume's burst allowance affects the test as much as it affects a boot.
const SCATTERED_READS: (u64, u64) = (192, 2000);
const STREAMING_READS: (u64, u64) = (16, 128);
/// A batch starts no more reads after this long.
const BATCH_TIME_LIMIT: Duration = Duration::from_secs(1);
const QUIET_TIME: Duration = Duration::from_millis(40);
const MAX_QUIET_TRIES: usize = 50;

/// Where to make test reads.
pub struct TestArea {
    /// The block device, opened with `O_DIRECT`.
    pub device: File,
    pub size: Bytes,
    /// The addresses to read near, in ascending order. There is at least one. They must hold data,
    /// because a thin volume answers at once for its holes.
    pub addresses: Vec<DiskAddr>,
    /// How much a boot reads from the disk.
    pub planned: Bytes,
}

/// Reads that are made in parallel.
struct Batch {
    threads: usize,
    size: Bytes,
    reads: u64,
}

/// Waits a little for other processes' reads to end, since they would spoil the timings. Returns
/// false if they do not end.
pub fn wait_until_quiet(meter: &Meter) -> bool {
    let state = || meter.read().map(|now| (now.requests, now.in_flight));
    (0..MAX_QUIET_TRIES).any(|_| {
        let before = state();
        thread::sleep(QUIET_TIME);
        state() == before && before.is_none_or(|(_, in_flight)| in_flight == 0)
    })
}

impl TestArea {
    /// Whether three reads are all far slower, or all far quicker, than `model` says.
    pub fn contradicts(&self, model: &Model) -> io::Result<bool> {
        let times = self.serial_s(TYPICAL_READ.bytes(), Duration::ZERO, |i| self.scattered(i))?;
        Ok(times.iter().all(|&time| model.is_faster_than(time))
            || (!model.allows_bursts() && times.iter().all(|&time| model.is_slower_than(time))))
    }

    pub fn measure(&self) -> io::Result<Model> {
        let Self { device, size, addresses, planned } = self;
        let count = |wanted: u64, (least, most)| wanted.clamp(least, most);
        let large_reads = count(planned.0.min(size.0 / 2) / LARGE.0, STREAMING_READS);
        let small_reads = count(addresses.len() as u64, SCATTERED_READS);
        if *size < LARGE * large_reads {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let start =
            self.with_room_for(addresses[addresses.len() / 4].offset(), LARGE * large_reads);
        let times = self.serial_s(SMALL, SERIAL_TIME_LIMIT, |index| self.scattered(index + 3))?;
        let latency_s = median(&times);
        // Only the quickest of these will count, since any other read in between moves the head
        // away.
        let consecutive = self.serial_s(SMALL, 4 * SERIAL_TIME_LIMIT, |i| start + SMALL * i)?;
        let scattered = Batch { threads: 64, size: SMALL, reads: small_reads };
        let scattered_in_parallel =
            scattered.each_s(device, latency_s, |index| self.scattered(index + 18))?;
        let nearby = |round: u64| {
            NEARBY.each_s(device, latency_s, |i| start + SMALL * 2 * (round * NEARBY.reads + i))
        };
        // The test for seeks is skipped on a disk that is too quick to be a spinning one.
        let nearby_in_parallel =
            if latency_s > 2e-3 { nearby(0)?.min(nearby(1)?) } else { scattered_in_parallel };
        let streaming = Batch { threads: 8, size: LARGE, reads: large_reads };
        let large_s = streaming.each_s(device, latency_s, |index| start + LARGE * index)?;
        Ok(Model::from_timings(&Timings {
            rested: median(&times[..times.len().min(RESTED_READS)]),
            scattered: latency_s,
            consecutive: consecutive.into_iter().fold(f64::INFINITY, f64::min),
            scattered_in_parallel,
            nearby_in_parallel,
            per_byte: large_s / LARGE.as_f64(),
        }))
    }

    /// Steps of the golden ratio keep successive reads far apart, without a random generator.
    fn scattered(&self, index: u64) -> DiskAddr {
        let count = self.addresses.len() as u64;
        let share = (index as f64 * 0.618_034).fract();
        let near = self.addresses[to_usize(whole(share * count as f64) % count)];
        self.with_room_for(near.offset() + SMALL * 16 * (index / count), LARGE)
    }

    fn with_room_for(&self, offset: Bytes, length: Bytes) -> DiskAddr {
        DiskAddr(0) + offset.min(self.size - length).pages_floor().bytes()
    }

    /// The times of reads made one after another.
    fn serial_s(
        &self,
        size: Bytes,
        time_limit: Duration,
        address: impl Fn(u64) -> DiskAddr,
    ) -> io::Result<Vec<f64>> {
        let began = Instant::now();
        let mut buffer = vec![0; to_usize((size + PAGE_SIZE).0)];
        let mut times = Vec::new();
        while times.len() < MIN_SERIAL_READS
            || (times.len() < MAX_SERIAL_READS && began.elapsed() < time_limit)
        {
            let start = Instant::now();
            self.device.read_exact_at(aligned(&mut buffer), address(times.len() as u64).0)?;
            times.push(start.elapsed().as_secs_f64());
        }
        Ok(times)
    }
}

fn median(times: &[f64]) -> f64 {
    let mut times = times.to_vec();
    times.order_by(f64::total_cmp);
    times[times.len() / 2]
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
        let start_signal = RwLock::new(Instant::now());
        let ends_s = Mutex::new(Vec::new());
        let reader = || -> io::Result<()> {
            let mut buffer = vec![0; to_usize((self.size + PAGE_SIZE).0)];
            let began = *start_signal.read().unwrap_or_else(PoisonError::into_inner);
            loop {
                let index = next.fetch_add(1, Relaxed);
                if index >= self.reads || (index > 0 && began.elapsed() > BATCH_TIME_LIMIT) {
                    return Ok(());
                }
                device.read_exact_at(aligned(&mut buffer), address(index).0)?;
                lock(&ends_s).push(began.elapsed().as_secs_f64());
            }
        };
        thread::scope(|scope| {
            let mut began = start_signal.write().unwrap_or_else(PoisonError::into_inner);
            let spawn = |_| thread::Builder::new().stack_size(64 << 10).spawn_scoped(scope, reader);
            let readers: Vec<_> = (0..self.threads).map(spawn).collect::<io::Result<_>>()?;
            *began = Instant::now();
            drop(began);
            readers.into_iter().try_for_each(|reader| reader.join().unwrap_or(Ok(())))
        })?;
        sustained_s(&lock(&ends_s), latency_s).ok_or(io::ErrorKind::Other.into())
    }
}

/// The time that each read adds, given when each one ended.
fn sustained_s(ends_s: &[f64], latency_s: f64) -> Option<f64> {
    let (elapsed_s, count) = (ends_s.last()?, ends_s.len());
    // The latency of the first answer is paid only once, however many reads follow.
    let overall_s = (elapsed_s - latency_s).max(elapsed_s * 0.75) / count as f64;
    // A volume's burst allowance speeds up the first reads, so the second half shows the sustained
    // rate.
    let late_s = (elapsed_s - ends_s[count / 2]) / (count - count / 2) as f64;
    Some(overall_s.max(late_s))
}

/// Direct reads need a buffer that starts on a page. `buffer` has one page to spare.
fn aligned(buffer: &mut [u8]) -> &mut [u8] {
    let page = to_usize(PAGE_SIZE.0);
    let (skip, length) = (buffer.as_ptr().align_offset(page), buffer.len() - page);
    &mut buffer[skip..skip + length]
}
