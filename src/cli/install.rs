use super::Global;
use crate::install::{self, InstallOptions};
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct InstallArgs {
    #[command(flatten)]
    options: InstallOptions,
    /// Also turn on the service that prefetches the launches of applications
    #[arg(long)]
    apps: bool,
}

pub(crate) fn run(global: &Global, args: &InstallArgs) -> anyhow::Result<ExitCode> {
    install::install(&global.root, args.options, args.apps)?;
    Ok(ExitCode::SUCCESS)
}
