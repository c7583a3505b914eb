//! Tests the probe on a temporary file, because kernels differ in which pages they flag as used.

use super::probe::Probe;
use linux::sys::lru::drain_all_processors;
use linux::sys::mapping::{Mapping, machine_page};
use model::plan::pages::PageSet;
use model::units::{Bytes, FAULT_WINDOW, PageRange, Pages, to_usize};
use rustix::fs::{Advice, Mode, OFlags, fadvise, openat};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

const FILE_SIZE: Pages = Bytes::mib(1).pages_floor();
const MAX_TRIES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProbeQuality {
    Exact,
    /// The pages that the kernel reads around a fault look used too. That does little harm: replay
    /// loads them without a mark, so they leave the plan later.
    CountsReadaround,
    Broken,
}

/// An error means that the test could not be made, and says nothing about the probe.
pub fn run(probe: &Probe, dir: &File) -> io::Result<ProbeQuality> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let mut file = File::from(openat(dir, ".", flags, Mode::RUSR)?);
    file.write_all(&vec![1; to_usize(FILE_SIZE.bytes().0)])?;
    file.sync_data()?;
    if !sees_reads(probe, &file)? {
        return Ok(ProbeQuality::Broken);
    }
    let page = FILE_SIZE / 2;
    let used = used_after_a_fault(probe, &file, page)?;
    let nearby = PageRange::new(page - FAULT_WINDOW, page + FAULT_WINDOW);
    Ok(if !used.contains(page) {
        ProbeQuality::Broken
    } else if used.minus(&nearby.into()).is_empty() {
        ProbeQuality::Exact
    } else {
        ProbeQuality::CountsReadaround
    })
}

/// Returns true if the probe finds exactly the pages that were read. Some are read twice, because a
/// second read changes a page's flags.
fn sees_reads(probe: &Probe, file: &File) -> io::Result<bool> {
    let all = PageRange::up_to(machine_page() * 16);
    load_as_replay_does(file, all)?;
    // A second read loses the mark of a page that still waits in another CPU's batch.
    drain_all_processors();
    let [once, twice] =
        [5, 9].map(|at| PageRange::with_len(machine_page() * at, machine_page() * 2));
    for pages in [twice, once, twice] {
        file.read_exact_at(&mut vec![0; to_usize(pages.bytes().0)], pages.start.bytes().0)?;
    }
    drain_all_processors();
    let read: PageSet = [once, twice].into_iter().collect();
    // The second sample shows whether the first one left marks.
    let samples = [probe.sample(file, &all.into())?, probe.sample(file, &all.into())?];
    Ok(samples.iter().all(|sample| sample.referenced == read && sample.mapped.is_empty()))
}

/// Returns what the probe sees after a program has mapped the file, touched one page and unmapped
/// it.
fn used_after_a_fault(probe: &Probe, file: &File, page: Pages) -> io::Result<PageSet> {
    let all = PageRange::up_to(FILE_SIZE);
    evict(file)?;
    fadvise(file, 0, None, Advice::Normal)?;
    let sink = rustix::fs::memfd_create("fault", rustix::fs::MemfdFlags::CLOEXEC)?;
    Mapping::new(file.as_fd(), all)?.fault(&[to_usize(page.0 / machine_page().0)], sink.as_fd())?;
    drain_all_processors();
    let sample = probe.sample(file, &all.into())?;
    Ok(sample.referenced.union(&sample.mapped))
}

fn load_as_replay_does(file: &File, pages: PageRange) -> io::Result<()> {
    evict(file)?;
    // Readahead is turned off, so that the test's own reads bring in no further pages.
    fadvise(file, 0, None, Advice::Random)?;
    let mapping = Mapping::new(file.as_fd(), pages)?;
    for _ in 0..MAX_TRIES {
        mapping.will_need(std::iter::once(pages));
        if mapping.resident()?.count() == pages.len() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Err(io::ErrorKind::TimedOut.into())
}

fn evict(file: &File) -> io::Result<()> {
    fadvise(file, 0, None, Advice::DontNeed)?;
    if !Mapping::new(file.as_fd(), PageRange::up_to(FILE_SIZE))?.resident()?.is_empty() {
        return Err(io::Error::other("the file system keeps its pages in memory"));
    }
    Ok(())
}
