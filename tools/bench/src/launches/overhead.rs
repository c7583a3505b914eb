//! What the service costs programs that are in memory anyway.

use super::SERVICE_START;
use super::layout::SystemLayout;
use super::system::{Booted, boot, seconds};
use crate::report::median;
use anyhow::{Context, Result};
use slowdisk::{DiskModel, Image};
use std::fs;
use std::path::Path;
use std::process::Command;

const ROUNDS: usize = 9;
const EXECS: f64 = 1000.0;
/// Each copy in `srv/many` runs too seldom to be ignored, so the service sees every exec.
const PREPARE: &str = "mkdir srv/many srv/build; for n in $(seq 1000); do cp usr/bin/true srv/many/$n; done
    echo 'for program in /srv/many/*; do $program; done' >srv/distinct
    echo 'for program in /srv/many/*; do /usr/bin/true; done' >srv/same
    for n in $(seq 200); do printf '#include <stdio.h>\\nint f(void) { return puts(\"\"); }\\n' >srv/build/$n.c; done
    echo 'all: $(patsubst %.c,%.o,$(wildcard *.c))' >srv/build/Makefile";

pub fn run(base: &Image, binary: &Path) -> Result<()> {
    println!(
        "\n| Warm work | Alone, s | Beside the service, s | More | The service's CPU, ms | Its memory, MB |\n|---|--:|--:|--:|--:|--:|"
    );
    let measure_all = |system: &Booted| {
        kit::run(Command::new("sh").args(["-ec", PREPARE]).current_dir(system.root))?;
        let per_exec =
            |alone: f64, beside: f64| format!("{:.0} µs each", (beside - alone) / EXECS * 1e6);
        measure(system, binary, "1,000 execs of one program", "sh /srv/same", per_exec)?;
        measure(system, binary, "1,000 execs of as many programs", "sh /srv/distinct", per_exec)?;
        let share = |alone: f64, beside: f64| format!("{:.1}%", (beside / alone - 1.0) * 100.0);
        measure(system, binary, "A parallel build of 200 files", "make -sBj2 -C /srv/build", share)
    };
    boot(base, DiskModel::None, SystemLayout::Plain, measure_all).map(drop)
}

fn measure(
    system: &Booted,
    binary: &Path,
    title: &str,
    work: &str,
    more: impl Fn(f64, f64) -> String,
) -> Result<()> {
    let time = || seconds(&mut system.chroot(work));
    time()?;
    let mut columns: [Vec<f64>; 4] = Default::default();
    for _ in 0..ROUNDS {
        columns[0].push(time()?);
        system.with_service(&system.bootprefetch(binary, "apps"), SERVICE_START / 5, |pid| {
            let number = |file, key: &str| {
                let table = fs::read_to_string(format!("/proc/{pid}/{file}"))?;
                let rest = table.split_once(key).context("no such field")?.1;
                anyhow::Ok(rest.split_whitespace().next().unwrap_or_default().parse::<f64>()?)
            };
            let before_ns = number("schedstat", "")?;
            columns[1].push(time()?);
            columns[2].push((number("schedstat", "")? - before_ns) / 1e6);
            columns[3].push(number("status", "VmRSS:")? * 1.024e-3);
            Ok(())
        })?;
    }
    let [alone, beside, cpu_ms, megabytes] =
        columns.map(|mut column| median(&mut column).unwrap_or_default());
    println!(
        "| {title} | {alone:.3} | {beside:.3} | {} | {cpu_ms:.1} | {megabytes:.1} |",
        more(alone, beside)
    );
    Ok(())
}
