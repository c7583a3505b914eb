//! The command line: it parses arguments, calls the code that does the work, and chooses the exit
//! status.
//!
//! Each command has a file of its own here, and a line in `help.rs`.

mod apps;
mod boot;
mod compare;
mod doctor;
mod export;
mod help;
mod import;
mod install;
mod log;
mod merge;
mod plan_file;
mod plans;
mod reorder;
mod replay;
mod report;
mod run;
mod show;
mod simulate;
mod uninstall;

use crate::image::{self, Access};
use ::log::LevelFilter;
use anyhow::{Context, Result};
use clap::{Args, FromArgMatches, Parser, Subcommand};
use engine::boot::commands::DEFAULT_RUNTIME_DIR;
use engine::settings::Settings;
use engine::setup::Setup;
use engine::store;
use engine::workload::Workload;
use linux::files::root::Root;
use linux::{Host, logging};
use model::plan::Plan;
use std::fmt;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

/// Makes Linux boot faster from a slow disk.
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
    Install(install::InstallArgs),
    /// Take bootprefetch out of the boot, and remove what it has learned
    Uninstall(uninstall::UninstallArgs),
    /// Check the kernel, the installation, the settings and the plan
    Doctor(doctor::DoctorArgs),
    /// Say how much faster this machine boots, and how the last boot went
    Report(report::ReportArgs),
    /// Arrange boots without prefetch, to measure the gain against
    Compare(compare::CompareArgs),
    /// List the plan
    Show(show::ShowArgs),
    /// Prefetch for one command, and learn from it
    Run(run::RunArgs),
    /// Prefetch the launches of applications, as a service
    Apps(apps::AppsArgs),
    /// Lay the plans' pages side by side on the disk
    Reorder(reorder::ReorderArgs),
    /// Log every access to the page cache, as CSV
    Log(log::LogArgs),
    /// Replay a log with other memory, readahead or disks
    Simulate(simulate::SimulateArgs),
    /// Load the plan, as far as the `memory` setting allows, and record nothing
    Replay(replay::ReplayArgs),
    /// Capture the pages in use, now or at each stop of a service; list or delete plans
    Plans(plans::PlansArgs),
    /// Write the plan to a file, for another machine or an image
    Export(export::ExportArgs),
    /// Replace what has been learned by an exported plan
    Import(import::ImportArgs),
    /// Begin a boot: replay, and record in the background
    Start(boot::StartArgs),
    /// Take the recording over from the initramfs, or begin it if there was none
    Resume,
    /// End the boot's current phase and begin another
    Phase(boot::PhaseArgs),
    /// End the recording, save it and merge
    Finish(boot::FinishArgs),
    /// After a boot, load and learn what the first minutes of work need
    Later,
    /// Write the next plan from the last three traces, or one plan for a fleet
    Merge(merge::MergeArgs),
}

/// The options that every command takes.
#[derive(Args)]
pub(crate) struct Global {
    /// The system to work on: a directory or a disk image
    #[arg(long, global = true, value_name = "PATH", default_value = "/")]
    pub root: PathBuf,
    /// The directory of the control socket
    #[arg(long, global = true, value_name = "DIR", default_value = DEFAULT_RUNTIME_DIR)]
    pub runtime_dir: PathBuf,
}

/// Chooses the workload that a command is about. With neither option, it is the boot.
#[derive(Args, Default)]
struct WorkloadArgs {
    /// Work on what `run` has learned under this name, not on the boot
    #[arg(long, value_name = "NAME", value_parser = Workload::named)]
    name: Option<Workload>,
    /// Work on what has been learned of this application's launches
    #[arg(long, value_name = "APP", conflicts_with = "name")]
    app: Option<String>,
}

pub fn main() -> ExitCode {
    let Cli { global, command } = match Cli::from_arg_matches(&help::command().get_matches()) {
        Ok(cli) => cli,
        Err(error) => error.exit(),
    };
    logging::init(match command {
        // `run` shares its streams with the command that it wraps, so it logs only problems.
        Command::Run(_) => LevelFilter::Warn,
        _ => LevelFilter::Info,
    });
    match run_on_root(&global, &command) {
        Ok(code) => code,
        Err(error) => {
            print_to_stderr(format_args!("bootprefetch: {error:#}\n"));
            ExitCode::FAILURE
        }
    }
}

/// Mounts the root first if it is an image, and labels what the command has written.
fn run_on_root(global: &Global, command: &Command) -> Result<ExitCode> {
    let Some(access) = command.access() else { return dispatch(global, command) };
    let is_image = global.root.is_file();
    let work = |root: &Path| {
        let global = Global { root: root.into(), runtime_dir: global.runtime_dir.clone() };
        let code = dispatch(&global, command)?;
        if let (Command::Install(args), Access::Try, true) = (command, access, is_image) {
            args.try_for_real(root)?;
        }
        if access == Access::Write || (access == Access::Try && is_image) {
            crate::install::label_our_files(root)?;
        }
        Ok(code)
    };
    if is_image {
        image::with_root(&global.root, &global.runtime_dir, access, work)
    } else {
        work(&global.root)
    }
}

impl Command {
    /// None if it follows a running system, needs no system, or opens an image by itself.
    fn access(&self) -> Option<Access> {
        let unless_dry = |dry_run| Some(if dry_run { Access::Try } else { Access::Write });
        match self {
            Self::Install(args) if args.learn.is_some() => None,
            Self::Install(args) => unless_dry(args.options.dry_run),
            Self::Uninstall(args) => unless_dry(args.options.dry_run),
            Self::Reorder(args) => unless_dry(args.dry_run),
            Self::Merge(args) if args.output.is_some() => None,
            Self::Compare(_) | Self::Import(_) | Self::Merge(_) => Some(Access::Write),
            Self::Apps(args) => args.access(),
            Self::Plans(args) => Some(args.access()),
            Self::Doctor(_) | Self::Report(_) | Self::Show(_) | Self::Export(_) => {
                Some(Access::Read)
            }
            Self::Simulate(_) | Self::Replay(_) => Some(Access::Read),
            Self::Run(_) | Self::Log(_) | Self::Later => None,
            Self::Start(_) | Self::Resume | Self::Phase(_) | Self::Finish(_) => None,
        }
    }
}

fn dispatch(global: &Global, command: &Command) -> Result<ExitCode> {
    match command {
        Command::Install(args) => install::run(global, args),
        Command::Uninstall(args) => uninstall::run(global, args),
        Command::Doctor(args) => doctor::run(global, args),
        Command::Report(args) => report::run(global, args),
        Command::Compare(args) => compare::run(global, args),
        Command::Show(args) => show::run(global, args),
        Command::Run(args) => Ok(run::run(global, args)),
        Command::Apps(args) => apps::run(global, args),
        Command::Reorder(args) => reorder::run(global, args),
        Command::Log(args) => log::run(global, args),
        Command::Simulate(args) => simulate::run(global, args),
        Command::Replay(args) => replay::run(global, args),
        Command::Plans(args) => plans::run(global, args),
        Command::Export(args) => export::run(global, args),
        Command::Import(args) => import::run(global, args),
        Command::Start(args) => Ok(boot::start(global, args)),
        Command::Resume => Ok(boot::resume(global)),
        Command::Phase(args) => Ok(boot::phase(global, args)),
        Command::Finish(args) => Ok(boot::finish(global, args)),
        Command::Later => Ok(boot::later(global)),
        Command::Merge(args) => merge::run(global, args),
    }
}

impl Global {
    /// Fails if a setting is invalid, as suits a command that is run by hand.
    fn setup(&self, workload: Workload) -> Result<Setup> {
        self.setup_with(workload, Settings::load)
    }

    fn setup_with(&self, workload: Workload, load: fn(&Root) -> Result<Settings>) -> Result<Setup> {
        let host = Arc::new(Host::open(&self.root)?);
        let settings = load(&host.root)?;
        Ok(Setup::new(host, settings, workload, &self.runtime_dir))
    }
}

impl WorkloadArgs {
    fn workload(&self, root: &Root) -> Result<Workload> {
        let Some(query) = &self.app else { return Ok(self.name.clone().unwrap_or(Workload::Boot)) };
        match crate::apps::find(&crate::apps::load(root)?, query)?[..] {
            [app] => Ok(Workload::App(app.name.clone())),
            _ => anyhow::bail!(
                "{query:?} could mean several: use a name from `bootprefetch apps list`"
            ),
        }
    }

    fn setup(&self, global: &Global) -> Result<Setup> {
        global.setup(self.workload(&Root::open(&global.root)?)?)
    }

    fn plan(&self, root: &Root) -> Result<Plan> {
        let workload = self.workload(root)?;
        let source =
            if workload == Workload::Boot { "a recorded boot" } else { "`bootprefetch run`" };
        let (plan, _) = store::load_plan(root, &workload)?.with_context(|| {
            format!(
                "there is no plan yet at {}: {source} makes one",
                root.outside(workload.plan()).display()
            )
        })?;
        Ok(plan)
    }
}

/// Writes to standard output. It is no error if the reader closes the pipe, as `head` does.
fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<ExitCode> {
    let mut output = BufWriter::new(io::stdout().lock());
    match write(&mut output).and_then(|()| output.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot print")
        }
        _ => Ok(ExitCode::SUCCESS),
    }
}

/// Unlike `eprint!`, it does not panic.
#[expect(clippy::unused_result_ok, reason = "there is nowhere to report that stderr is closed")]
fn print_to_stderr(text: fmt::Arguments) {
    io::stderr().write_fmt(text).ok();
}

fn require_root(why: &str) -> Result<()> {
    anyhow::ensure!(rustix::process::geteuid().is_root(), "this needs root, {why}");
    Ok(())
}
