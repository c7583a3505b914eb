use super::{Global, WorkloadArgs, plan_file, require_root};
use crate::report::words::{count, size};
use anyhow::Result;
use engine::planner::import::import;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct ImportArgs {
    /// A plan that `export` wrote; - is standard input
    file: PathBuf,
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &ImportArgs) -> Result<ExitCode> {
    require_root("since only root may change the plan")?;
    let exported = plan_file::read(&args.file)?;
    let offered = exported.files_with_pages();
    let imported = import(&args.workload.setup(global)?, exported)?;
    log::info!(
        "imported {} of {}",
        size(imported.bytes()),
        count(imported.files_with_pages(), "file")
    );
    let absent = offered.saturating_sub(imported.files_with_pages());
    if absent > 0 {
        log::info!("left out {} that this system lacks or excludes", count(absent, "file"));
    }
    Ok(ExitCode::SUCCESS)
}
