//! The benchmark of launch prefetch. `scripts/bench launches` builds and runs it.

use bootprefetch_bench::launches;
use clap::Parser;

fn main() -> anyhow::Result<()> {
    launches::run(&launches::LaunchesArgs::parse())
}
