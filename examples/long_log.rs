//! Times the simulator on made-up logs: `cargo run --release --example long_log`.

use bootprefetch::simulate::policy::Replacement;
use bootprefetch::simulate::readahead::{ReadaheadKind, ReadaheadTuning};
use bootprefetch::simulate::{CacheConfig, simulate};
use clap::ValueEnum;
use engine::eventlog::format::HEADER;
use linux::kernel::field;
use model::plan::cost::Model;
use model::units::Pages;
use std::fs::{self, File};
use std::io::{BufWriter, Cursor, Seek, Write};
use std::time::Instant;

const FILES: u64 = 500;
const PAGES_PER_FILE: u64 = 200;
const CONFIG: CacheConfig = CacheConfig {
    capacity: Pages(50_000),
    replacement: Replacement::Lru,
    readahead: ReadaheadKind::None,
    tuning: ReadaheadTuning {
        min_pages: Pages::ZERO,
        max_pages: Pages::ZERO,
        ratio: 50,
        hit_rate: 1,
        depth: 1,
    },
};

fn main() -> anyhow::Result<()> {
    for (rows, count) in [(500_000, 1), (5_000_000, 1), (1_000_000, 16)] {
        let log = random_log(rows, count)?;
        let start = Instant::now();
        let accesses = simulate(log, &[CONFIG], &Model::CARD, None)?.counts[0].accesses;
        let rate = accesses as f64 / start.elapsed().as_secs_f64() / 1e6;
        let peak_kib = field(&fs::read_to_string("/proc/self/status")?, "VmHWM:").unwrap_or(0);
        println!(
            "{rows} rows of {count}: {rate:.1} million accesses a second, peak {peak_kib} KiB"
        );
    }
    for pages in [20_000, 200_000] {
        for &replacement in Replacement::value_variants() {
            let log = truncating_log(pages)?;
            let start = Instant::now();
            simulate(log, &[CacheConfig { replacement, ..CONFIG }], &Model::CARD, None)?;
            let (truncations, took) = (pages / 4, start.elapsed());
            println!("{pages} pages, {truncations} truncations, {replacement:?}: {took:.0?}");
        }
    }
    Ok(())
}

/// One file is read to its end. Then it is emptied again and again, and gets one page each time.
fn truncating_log(pages: u64) -> anyhow::Result<Cursor<Vec<u8>>> {
    let mut log = Vec::new();
    writeln!(log, "op,ino,page,count\nread,1,0,{pages}")?;
    for _ in 0..pages / 4 {
        writeln!(log, "punch,1,0,{}\nwrite,1,0,1", u32::MAX)?;
    }
    Ok(Cursor::new(log))
}

/// Each row reads `count` pages at a place that a hash of its number picks.
fn random_log(rows: u64, count: u64) -> anyhow::Result<File> {
    let mut log = BufWriter::new(tempfile::tempfile()?);
    writeln!(log, "{HEADER}")?;
    for seq in 1..=rows {
        let hash = seq.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let (file, page) = (hash % FILES, hash / FILES % PAGES_PER_FILE);
        let time_ns = seq * 1000;
        writeln!(log, "{seq},{time_ns},read,2049,{file},{page},{count},812,cat,/usr/lib/{file}")?;
    }
    let mut log = log.into_inner()?;
    log.rewind()?;
    Ok(log)
}
