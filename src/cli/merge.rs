use super::{Global, WorkloadArgs, plan_file, require_root};
use crate::plan::fleet::merge_fleet;
use crate::report::words::{count, size};
use crate::session::publish::merge_stored;
use anyhow::{Context, Result, ensure};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Of all the plans together, since they are all in memory.
const MAX_ENTRIES: usize = 1_000_000;

#[derive(clap::Args)]
pub(crate) struct MergeArgs {
    /// Exported plans to merge, in place of this system's traces
    #[arg(value_name = "FILE", requires = "output", conflicts_with_all = ["name", "app"])]
    files: Vec<PathBuf>,
    /// Where to write the plan of those; - is standard output
    #[arg(long, value_name = "FILE", requires = "files")]
    output: Option<PathBuf>,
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
    let setup = args.workload.setup(global)?;
    if setup.settings.frozen {
        log::info!("the plan is frozen, so nothing is merged");
    } else if merge_stored(&setup)?.is_none() {
        let traces = setup.host.root.outside(&setup.workload.traces());
        log::info!("there are no traces at {}, so nothing is merged", traces.display());
    }
    Ok(ExitCode::SUCCESS)
}

fn merge_files(files: &[PathBuf], share: u8, output: &Path) -> Result<ExitCode> {
    let (mut plans, mut entries) = (Vec::new(), 0);
    for file in files {
        let plan = plan_file::read(file)?;
        entries += plan.files.iter().map(|file| 1 + file.spans.len()).sum::<usize>();
        ensure!(
            entries <= MAX_ENTRIES,
            "with {}, the plans are past the limit of {MAX_ENTRIES} files and ranges: \
             merge them in groups, and then the results",
            file.display()
        );
        plans.push(plan);
    }
    let quorum = (plans.len() * usize::from(share)).div_ceil(100);
    let fleet =
        merge_fleet(&plans, quorum).context("those plans have too many different phases")?;
    ensure!(fleet.files_with_pages() > 0, "no page is in {quorum} of those plans");
    fleet.check().map_err(anyhow::Error::msg).context("the merged plan is not valid")?;
    plan_file::write(output, &fleet)?;
    log::info!("kept {} of {}", size(fleet.bytes()), count(fleet.files_with_pages(), "file"));
    Ok(ExitCode::SUCCESS)
}
