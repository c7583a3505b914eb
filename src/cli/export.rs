use super::{Global, WorkloadArgs, plan_file};
use crate::report::words::{count, size};
use anyhow::Result;
use engine::planner::privacy::remove_private_names;
use linux::Host;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct ExportArgs {
    /// Where to write the plan; - is standard output
    file: PathBuf,
    /// Keep users' files and home directories, whose names are otherwise left out
    #[arg(long)]
    with_home: bool,
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &ExportArgs) -> Result<ExitCode> {
    let host = Host::open(&global.root)?;
    let mut plan = args.workload.plan(&host.root)?.portable();
    let mut left_out = 0;
    if !args.with_home {
        left_out =
            remove_private_names(&mut plan, &host, &args.workload.workload(&host.root)?)?.len();
    }
    plan_file::write(&args.file, &plan)?;
    log::info!("exported {} of {}", size(plan.bytes()), count(plan.files_with_pages(), "file"));
    if left_out > 0 {
        log::info!("left out {} of users' files; --with-home keeps them", count(left_out, "name"));
    }
    Ok(ExitCode::SUCCESS)
}
