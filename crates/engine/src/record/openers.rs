//! Decides which processes' opens count for a recording.

use super::descendants::Descendants;
use linux::Host;
use linux::process::Process;
use std::collections::HashMap;
use std::sync::Arc;

pub enum Openers {
    All,
    Only(Descendants),
    /// Every process except the launch service and its jobs, which open the files of other
    /// launches.
    AllButService {
        host: Arc<Host>,
        service: i32,
        /// The answers so far, by pid. Asking `/proc` at each open would be slow.
        is_ours: HashMap<i32, bool>,
    },
}

impl Openers {
    /// `jobs` are the service's jobs that are running now. They are listed because they may have
    /// left `/proc` by the time we hear of their opens.
    pub fn all_but_service(host: &Arc<Host>, service: i32, jobs: &[i32]) -> Self {
        let is_ours = jobs.iter().chain([&service]).map(|&pid| (pid, true)).collect();
        Self::AllButService { host: host.clone(), service, is_ours }
    }

    pub(super) fn contains(&mut self, pid: i32) -> bool {
        match self {
            Self::All => true,
            Self::Only(descendants) => descendants.contains(pid),
            Self::AllButService { host, service, is_ours } => !*is_ours
                .entry(pid)
                .or_insert_with(|| Process { host, pid }.parent() == Some(*service)),
        }
    }

    pub(super) fn catch_up(&mut self) {
        if let Self::Only(descendants) = self {
            descendants.catch_up();
        }
    }
}
