//! The synthetic benchmarks. `scripts/bench limits` builds and runs them.

use bootprefetch_bench::limits::{self, Workload};
use clap::Parser;
use std::path::PathBuf;

#[derive(Parser)]
enum Command {
    /// What ten times the files and ranges cost
    Scaling,
    /// A plan larger than 256 MiB of memory, with 200,000 opens
    Memory,
    #[command(hide = true)]
    Work {
        root: PathBuf,
        #[command(flatten)]
        workload: Workload,
    },
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Scaling => slowdisk::private_mounts().and_then(|()| limits::scaling()),
        Command::Memory => slowdisk::private_mounts().and_then(|()| limits::little_memory()),
        Command::Work { root, workload } => workload.run(&root),
    }
}
