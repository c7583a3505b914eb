use super::{Global, Name, print};
use crate::host::root::Root;
use crate::report::{self, Report, apps::Apps, page, text};
use crate::store::{self, Workload, atomic};
use anyhow::{Context, Result};
use std::io::{self, ErrorKind, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write one self-contained web page, instead of the text
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    name: Name,
}

pub fn run(global: &Global, args: &Args) -> Result<ExitCode> {
    let root = Root::open(&global.root)?;
    let workload = args.name.workload(&root)?;
    let history = report::load_history(&root, &workload, &global.runtime_dir)?;
    let mut report = Report::of(&history, &workload);
    if workload == Workload::Boot {
        let catalogue = crate::apps::load(&root).inspect_err(|error| log::warn!("{error:#}"));
        report.apps = Apps::of(&root, catalogue.unwrap_or_default());
    }
    if let Some(file) = &args.html {
        let plan = store::load_plan(&root, &workload)
            .inspect_err(|error| log::warn!("{error:#}; the page has no map"));
        let plan = plan.ok().flatten().map(|(plan, _)| plan).unwrap_or_default();
        match atomic::replace_path(file, page::render(&report, &history, &plan)?.as_bytes()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
            written => written.with_context(|| format!("cannot write {}", file.display()))?,
        }
    }
    print(|output| match args {
        Args { json: true, .. } => report::write_json(output, &report),
        Args { html: Some(_), .. } => Ok(()),
        _ => text::write(output, &report, wants_colour()),
    })
}

fn wants_colour() -> bool {
    io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}
