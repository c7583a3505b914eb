use super::{Global, WorkloadArgs, print};
use crate::host::root::Root;
use crate::report::listing::{Listing, Query};
use crate::report::write_json;
use anyhow::{Result, ensure};
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct ShowArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    query: Query,
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &ShowArgs) -> Result<ExitCode> {
    let plan = args.workload.plan(&Root::open(&global.root)?)?;
    if let Some(phase) = &args.query.phase {
        let known = plan.phases.join(", ");
        ensure!(plan.phases.contains(phase), "the plan has no phase {phase:?}, only: {known}");
    }
    let listing = Listing::of(&plan, &args.query);
    print(
        |output| {
            if args.json { write_json(output, &listing) } else { listing.write_text(output) }
        },
    )
}
