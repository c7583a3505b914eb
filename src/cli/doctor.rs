use super::Global;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct DoctorArgs {}

pub(crate) fn run(global: &Global, _: &DoctorArgs) -> anyhow::Result<ExitCode> {
    super::require_root("to try the kernel's features and read the plan")?;
    let is_healthy = crate::install::doctor(&global.root)?;
    Ok(if is_healthy { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
