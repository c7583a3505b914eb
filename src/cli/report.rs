use super::{Global, WorkloadArgs, print};
use crate::apps;
use crate::apps::catalogue::Catalogue;
use crate::install::obstacle_to_boot;
use crate::reorder::advice;
use crate::report::apps::AppsReport;
use crate::report::{self, Report, page, text};
use anyhow::{Context, Result};
use engine::boot::client;
use engine::calibrate::permit;
use engine::metrics;
use engine::store::{self, STATE, atomic};
use engine::workload::Workload;
use linux::Host;
use linux::files::root::Root;
use linux::mounts::volume::Volumes;
use model::plan::Plan;
use model::plan::path::{FilePath, printable};
use model::units::Bytes;
use rustix::fs::StatVfsMountFlags;
use std::io::{self, ErrorKind, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct ReportArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write one self-contained web page, instead of the text
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Print the figures for node_exporter instead, or write them to FILE. They name no file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["json", "html"])]
    prometheus: Option<Option<PathBuf>>,
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(global: &Global, args: &ReportArgs) -> Result<ExitCode> {
    let root = Root::open(&global.root)?;
    let workload = args.workload.workload(&root)?;
    let (history, is_stored) = report::load_history(&root, &workload, &global.runtime_dir)?;
    if let Some(file) = &args.prometheus {
        return write_metrics(file.as_deref(), &metrics::prometheus(&history, &workload));
    }
    let is_boot = workload.policy().is_boot;
    let recording = is_boot.then(|| client::recording_of(&root, &global.runtime_dir)).flatten();
    let keeps_state = is_stored && keeps_state(&global.root);
    let may_be_slow = keeps_state && (recording.is_some() || !permit::is_marked(&root, &workload));
    let mut report = Report::of(&history, &workload, may_be_slow);
    if is_boot {
        report.apps = AppsReport::of(&root, load_catalogue(&root));
    }
    if let Some(progress) = recording {
        report.add_recording(progress);
    }
    let plan = load_plan(&root, &workload, args.html.is_some());
    report.add_layout_advice(advice::gain(&global.root, &plan).filter(|_| keeps_state));
    report.add_damage(&root);
    if let Some(obstacle) = obstacle_to_boot(&global.root).filter(|_| is_boot) {
        report.add_obstacle(obstacle);
    }
    if let Some(path) = &args.html {
        let html = page::render(&report, &history, &plan, &host_name(&root))?;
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

/// False if the state is read-only, or is written to memory, as under a kiosk's overlay.
fn keeps_state(root_dir: &Path) -> bool {
    let Ok(host) = Host::open(root_dir) else { return true };
    let flags = host.root.open_file(STATE).and_then(|dir| Ok(rustix::fs::fstatvfs(dir)?.f_flag));
    let is_volatile = |(volumes, state): (Volumes, FilePath)| {
        let upper = volumes.holding(&state).and_then(|volume| volume.layers.first());
        volumes.is_in_memory(upper.unwrap_or(&state))
    };
    !flags.is_ok_and(|flags| flags.contains(StatVfsMountFlags::RDONLY))
        && !Volumes::scan(&host).ok().zip(FilePath::new(STATE.as_bytes())).is_some_and(is_volatile)
}

fn write_metrics(file: Option<&Path>, text: &str) -> Result<ExitCode> {
    let Some(file) = file.filter(|file| *file != Path::new("-")) else {
        return print(|output| output.write_all(text.as_bytes()));
    };
    let written = atomic::replace_path_as(file, text.as_bytes(), Some(metrics::FILE_MODE));
    written.with_context(|| format!("cannot write {}", file.display()))?;
    Ok(ExitCode::SUCCESS)
}

fn host_name(root: &Root) -> String {
    if root.is_own() {
        return printable(rustix::system::uname().nodename().to_bytes());
    }
    let stored = root.read("/etc/hostname", Bytes::kib(4)).unwrap_or_default().unwrap_or_default();
    let mut lines = stored.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let name = lines.find(|line| !line.is_empty() && !line.starts_with(b"#"));
    printable(name.unwrap_or(b"An unnamed system"))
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
fn load_plan(root: &Root, workload: &Workload, is_for_page: bool) -> Plan {
    match store::load_plan(root, workload) {
        Ok(Some((plan, _))) => plan,
        Err(error) if is_for_page => {
            log::warn!("{error:#}; the page has no map");
            Plan::default()
        }
        Ok(None) | Err(_) => Plan::default(),
    }
}

fn wants_colour() -> bool {
    io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}
