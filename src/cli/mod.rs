//! Arguments and exit codes. Each command has a file of its own.

mod apps;
mod compare;
mod doctor;
mod export;
mod finish;
mod import;
mod install;
mod log;
mod merge;
mod phase;
mod reorder;
mod replay;
mod report;
mod run;
mod show;
mod simulate;
mod start;
mod uninstall;

use crate::host::Host;
use crate::host::root::Root;
use crate::logging;
use crate::plan::Plan;
use crate::session::Setup;
use crate::settings::Settings;
use crate::store::{self, Workload};
use ::log::LevelFilter;
use anyhow::{Context, Result};
use clap::{Args, Parser, Subcommand};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

/// Makes Linux boot from a slow disk almost as fast as from a warm cache.
#[derive(Parser)]
#[command(name = "bootprefetch", version)]
pub struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Put bootprefetch into the boot, and rebuild the initramfs
    Install(install::Args),
    /// Take bootprefetch out of the boot, and remove what it has learned
    Uninstall(uninstall::Args),
    /// Check the kernel, the installation, the settings and the plan
    Doctor(doctor::Args),
    /// Say how much faster this machine boots, and how the last boot went
    Report(report::Args),
    /// Arrange boots without prefetch, to measure the gain against
    Compare(compare::Args),
    /// List the plan
    Show(show::Args),
    /// Prefetch for one command, and learn from it
    Run(run::Args),
    /// Prefetch the launches of applications, as a service
    Apps(apps::Args),
    /// Lay the plans' pages side by side on an ext4 disk
    Reorder(reorder::Args),
    /// Log every access to the page cache, as CSV
    Log(log::Args),
    /// Replay a log with other memory, readahead or disks
    Simulate(simulate::Args),
    /// Load the plan, as far as the `memory` setting allows, and record nothing
    Replay(Name),
    /// Write the plan to a file, for another machine or an image
    Export(export::Args),
    /// Replace what has been learned by an exported plan
    Import(import::Args),
    /// Begin a boot: replay, and record in the background
    Start(start::Args),
    /// Take the recording over from the initramfs, or begin it if there was none
    Resume,
    /// End the boot's current phase and begin another
    Phase(phase::Args),
    /// End the recording, save it and merge
    Finish(finish::Args),
    /// Write the next plan from the last three traces of each phase
    Merge(Name),
}

#[derive(Args)]
pub struct Global {
    /// The system whose files, settings and state to work on
    #[arg(long, global = true, value_name = "DIR", default_value = "/")]
    pub root: PathBuf,
    /// Where the control socket lies; instances with different directories are independent
    #[arg(long, global = true, value_name = "DIR", default_value = "/run/bootprefetch")]
    pub runtime_dir: PathBuf,
}

#[derive(Args, Default)]
struct Name {
    /// Work on what `run` has learned under this name, not on the boot
    #[arg(long, value_name = "NAME", value_parser = Workload::named)]
    name: Option<Workload>,
    /// Work on what has been learned of this application's launches
    #[arg(long, value_name = "APP", conflicts_with = "name")]
    app: Option<String>,
}

pub fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    // `run` shares its streams with the command, so it speaks only of trouble.
    logging::init(if matches!(command, Command::Run(_)) {
        LevelFilter::Warn
    } else {
        LevelFilter::Info
    });
    let outcome = match &command {
        Command::Install(args) => install::run(&global, args),
        Command::Uninstall(args) => uninstall::run(&global, args),
        Command::Doctor(args) => doctor::run(&global, args),
        Command::Report(args) => report::run(&global, args),
        Command::Compare(args) => compare::run(&global, args),
        Command::Show(args) => show::run(&global, args),
        Command::Run(args) => Ok(run::run(&global, args)),
        Command::Apps(args) => apps::run(&global, args),
        Command::Reorder(args) => reorder::run(&global, args),
        Command::Log(args) => log::run(&global, args),
        Command::Simulate(args) => simulate::run(&global, args),
        Command::Replay(name) => replay::run(&global, name),
        Command::Export(args) => export::run(&global, args),
        Command::Import(args) => import::run(&global, args),
        Command::Start(args) => Ok(start::run(&global, args)),
        Command::Resume => Ok(start::resume(&global)),
        Command::Phase(args) => Ok(phase::run(&global, args)),
        Command::Finish(args) => Ok(finish::run(&global, args)),
        Command::Merge(name) => merge::run(&global, name),
    };
    outcome.unwrap_or_else(|error| {
        writeln!(io::stderr(), "bootprefetch: {error:#}").ok();
        ExitCode::FAILURE
    })
}

impl Global {
    /// For a command run by hand, to which a faulty setting is an error.
    fn setup(&self, workload: Workload) -> Result<Setup> {
        self.setup_with(workload, Settings::load)
    }

    fn setup_with(&self, workload: Workload, load: fn(&Root) -> Result<Settings>) -> Result<Setup> {
        let host = Arc::new(Host::open(&self.root)?);
        let settings = Arc::new(load(&host.root)?);
        Ok(Setup { host, settings, workload, runtime_dir: self.runtime_dir.clone() })
    }
}

impl Name {
    fn workload(&self, root: &Root) -> Result<Workload> {
        let Some(word) = &self.app else { return Ok(self.name.clone().unwrap_or(Workload::Boot)) };
        match crate::apps::find(&crate::apps::load(root)?, word)?[..] {
            [app] => Ok(Workload::App(app.name.clone())),
            _ => anyhow::bail!(
                "{word:?} could mean several: use a name from `bootprefetch apps list`"
            ),
        }
    }

    fn setup(&self, global: &Global) -> Result<Setup> {
        global.setup(self.workload(&Root::open(&global.root)?)?)
    }

    fn plan(&self, root: &Root) -> Result<Plan> {
        let workload = self.workload(root)?;
        let teacher =
            if workload == Workload::Boot { "a recorded boot" } else { "`bootprefetch run`" };
        let (plan, _) = store::load_plan(root, &workload)?.with_context(|| {
            format!(
                "there is no plan yet at {}: {teacher} makes one",
                root.outside(&workload.plan()).display()
            )
        })?;
        Ok(plan)
    }
}

/// Whatever went wrong, the boot goes on and no unit fails.
fn let_the_boot_go_on(outcome: Result<()>) -> ExitCode {
    outcome.unwrap_or_else(|error| ::log::warn!("{error:#}"));
    ExitCode::SUCCESS
}

/// Writes to standard output. A reader that has seen enough is no error.
fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<ExitCode> {
    let mut output = BufWriter::new(io::stdout().lock());
    match write(&mut output).and_then(|()| output.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot print")
        }
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn need_root(why: &str) -> Result<()> {
    anyhow::ensure!(rustix::process::geteuid().is_root(), "this needs root, {why}");
    Ok(())
}
