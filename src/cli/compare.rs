use super::{Global, WorkloadArgs, print, require_root};
use crate::report::words::count;
use anyhow::Result;
use engine::calibrate::decide::explain;
use engine::calibrate::request_control_boots;
use engine::workload::Workload;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct CompareArgs {
    /// How many boots replay nothing, in turn with boots that do
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=5))]
    boots: u8,
    /// Cancel the boots without prefetch that are still to come
    #[arg(long, conflicts_with = "boots")]
    cancel: bool,
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &CompareArgs) -> Result<ExitCode> {
    require_root("since only root may change the plan")?;
    let setup = args.workload.setup(global)?;
    let next = request_control_boots(
        &setup.host.root,
        &setup.workload,
        if args.cancel { 0 } else { args.boots },
    )?;
    let noun = if setup.workload == Workload::Boot { "boot" } else { "run" };
    print(|output| {
        if args.cancel {
            writeln!(output, "No comparison is under way now.")?;
        } else {
            let controls = count(args.boots.into(), noun);
            let total = 2 * args.boots;
            writeln!(output, "{controls} of the next {total} will go without prefetch.")?;
            writeln!(output, "After those, `bootprefetch report` gives the gain.")?;
        }
        writeln!(output, "The next {noun} {}.", explain(next))
    })
}
