//! Times the simulator on made-up logs of two lengths: `cargo run --release --example long_log`.

use bootprefetch::eventlog::format::HEADER;
use bootprefetch::host::kernel::field;
use bootprefetch::plan::cost::Model;
use bootprefetch::simulate::policy::Replacement;
use bootprefetch::simulate::readahead::{Kind, Tuning};
use bootprefetch::simulate::{Trial, simulate};
use std::io::{BufWriter, Seek, Write};
use std::time::Instant;

const FILES: u64 = 500;
const PAGES_IN_EACH: u64 = 200;

fn main() -> anyhow::Result<()> {
    let tuning = Tuning { least_pages: 0, most_pages: 0, ratio: 50, hit_rate: 1, depth: 1 };
    let trial =
        Trial { cache_pages: 50_000, replacement: Replacement::Lru, readahead: Kind::None, tuning };
    for (rows, count) in [(500_000u64, 1), (5_000_000, 1), (1_000_000, 16)] {
        let mut log = BufWriter::new(tempfile::tempfile()?);
        writeln!(log, "{HEADER}")?;
        for seq in 1..=rows {
            let mixed = seq.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
            let (file, page) = (mixed % FILES, mixed / FILES % PAGES_IN_EACH);
            writeln!(
                log,
                "{seq},{},read,2049,{file},{page},{count},812,cat,/usr/lib/{file}",
                seq * 1000
            )?;
        }
        let mut log = log.into_inner()?;
        log.rewind()?;
        let began = Instant::now();
        let accesses = simulate(log, &[trial], &Model::CARD, None)?.counts[0].accesses;
        let rate = accesses as f64 / began.elapsed().as_secs_f64() / 1e6;
        let peak_kib = field(&std::fs::read_to_string("/proc/self/status")?, "VmHWM:").unwrap_or(0);
        println!(
            "{rows} rows of {count}: {rate:.1} million accesses a second, peak {peak_kib} KiB"
        );
    }
    Ok(())
}
