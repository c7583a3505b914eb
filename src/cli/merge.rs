use super::{Global, WorkloadArgs, require_root};
use crate::session::publish::merge_stored;
use anyhow::Result;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct MergeArgs {
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &MergeArgs) -> Result<ExitCode> {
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
