use super::{Global, Name, print};
use crate::host::root::Root;
use crate::report::{self, Report};
use anyhow::Result;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    name: Name,
}

pub fn run(global: &Global, args: &Args) -> Result<ExitCode> {
    let history = report::load_history(
        &Root::open(&global.root)?,
        &args.name.subject(),
        &global.runtime_dir,
    )?;
    let report = Report::of(&history);
    print(
        |output| {
            if args.json { report::write_json(output, &report) } else { report.write_text(output) }
        },
    )
}
