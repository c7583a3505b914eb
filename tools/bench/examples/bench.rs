//! The benchmark's program. `scripts/bench` builds and runs it.

use clap::Parser;

fn main() -> anyhow::Result<()> {
    bootprefetch_bench::run(&bootprefetch_bench::Args::parse())
}
