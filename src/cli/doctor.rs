use super::Global;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(global: &Global, _: &Args) -> anyhow::Result<ExitCode> {
    super::need_root("to try the kernel's features and read the plan")?;
    let is_well = crate::install::doctor(&global.root)?;
    Ok(if is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
