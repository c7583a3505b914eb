use super::{Global, Name, need_root};
use crate::replay::{Priority, load_now};
use crate::report::words::{count, size, skip_reason};
use anyhow::Result;
use std::process::ExitCode;

const MAX_SKIPS_NAMED: usize = 10;

pub fn run(global: &Global, name: &Name) -> Result<ExitCode> {
    need_root("since the kernel tells nobody else what is in memory")?;
    let setup = name.setup(global)?;
    let stats =
        load_now(&setup.host, &setup.settings, name.plan(&setup.host.root)?, Priority::Normal)?;
    let skipped = stats.skipped();
    for (path, skip) in skipped.iter().take(MAX_SKIPS_NAMED) {
        log::info!("skipped {path}: {}", skip_reason(*skip));
    }
    let loaded: Vec<u64> = stats.files.values().map(|entry| entry.loaded().bytes()).collect();
    let files = count(loaded.iter().filter(|&&bytes| bytes > 0).count(), "file");
    log::info!("loaded {} of {files}, and skipped {}", size(loaded.iter().sum()), skipped.len());
    Ok(ExitCode::SUCCESS)
}
