//! Arguments and exit codes. Each command has a file of its own.

mod install;
mod uninstall;

use clap::{Args, Parser, Subcommand};
use std::path::PathBuf;
use std::process::ExitCode;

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
}

#[derive(Args)]
pub struct Global {
    /// The system whose files, settings and state to work on
    #[arg(long, global = true, value_name = "DIR", default_value = "/")]
    pub root: PathBuf,
    /// Where the control socket lies; instances with different folders are independent
    #[arg(long, global = true, value_name = "DIR", default_value = "/run/bootprefetch")]
    pub runtime_dir: PathBuf,
}

pub fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    let outcome = match &command {
        Command::Install(args) => install::run(&global, args),
        Command::Uninstall(args) => uninstall::run(&global, args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("bootprefetch: {error:#}");
        ExitCode::FAILURE
    })
}
