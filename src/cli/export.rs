use super::{Global, WorkloadArgs, plan_file};
use crate::host::root::Root;
use crate::report::words::{count, size};
use crate::session::transfer::strip_homes;
use anyhow::Result;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct ExportArgs {
    /// Where to write the plan; - is standard output
    file: PathBuf,
    /// Keep the files in users' home directories, whose names are otherwise left out
    #[arg(long)]
    with_home: bool,
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &ExportArgs) -> Result<ExitCode> {
    let root = Root::open(&global.root)?;
    let mut plan = args.workload.plan(&root)?.portable();
    let left_out = if args.with_home { 0 } else { strip_homes(&mut plan, &root)? };
    plan_file::write(&args.file, &plan)?;
    log::info!("exported {} of {}", size(plan.bytes()), count(plan.files_with_pages(), "file"));
    if left_out > 0 {
        log::info!(
            "left out {} in home directories; --with-home keeps them",
            count(left_out, "name")
        );
    }
    Ok(ExitCode::SUCCESS)
}
