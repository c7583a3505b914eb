use super::{Global, WorkloadArgs, require_root};
use crate::install::obstacle_to_boot;
use crate::report::words::{count, size, skip_reason};
use anyhow::Result;
use engine::replay::load_now;
use engine::workload::Priority;
use model::units::Bytes;
use std::process::ExitCode;

const MAX_SKIPS_NAMED: usize = 10;

#[derive(clap::Args)]
pub(crate) struct ReplayArgs {
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &ReplayArgs) -> Result<ExitCode> {
    require_root("since the kernel tells nobody else what is in memory")?;
    let setup = args.workload.setup(global)?;
    // Where nothing can be learned, a missing plan is not the cause to name.
    let plan = args
        .workload
        .plan(&setup.host.root)
        .map_err(|error| obstacle_to_boot(&global.root).map_or(error, anyhow::Error::msg))?;
    let stats = load_now(&setup.host, &setup.settings, plan, Priority::Normal)?;
    let skipped = stats.skipped();
    for (path, skip) in skipped.iter().take(MAX_SKIPS_NAMED) {
        log::info!("skipped {path}: {}", skip_reason(*skip));
    }
    let loaded: Vec<Bytes> = stats.listed().map(|(_, file)| file.loaded().bytes()).collect();
    let files = count(loaded.iter().filter(|&&bytes| bytes > Bytes::ZERO).count(), "file");
    log::info!(
        "loaded {} of {files}, and skipped {}",
        size(loaded.into_iter().sum()),
        skipped.len()
    );
    Ok(ExitCode::SUCCESS)
}
