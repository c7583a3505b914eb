//! The commands that the units and the initramfs call.
//!
//! Both programs offer them: the small one that a boot runs, and the full one, for use by hand.

use super::{ControlRequest, announce, client, runtime, settle};
use crate::planner::merge_stored;
use crate::settings::Settings;
use crate::setup::Setup;
use crate::workload::Workload;
use anyhow::{Result, ensure};
use linux::Host;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

pub const DEFAULT_RUNTIME_DIR: &str = "/run/bootprefetch";

/// Ends a command that a hook or a unit calls. Whatever went wrong, the boot must go on.
pub fn warn_and_succeed(result: Result<()>) -> ExitCode {
    if let Err(error) = result {
        log::warn!("{error:#}");
    }
    ExitCode::SUCCESS
}

pub fn phase(runtime_dir: &Path, name: &str) -> Result<()> {
    client::ask(runtime_dir, &ControlRequest::Phase { name: name.to_owned() })
}

pub fn finish(root: &Path, runtime_dir: &Path, when_settled: bool) -> Result<()> {
    if when_settled {
        let host = Host::open(root)?;
        // The recorder has already logged any fault in the settings.
        let (settings, _) = Settings::load_what_is_valid(&host.root);
        settle::wait(&host, &settings, runtime_dir);
    }
    let startup = runtime::is_recording(runtime_dir).then(|| settle::startup(root)).flatten();
    let finished = client::ask(runtime_dir, &ControlRequest::Finish { startup });
    // The recorder may have ended by itself, at its time limit.
    let announced = announce::new_result(root, runtime_dir);
    finished.and(announced)
}

pub fn later(root: &Path, runtime_dir: &Path) -> Result<()> {
    ensure!(rustix::process::geteuid().is_root(), "this needs root, to see what is read");
    let host = Arc::new(Host::open(root)?);
    // The boot's recorder has already logged any fault in the settings.
    let (settings, _) = Settings::load_what_is_valid(&host.root);
    crate::later::run(&Setup::new(host, settings, Workload::Later, runtime_dir))
}

pub fn merge(setup: &Setup) -> Result<()> {
    if setup.settings.frozen {
        log::info!("the plan is frozen, so nothing is merged");
    } else if merge_stored(setup)?.is_none() {
        let traces = setup.host.root.outside(setup.workload.traces());
        log::info!("there are no traces at {}, so nothing is merged", traces.display());
    }
    Ok(())
}
