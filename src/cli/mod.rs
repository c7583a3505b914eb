//! Arguments and exit codes. Each command has a file of its own.

use clap::{Args, Parser};
use std::path::PathBuf;
use std::process::ExitCode;

/// Makes Linux boot from a slow disk almost as fast as from a warm cache.
#[derive(Parser)]
#[command(name = "bootprefetch", version)]
pub struct Cli {
    #[command(flatten)]
    global: Global,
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
    Cli::parse();
    ExitCode::SUCCESS
}
