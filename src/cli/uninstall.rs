use super::Global;
use crate::install::{self, Options};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: Options,
    /// Also remove the settings and a vendor's plan
    #[arg(long)]
    purge: bool,
}

pub fn run(global: &Global, args: &Args) -> anyhow::Result<ExitCode> {
    install::uninstall(&global.root, &global.runtime_dir, args.options, args.purge)?;
    Ok(ExitCode::SUCCESS)
}
