//! Finds the successors of planned files that have gone since the plan was made, as when a journal's
//! segments roll between two runs. Nothing is searched until a file is found to be missing.

use super::{Job, JobFile, ReplayState};
use crate::planner::successors;
use linux::mounts::volume::Volumes;
use model::plan::path::FilePath;
use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsString;
use std::time::Duration;

/// The run may be waiting for the search.
const TIME_LIMIT: Duration = Duration::from_secs(1);

/// For each top-level directory that has been searched, the new paths by index into the plan.
#[derive(Default)]
pub(crate) struct Renames(RefCell<HashMap<OsString, HashMap<usize, FilePath>>>);

impl Renames {
    pub(super) fn successor(
        &self,
        state: &ReplayState,
        job: &Job,
        file: &JobFile,
    ) -> Option<FilePath> {
        let ReplayState { host, plan, settings, .. } = state;
        let path_of = |file: &JobFile| &plan.files[file.index].path;
        // A file system that is not mounted yet must not set off a search of the others.
        let top_of =
            |file: &JobFile| path_of(file).parent()?.as_path().iter().nth(1).map(OsString::from);
        let top = top_of(file).unwrap_or_default();
        let search = || {
            let Ok(volumes) = Volumes::scan(host) else { return HashMap::new() };
            let is_near = |other: &&JobFile| {
                let other_top = top_of(other).unwrap_or_default();
                !plan.files[other.index].spans.is_empty() && (top.is_empty() || other_top == top)
            };
            let paths = job.files.iter().filter(is_near).map(|file| (file.index, path_of(file)));
            successors::of_missing(paths, host, &volumes, plan.began_ns, TIME_LIMIT)
                .into_iter()
                .collect()
        };
        let mut searched = self.0.borrow_mut();
        let successor = searched.entry(top.clone()).or_insert_with(search).get(&file.index)?;
        (!settings.excludes(successor)).then(|| successor.clone())
    }
}
