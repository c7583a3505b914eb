use super::Global;
use crate::install::{self, Options};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: Options,
}

pub fn run(global: &Global, args: &Args) -> anyhow::Result<ExitCode> {
    install::install(&global.root, args.options)?;
    Ok(ExitCode::SUCCESS)
}
