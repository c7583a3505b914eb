//! Times a few reads to learn what kind of disk this is, since `rotational` often lies.

use super::disk::Meter;
use crate::plan::cost::{Model, Timings};
use crate::plan::pages::PAGE_BYTES;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

const SMALL: usize = PAGE_BYTES as usize;
const LARGE: usize = 512 << 10;
const SERIAL_READS: usize = 15;
const PARALLEL_READS: usize = 192;
const NEARBY_READS: usize = 48;
const LARGE_READS: usize = 24;
const QUIET_SPELL: Duration = Duration::from_millis(40);
const QUIET_TRIES: usize = 50;
/// Each test stops starting reads after this long.
const PATIENCE: Duration = Duration::from_millis(100);

/// Waits a little for others' reads to end, since they would spoil the times.
pub fn await_quiet(meter: &Meter) {
    let state = || meter.read().map(|now| (now.requests, now.in_flight));
    (0..QUIET_TRIES).find(|_| {
        let before = state();
        thread::sleep(QUIET_SPELL);
        state() == before && before.is_none_or(|(_, in_flight)| in_flight == 0)
    });
}

/// `device` must be open with `O_DIRECT`. `addresses`, ascending, are places known to hold data:
/// a thin volume answers for its holes at once.
pub fn measure(device: &File, device_bytes: u64, addresses: &[u64]) -> io::Result<Model> {
    let last = device_bytes.checked_sub((LARGE * LARGE_READS) as u64);
    let last = last.filter(|_| !addresses.is_empty()).ok_or(io::ErrorKind::InvalidInput)?;
    // Steps of the golden ratio keep successive reads far apart, without a random generator.
    let scattered = |index: usize| {
        let share = (index as f64 * 0.618_034).fract();
        let near = addresses[(share * addresses.len() as f64) as usize % addresses.len()];
        let repeat = (index / addresses.len()) as u64 * 16 * PAGE_BYTES;
        near.saturating_add(repeat).min(last) / PAGE_BYTES * PAGE_BYTES
    };
    let start = scattered(1);
    let lone = serial_s(device, PATIENCE, |index| scattered(index + 2))?;
    let lone = lone[lone.len() / 2];
    // The quickest, since any other read in between moves the head away.
    let consecutive = serial_s(device, 4 * PATIENCE, |index| start + (index * SMALL) as u64)?[0];
    let small = each_s(device, 64, SMALL, PARALLEL_READS, |index| scattered(index + 16), lone)?;
    let nearby = |round: usize| {
        let address = |index| start + ((round * NEARBY_READS + index) * 2 * SMALL) as u64;
        each_s(device, NEARBY_READS, SMALL, NEARBY_READS, address, lone)
    };
    // Only a disk this slow can be one that seeks.
    let nearby = if lone > 2e-3 { nearby(0)?.min(nearby(1)?) } else { small };
    let large =
        each_s(device, 8, LARGE, LARGE_READS, |index| start + (index * LARGE) as u64, lone)?;
    Ok(Model::from_timings(&Timings {
        scattered: lone,
        consecutive,
        scattered_in_parallel: small,
        nearby_in_parallel: nearby,
        per_byte: large / LARGE as f64,
    }))
}

/// The times of reads made one after another, quickest first.
fn serial_s(
    device: &File,
    patience: Duration,
    address: impl Fn(usize) -> u64,
) -> io::Result<Vec<f64>> {
    let began = Instant::now();
    let mut buffer = vec![0; 2 * SMALL];
    let mut times = Vec::new();
    while times.len() < 3 || (times.len() < SERIAL_READS && began.elapsed() < patience) {
        let start = Instant::now();
        device.read_exact_at(aligned(&mut buffer), address(times.len()))?;
        times.push(start.elapsed());
    }
    times.sort();
    Ok(times.iter().map(Duration::as_secs_f64).collect())
}

/// The time that each read adds when `threads` of them are under way.
fn each_s(
    device: &File,
    threads: usize,
    bytes: usize,
    reads: usize,
    address: impl Fn(usize) -> u64 + Sync,
    latency_s: f64,
) -> io::Result<f64> {
    let (next, ready) = (AtomicUsize::new(0), std::sync::RwLock::new(()));
    let reader = || -> io::Result<usize> {
        let mut buffer = vec![0; bytes + SMALL];
        drop(ready.read());
        let (began, mut done) = (Instant::now(), 0);
        while began.elapsed() < PATIENCE {
            let index = next.fetch_add(1, Relaxed);
            if index >= reads {
                break;
            }
            device.read_exact_at(aligned(&mut buffer), address(index))?;
            done += 1;
        }
        Ok(done)
    };
    thread::scope(|scope| {
        let gate = ready.write();
        let spawn = |_| thread::Builder::new().stack_size(64 << 10).spawn_scoped(scope, reader);
        let readers: Vec<_> = (0..threads).map(spawn).collect::<io::Result<_>>()?;
        let began = Instant::now();
        drop(gate);
        let done = readers.into_iter().map(|reader| reader.join().unwrap_or(Ok(0)));
        let done: usize = done.sum::<io::Result<_>>()?;
        let elapsed_s = began.elapsed().as_secs_f64();
        // The first answer's delay is paid once, however many reads follow.
        Ok((elapsed_s - latency_s).max(elapsed_s * 0.75) / done.max(1) as f64)
    })
}

/// Direct reads need a buffer that starts on a page. `buffer` has one page to spare.
fn aligned(buffer: &mut [u8]) -> &mut [u8] {
    let (skip, length) = (buffer.as_ptr().align_offset(SMALL), buffer.len() - SMALL);
    &mut buffer[skip..skip + length]
}
