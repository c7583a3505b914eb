use super::{Global, WorkloadArgs, plan_file, require_root};
use crate::report::words::{count, size};
use anyhow::{Context, Result, ensure};
use engine::boot::commands;
use model::plan::fleet::merge_fleet;
use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct MergeArgs {
    /// Exported plans to merge, in place of this system's traces
    #[arg(value_name = "FILE", requires = "output", conflicts_with_all = ["name", "app"])]
    files: Vec<PathBuf>,
    /// Where to write the plan of those; - is standard output
    #[arg(long, value_name = "FILE", requires = "files")]
    pub(super) output: Option<PathBuf>,
    /// Keep what at least this percentage of them has
    #[arg(long, value_name = "PERCENT", default_value_t = 50, requires = "files")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=100))]
    share: u8,
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &MergeArgs) -> Result<ExitCode> {
    if let Some(output) = &args.output {
        return merge_files(&args.files, args.share, output);
    }
    require_root("since only root may change the plan")?;
    commands::merge(&args.workload.setup(global)?)?;
    Ok(ExitCode::SUCCESS)
}

fn merge_files(files: &[PathBuf], share: u8, output: &Path) -> Result<ExitCode> {
    let quorum = (files.len() * usize::from(share)).div_ceil(100);
    // The plans may be read twice, which standard input cannot be.
    let piped = files.iter().find(|file| plan_file::is_stream(file));
    let piped = piped.map(|file| plan_file::read(file)).transpose()?;
    let fleet = merge_fleet(files.len(), quorum, |index| match &piped {
        Some(plan) if plan_file::is_stream(&files[index]) => Ok(Cow::Borrowed(plan)),
        _ => plan_file::read(&files[index]).map(Cow::Owned),
    })?;
    ensure!(fleet.files_with_pages() > 0, "no page is in {quorum} of those plans");
    fleet.check().map_err(anyhow::Error::msg).context("the merged plan is not valid")?;
    plan_file::write(output, &fleet)?;
    log::info!("kept {} of {}", size(fleet.bytes()), count(fleet.files_with_pages(), "file"));
    Ok(ExitCode::SUCCESS)
}
