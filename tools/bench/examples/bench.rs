//! The benchmark's program. `scripts/bench` builds and runs it.

use clap::Parser;
use std::process::ExitCode;

fn main() -> ExitCode {
    let Err(error) = bootprefetch_bench::run(&bootprefetch_bench::BenchArgs::parse()) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}
