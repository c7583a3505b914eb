use super::{Global, print, require_root};
use crate::apps;
use crate::image::Access;
use crate::report::apps::AppsReport;
use crate::report::write_json;
use anyhow::Result;
use engine::settings::Settings;
use engine::workload::Workload;
use linux::files::root::Root;
use model::plan::path::printable;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct AppsArgs {
    /// Without one, this is the service
    #[command(subcommand)]
    command: Option<AppsCommand>,
}

#[derive(clap::Subcommand)]
enum AppsCommand {
    /// List the applications that have a plan, and their gain
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove what has been learned of some applications, or of all
    Forget {
        /// A name from `apps list`, a file name or a path
        #[arg(required_unless_present = "all", value_name = "APP")]
        apps: Vec<String>,
        /// Every application, and the order of their launches
        #[arg(long, conflicts_with = "apps")]
        all: bool,
    },
}

impl AppsArgs {
    pub(super) fn access(&self) -> Option<Access> {
        let is_listing = matches!(self.command.as_ref()?, AppsCommand::List { .. });
        Some(if is_listing { Access::Read } else { Access::Write })
    }
}

pub(crate) fn run(global: &Global, args: &AppsArgs) -> Result<ExitCode> {
    match &args.command {
        None => serve(global),
        Some(AppsCommand::List { json }) => list(global, *json),
        Some(AppsCommand::Forget { apps, .. }) => forget(global, apps),
    }
}

fn serve(global: &Global) -> Result<ExitCode> {
    require_root("to see launches")?;
    let setup = global.setup_with(Workload::Boot, |root| {
        let (settings, fault) = Settings::load_what_is_valid(root);
        Settings::warn_of(fault);
        Ok(settings)
    })?;
    apps::serve(setup)?;
    Ok(ExitCode::SUCCESS)
}

fn list(global: &Global, json: bool) -> Result<ExitCode> {
    let root = Root::open(&global.root)?;
    let report = AppsReport::of(&root, apps::load(&root)?);
    print(|output| {
        if json {
            write_json(output, &report)
        } else if report.apps.is_empty() {
            writeln!(
                output,
                "No application has a plan. One gains it by a slow launch, while \
                 bootprefetch-apps.service runs."
            )
        } else {
            writeln!(output, "{}", report.lines(usize::MAX).join("\n"))
        }
    })
}

/// With `--all`, `queries` is empty, which stands for every application.
fn forget(global: &Global, queries: &[String]) -> Result<ExitCode> {
    require_root("since only root may change the plans")?;
    let names = apps::forget(&Root::open(&global.root)?, queries)?;
    print(|output| {
        for name in &names {
            writeln!(output, "Forgot {}", printable(name.as_ref()))?;
        }
        Ok(())
    })
}
