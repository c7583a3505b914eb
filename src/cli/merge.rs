use super::{Global, Name, need_root};
use crate::session::publish::merge_stored;
use anyhow::Result;
use std::process::ExitCode;

pub fn run(global: &Global, name: &Name) -> Result<ExitCode> {
    need_root("since only root may change the plan")?;
    let setup = name.setup(global)?;
    if setup.settings.frozen {
        log::info!("the plan is frozen, so nothing is merged");
    } else if merge_stored(&setup)?.is_none() {
        let traces = setup.host.root.outside(&setup.workload.traces());
        log::info!("there are no traces at {}, so nothing is merged", traces.display());
    }
    Ok(ExitCode::SUCCESS)
}
