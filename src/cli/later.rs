use super::{Global, require_root, warn_and_succeed};
use crate::settings::Settings;
use crate::workload::Workload;
use anyhow::Result;
use std::process::ExitCode;

pub(crate) fn run(global: &Global) -> ExitCode {
    warn_and_succeed(later(global))
}

fn later(global: &Global) -> Result<()> {
    require_root("to see what is read")?;
    // The boot's recorder has already logged any fault in the settings.
    let setup = global.setup_with(Workload::Later, |root| Ok(Settings::load_what_is_valid(root).0));
    crate::later::run(&setup?)
}
