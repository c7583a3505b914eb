use super::{Global, need_root, print};
use crate::apps;
use crate::host::root::Root;
use crate::plan::path::printable;
use crate::report::{apps::Apps, write_json};
use crate::settings::Settings;
use crate::store::Workload;
use anyhow::Result;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    /// Without one, this is the service
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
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

pub fn run(global: &Global, args: &Args) -> Result<ExitCode> {
    match &args.action {
        None => {
            need_root("to see launches")?;
            let setup = global.setup_with(Workload::Boot, |root| {
                let (settings, fault) = Settings::load_what_is_valid(root);
                Settings::warn_of(fault);
                Ok(settings)
            })?;
            apps::serve(setup).map(|()| ExitCode::SUCCESS)
        }
        Some(Action::List { json }) => {
            let root = Root::open(&global.root)?;
            let list = Apps::of(&root, apps::load(&root)?);
            print(|output| match json {
                true => write_json(output, &list),
                false if list.apps.is_empty() => writeln!(
                    output,
                    "No application has a plan. One gains it by a slow launch, while \
                     bootprefetch-apps.service runs."
                ),
                false => writeln!(output, "{}", list.lines(usize::MAX).join("\n")),
            })
        }
        Some(Action::Forget { apps, .. }) => {
            need_root("since only root may change the plans")?;
            let names = apps::forget(&Root::open(&global.root)?, apps)?;
            print(|output| {
                names
                    .iter()
                    .try_for_each(|name| writeln!(output, "Forgot {}", printable(name.as_ref())))
            })
        }
    }
}
