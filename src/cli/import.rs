use super::{Global, Name, need_root};
use crate::plan::Plan;
use crate::report::words::{count, size};
use crate::session::transfer::import;
use crate::store;
use anyhow::Result;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    /// A plan that `export` wrote
    file: PathBuf,
    #[command(flatten)]
    name: Name,
}

pub fn run(global: &Global, args: &Args) -> Result<ExitCode> {
    need_root("since only root may change the plan")?;
    let offered: Plan = store::load_path(&args.file)?;
    let taken = import(&args.name.setup(global)?, &offered)?;
    log::info!("imported {} of {}", size(taken.bytes()), count(taken.files_with_pages(), "file"));
    let absent = offered.files_with_pages().saturating_sub(taken.files_with_pages());
    if absent > 0 {
        log::info!("left out {} that this system lacks or excludes", count(absent, "file"));
    }
    Ok(ExitCode::SUCCESS)
}
