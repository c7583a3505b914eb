//! The synthetic benchmarks. `scripts/bench limits` builds and runs them.

use bootprefetch_bench::limits::{self, ScatteredFiles};
use bootprefetch_bench::restart;
use clap::Parser;
use std::path::PathBuf;

#[derive(Parser)]
enum LimitsCommand {
    /// What ten times the files and ranges cost
    Scaling,
    /// A plan larger than 256 MiB of memory, with 200,000 opens
    Memory,
    /// PostgreSQL's first queries after a restart on a cold volume
    Restart {
        #[arg(long, default_value = "cloud")]
        model: slowdisk::DiskModel,
    },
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
        LimitsCommand::Restart { model } => {
            slowdisk::private_mounts().and_then(|()| restart::run(model))
        }
        LimitsCommand::Work { root, workload } => workload.run(&root),
    }
}
