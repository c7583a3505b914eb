use super::Global;
use crate::install::{self, Options};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: Options,
    /// Also turn on the service that prefetches the launches of applications
    #[arg(long)]
    apps: bool,
}

pub fn run(global: &Global, args: &Args) -> anyhow::Result<ExitCode> {
    install::install(&global.root, args.options, args.apps)?;
    Ok(ExitCode::SUCCESS)
}
