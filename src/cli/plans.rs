use super::{Global, print, require_root};
use crate::image::Access;
use crate::install::{self, AttachedService};
use crate::report::words::{count, size};
use crate::report::write_json;
use anyhow::{Context, Result, ensure};
use engine::planner::capture::capture;
use engine::store::{self, Writer};
use engine::workload::Workload;
use linux::files::root::Root;
use linux::kernel::cgroup;
use linux::process::systemd::Properties;
use model::history::History;
use model::plan::Plan;
use model::plan::path::{FilePath, printable};
use model::plan::trace::Traces;
use serde_json::json;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

#[derive(clap::Args)]
pub(crate) struct PlansArgs {
    #[command(subcommand)]
    action: PlansAction,
}

#[derive(clap::Subcommand)]
enum PlansAction {
    /// List the plans that have a name
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Save the pages that are in use now, for `replay --name` to load later
    #[command(group = clap::ArgGroup::new("what").required(true).multiple(true))]
    Capture {
        /// The name to keep the plan under
        #[arg(long, value_name = "NAME", value_parser = Workload::named)]
        name: Workload,
        /// The files that this running unit has open or mapped
        #[arg(long, value_name = "UNIT", group = "what")]
        unit: Option<String>,
        /// Files, and directories with all that is in them, as paths inside the system
        #[arg(value_name = "PATH", group = "what")]
        paths: Vec<PathBuf>,
    },
    /// Capture a service's pages before each stop, and load them before each start
    Attach {
        /// The service. Its plan has the same name, without .service
        #[arg(value_name = "UNIT")]
        unit: String,
        /// Its data, beside the files that it has open or mapped
        #[arg(value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Undo `attach`, and keep the plan
    Detach {
        #[arg(value_name = "UNIT")]
        unit: String,
    },
    /// Called by an attached service: replay, for half of its start timeout at most
    Preload {
        #[arg(value_name = "UNIT")]
        unit: String,
    },
    /// Remove named plans, with their traces and histories
    Delete {
        #[arg(required = true, value_name = "NAME", value_parser = Workload::named)]
        names: Vec<Workload>,
    },
}

impl PlansArgs {
    pub(super) fn access(&self) -> Access {
        match self.action {
            PlansAction::List { .. } | PlansAction::Preload { .. } => Access::Read,
            _ => Access::Write,
        }
    }
}

pub(crate) fn run(global: &Global, args: &PlansArgs) -> Result<ExitCode> {
    require_root("since the plans name users' files")?;
    match &args.action {
        PlansAction::List { json } => return list(&Root::open(&global.root)?, *json),
        PlansAction::Delete { names } => delete(&Root::open(&global.root)?, names)?,
        PlansAction::Attach { unit, paths } => install::attach(&global.root, unit, paths)?,
        PlansAction::Detach { unit } => install::detach(&global.root, unit)?,
        PlansAction::Preload { unit } => preload(global, &AttachedService::named(unit)?)?,
        PlansAction::Capture { name, unit, paths } => {
            let setup = global.setup(name.clone())?;
            let paths = paths.iter().map(inside).collect::<Result<Vec<_>>>()?;
            let pids =
                unit.as_ref().map(|unit| cgroup::processes_of_unit(&setup.host.kernel, unit));
            let plan = capture(&setup, &paths, &pids.transpose()?.unwrap_or_default())?;
            log::info!(
                "the plan has {} of {}",
                size(plan.bytes()),
                count(plan.files_with_pages(), "file")
            );
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// systemd fails a service whose `ExecStartPre=` overruns the timeout, even with the `-` prefix.
fn preload(global: &Global, service: &AttachedService) -> Result<()> {
    const CHECK_PERIOD: Duration = Duration::from_millis(10);
    const TIMEOUT: &str = "TimeoutStartUSec";
    let (began, name) = (Instant::now(), service.plan_name());
    if !Root::open(&global.root)?.exists(Workload::named(name)?.plan()) {
        return Ok(());
    }
    let timeout = Properties::of(Some(&service.unit()), TIMEOUT)?.duration(TIMEOUT);
    let mut replay = Command::new("/proc/self/exe");
    replay.arg0("bootprefetch").args(["replay", &format!("--name={name}"), "--root"]);
    let mut replay = replay.arg(&global.root).spawn().context("cannot start the replay")?;
    while replay.try_wait()?.is_none() {
        if timeout.is_some_and(|timeout| began.elapsed() >= timeout / 2) {
            log::warn!("not all is loaded, because half of the service's start timeout has passed");
            return Ok(replay.kill()?);
        }
        std::thread::sleep(CHECK_PERIOD);
    }
    Ok(())
}

fn inside(path: &PathBuf) -> Result<FilePath> {
    let absolute = std::path::absolute(path)?;
    FilePath::root().join(absolute.as_os_str().as_bytes()).context("a path is too long")
}

fn list(root: &Root, as_json: bool) -> Result<ExitCode> {
    let mut plans = Vec::new();
    for name in store::named_plans(root) {
        match store::load::<Plan>(root, &Workload::Command(name.clone()).plan()) {
            Ok(plan) => {
                plans.extend(plan.map(|plan| (name, plan.bytes(), plan.files_with_pages())))
            }
            Err(error) => log::warn!("{error:#}"),
        }
    }
    print(|output| {
        if as_json {
            let plans = plans
                .iter()
                .map(|(name, bytes, files)| json!({"name": name, "bytes": bytes, "files": files}));
            return write_json(output, &json!({"plans": plans.collect::<Vec<_>>()}));
        }
        plans.iter().try_for_each(|(name, bytes, files)| {
            writeln!(
                output,
                "{:28} {} of {}",
                printable(name.as_bytes()),
                size(*bytes),
                count(*files, "file")
            )
        })
    })
}

/// Deletes the plans. If any of the names is wrong, none is deleted.
fn delete(root: &Root, workloads: &[Workload]) -> Result<()> {
    for workload in workloads {
        let path = workload.plan();
        ensure!(
            root.exists(&path),
            "there is no plan at {}: `bootprefetch plans list` names them",
            root.outside(&path).display()
        );
    }
    let writer = Writer::lock(root)?;
    for workload in workloads {
        writer.remove::<Traces>(&workload.traces())?;
        writer.remove::<History>(&workload.history())?;
        writer.remove::<Plan>(&workload.plan())?;
        engine::calibrate::permit::remove_mark(root, workload);
    }
    Ok(())
}
