use super::{Global, WorkloadArgs, print};
use crate::apps;
use crate::apps::catalogue::Catalogue;
use crate::report::apps::AppsReport;
use crate::report::{self, Report, page, text};
use anyhow::{Context, Result};
use engine::boot::client;
use engine::calibrate::permit;
use engine::store::{self, atomic};
use engine::workload::Workload;
use linux::files::root::Root;
use model::plan::Plan;
use std::io::{self, ErrorKind, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct ReportArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write one self-contained web page, instead of the text
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &ReportArgs) -> Result<ExitCode> {
    let root = Root::open(&global.root)?;
    let workload = args.workload.workload(&root)?;
    let (history, is_stored) = report::load_history(&root, &workload, &global.runtime_dir)?;
    let is_boot = workload.policy().is_boot;
    let recording = is_boot.then(|| client::recording_of(&root, &global.runtime_dir)).flatten();
    let may_be_slow = is_stored && (recording.is_some() || !permit::is_marked(&root, &workload));
    let mut report = Report::of(&history, &workload, may_be_slow);
    if is_boot {
        report.apps = AppsReport::of(&root, load_catalogue(&root));
    }
    if let Some(progress) = recording {
        report.add_recording(progress);
    }
    report.add_damage(&root);
    if let Some(path) = &args.html {
        let html = page::render(&report, &history, &load_plan_for_map(&root, &workload))?;
        match atomic::replace_path(path, html.as_bytes()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
            written => written.with_context(|| format!("cannot write {}", path.display()))?,
        }
    }
    if args.json {
        print(|output| report::write_json(output, &report))
    } else if args.html.is_none() {
        print(|output| text::write(output, &report, wants_colour()))
    } else {
        Ok(ExitCode::SUCCESS)
    }
}

/// A catalogue that cannot be read counts as empty, so that the boot is still reported.
fn load_catalogue(root: &Root) -> Catalogue {
    match apps::load(root) {
        Ok(catalogue) => catalogue,
        Err(error) => {
            log::warn!("{error:#}");
            Catalogue::default()
        }
    }
}

/// A plan that is missing or cannot be read counts as empty.
fn load_plan_for_map(root: &Root, workload: &Workload) -> Plan {
    match store::load_plan(root, workload) {
        Ok(Some((plan, _))) => plan,
        Ok(None) => Plan::default(),
        Err(error) => {
            log::warn!("{error:#}; the page has no map");
            Plan::default()
        }
    }
}

fn wants_colour() -> bool {
    io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}
