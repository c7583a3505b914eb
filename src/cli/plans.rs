use super::{Global, print, require_root};
use crate::history::History;
use crate::host::cgroup;
use crate::host::root::Root;
use crate::plan::Plan;
use crate::plan::path::{FilePath, printable};
use crate::plan::trace::Traces;
use crate::planner::capture::capture;
use crate::report::words::{count, size};
use crate::report::write_json;
use crate::store::{self, Writer};
use crate::workload::Workload;
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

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
    /// Remove named plans, with their traces and histories
    Delete {
        #[arg(required = true, value_name = "NAME", value_parser = Workload::named)]
        names: Vec<Workload>,
    },
}

pub(crate) fn run(global: &Global, args: &PlansArgs) -> Result<ExitCode> {
    require_root("since the plans name users' files")?;
    match &args.action {
        PlansAction::List { json } => return list(&Root::open(&global.root)?, *json),
        PlansAction::Delete { names } => delete(&Root::open(&global.root)?, names)?,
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

/// A wrong name among them deletes nothing.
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
        crate::calibrate::permit::remove_mark(root, workload);
    }
    Ok(())
}
