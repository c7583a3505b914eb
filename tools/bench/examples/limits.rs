//! The synthetic benchmarks. `scripts/bench limits` builds and runs them.

use bootprefetch_bench::limits::{self, ScatteredFiles};
use clap::Parser;
use std::path::PathBuf;

#[derive(Parser)]
enum LimitsCommand {
    /// What ten times the files and ranges cost
    Scaling,
    /// A plan larger than 256 MiB of memory, with 200,000 opens
    Memory,
    #[command(hide = true)]
    Work {
        root: PathBuf,
        #[command(flatten)]
        workload: ScatteredFiles,
    },
}

fn main() -> anyhow::Result<()> {
    match LimitsCommand::parse() {
        LimitsCommand::Scaling => slowdisk::private_mounts().and_then(|()| limits::scaling()),
        LimitsCommand::Memory => slowdisk::private_mounts().and_then(|()| limits::little_memory()),
        LimitsCommand::Work { root, workload } => workload.run(&root),
    }
}
