//! What every job of the engine is given: a system, its settings, and a workload.

use crate::settings::Settings;
use crate::workload::Workload;
use linux::Host;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Where, and for what, the engine works.
#[derive(Clone)]
pub struct Setup {
    pub host: Arc<Host>,
    pub settings: Arc<Settings>,
    pub workload: Workload,
    pub runtime_dir: PathBuf,
}

impl Setup {
    pub fn new(
        host: Arc<Host>,
        settings: Settings,
        workload: Workload,
        runtime_dir: &Path,
    ) -> Self {
        settings.follow_links(&host);
        Self { host, settings: Arc::new(settings), workload, runtime_dir: runtime_dir.to_owned() }
    }
}
