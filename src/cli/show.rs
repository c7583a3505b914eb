use super::{Global, WorkloadArgs, plan_file, print};
use crate::report::listing::{Listing, Query};
use crate::report::write_json;
use anyhow::{Result, ensure};
use linux::files::root::Root;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct ShowArgs {
    /// An exported plan, in place of this system's; - is standard input
    #[arg(conflicts_with_all = ["name", "app"])]
    file: Option<PathBuf>,
    /// Print the files as `mksquashfs -sort` takes them
    #[arg(long, conflicts_with = "json")]
    mksquashfs: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    query: Query,
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &ShowArgs) -> Result<ExitCode> {
    let plan = match &args.file {
        Some(file) => plan_file::read(file)?,
        None => args.workload.plan(&Root::open(&global.root)?)?,
    };
    if let Some(phase) = &args.query.phase {
        let known = plan.phases.join(", ");
        ensure!(plan.phases.contains(phase), "the plan has no phase {phase:?}, only: {known}");
    }
    let listing = Listing::of(&plan, &args.query);
    print(|output| {
        if args.json {
            write_json(output, &listing)
        } else if args.mksquashfs {
            listing.write_sort_file(output)
        } else {
            listing.write_text(output)
        }
    })
}
