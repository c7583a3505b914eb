use super::Global;
use crate::install::{self, InstallOptions};
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct UninstallArgs {
    #[command(flatten)]
    pub(super) options: InstallOptions,
    /// Also remove the settings and a vendor's plan
    #[arg(long)]
    purge: bool,
}

pub(crate) fn run(global: &Global, args: &UninstallArgs) -> anyhow::Result<ExitCode> {
    install::uninstall(&global.root, &global.runtime_dir, args.options, args.purge)?;
    Ok(ExitCode::SUCCESS)
}
