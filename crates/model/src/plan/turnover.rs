//! Learns which kinds of file do not come back.
//!
//! What only one run has used is planned on credit: it may be a program that has just joined the
//! start-up, or it may be a video that nobody plays again. The history tells them apart. Similar
//! files form a *group*, and a group lets us down when its new files are not used in the next run.
//! After two let-downs, a file of that group is planned only once three runs in a row have used it.

use super::path::FilePath;
use super::trace::Traces;
use super::versions;
use crate::units::{Bytes, Pages};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};

/// Loading less than this in vain costs too little to hold it against a group.
const MIN_LOSS: Pages = Bytes::mib(2).pages_floor();
const DOUBTED_FROM: u8 = 2;
/// The count stops here, so that a group whose files begin to come back soon has credit again.
const MAX_LETDOWNS: u8 = 4;
const MAX_GROUPS: usize = 4096;

/// Which runs used a file, with one bit for each. The lowest is the latest run.
type Runs = u8;
const LATEST: Runs = 1;
const PREVIOUS: Runs = 2;
const OLDEST: Runs = 4;
const EVERY_RUN: Runs = LATEST | PREVIOUS | OLDEST;

/// For each group, how many more of its new files' runs were let-downs than not. A group is the
/// files of one likeness under one directory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Letdowns(BTreeMap<Likeness, BTreeMap<FilePath, u8>>);

/// What similar files have in common: the depth of their paths, and their extension. A name without
/// one counts whole, less its numbers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Likeness {
    depth: usize,
    ending: Vec<u8>,
}

impl Likeness {
    fn of(path: &FilePath) -> Self {
        let name = path.as_path().file_name().unwrap_or_default().as_encoded_bytes();
        let name = versions::stem(name).unwrap_or_else(|| name.to_vec());
        let parts = || name.split(|&byte| byte == b'.').skip(1);
        // Libraries all end alike, and one says nothing about the next.
        let extension = parts().last().filter(|_| parts().all(|part| part != b"so"));
        let ending = extension.unwrap_or(&name).to_ascii_lowercase();
        Self { depth: path.as_path().iter().count(), ending }
    }
}

impl Letdowns {
    /// The deepest directory above `path` that has a count for its likeness.
    fn group_of(&self, likeness: &Likeness, path: &FilePath) -> Option<(&FilePath, u8)> {
        let groups = self.0.get(likeness)?;
        ancestors(path).find_map(|dir| groups.get_key_value(&dir)).map(|(dir, count)| (dir, *count))
    }
}

impl Traces {
    /// Call it when a run has been added. It judges the files that were new in the run before.
    pub fn judge_newcomers(&mut self) {
        if self.boots < 3 {
            return;
        }
        let files = self.runs_of_files();
        let dirs = runs_of_dirs(&files);
        // The pages that were lost, and those that came back.
        let mut results: BTreeMap<Likeness, BTreeMap<FilePath, [Pages; 2]>> = BTreeMap::new();
        for (path, &(runs, pages)) in
            files.iter().filter(|(_, (runs, _))| runs & !LATEST == PREVIOUS)
        {
            let likeness = Likeness::of(path);
            // A directory that is as new as its files, such as one for each day, is no group.
            let is_old = |dir: &FilePath| dirs.get(dir).is_some_and(|runs| runs & OLDEST != 0);
            let dir = match self.letdowns.group_of(&likeness, path) {
                Some((dir, _)) => dir.clone(),
                None => ancestors(path).find(is_old).unwrap_or_else(FilePath::root),
            };
            let result = results.entry(likeness).or_default().entry(dir).or_default();
            result[usize::from(runs & LATEST)] += pages;
        }
        let mut letdowns = std::mem::take(&mut self.letdowns.0);
        let mut room = MAX_GROUPS.saturating_sub(letdowns.values().map(BTreeMap::len).sum());
        for (likeness, results) in results {
            let is_costly = results.values().map(|[lost, _]| *lost).sum::<Pages>() >= MIN_LOSS;
            let groups = letdowns.entry(likeness).or_default();
            for (dir, [lost, returned]) in results {
                match groups.get_mut(&dir) {
                    Some(count) if lost > returned => {
                        *count = count.saturating_add(1).min(MAX_LETDOWNS)
                    }
                    Some(count) => *count = count.saturating_sub(1),
                    None if is_costly && lost > returned && room > 0 => {
                        room -= 1;
                        groups.insert(dir, 1);
                    }
                    None => {}
                }
            }
        }
        // No name is kept for longer than the traces keep it.
        letdowns.retain(|_, groups| {
            groups.retain(|dir, count| *count > 0 && dirs.contains_key(dir));
            !groups.is_empty()
        });
        self.letdowns.0 = letdowns;
    }

    /// The files that are not planned, because their like have not come back.
    pub(super) fn doubted_files(&self) -> Vec<&FilePath> {
        if self.letdowns.0.is_empty() {
            return Vec::new();
        }
        let is_doubted = |path: &&FilePath| {
            let group = self.letdowns.group_of(&Likeness::of(path), path);
            group.is_some_and(|(_, count)| count >= DOUBTED_FROM)
        };
        let files = self.runs_of_files().into_iter();
        files
            .filter(|(_, (runs, _))| *runs != EVERY_RUN)
            .map(|(path, _)| path)
            .filter(is_doubted)
            .collect()
    }

    /// For each file that was read, the runs that did so, and the pages that the previous run used.
    fn runs_of_files(&self) -> BTreeMap<&FilePath, (Runs, Pages)> {
        let mut files: BTreeMap<_, (Runs, Pages)> = BTreeMap::new();
        for trace in self.iter() {
            let run: Runs = 1 << self.boots.saturating_sub(trace.boot).min(2);
            for file in trace.files.iter().filter(|file| !file.uses.is_empty()) {
                let (runs, pages) = files.entry(&file.path).or_default();
                *runs |= run;
                if run == PREVIOUS {
                    *pages += file.uses.iter().map(|used| used.pages.len()).sum();
                }
            }
        }
        files
    }
}

/// For each directory, the runs that read anything under it.
fn runs_of_dirs(files: &BTreeMap<&FilePath, (Runs, Pages)>) -> HashMap<FilePath, Runs> {
    let mut dirs: HashMap<_, Runs> = HashMap::new();
    for (path, (runs, _)) in files {
        for dir in ancestors(path) {
            let known = dirs.entry(dir).or_default();
            // The directories above this one have these runs already.
            if *known & runs == *runs {
                break;
            }
            *known |= runs;
        }
    }
    dirs
}

/// The directories above `path`, deepest first. A user can nest thousands at little cost, so only
/// those near the root are considered.
fn ancestors(path: &FilePath) -> impl Iterator<Item = FilePath> + '_ {
    const MAX_DEPTH: usize = 32;
    let too_deep = path.as_path().iter().count().saturating_sub(MAX_DEPTH);
    let dirs = path.as_path().ancestors().skip(too_deep.max(1));
    dirs.filter_map(|dir| FilePath::new(dir.as_os_str().as_encoded_bytes()))
}

#[cfg(test)]
mod tests {
    use crate::plan::merge::merge;
    use crate::plan::trace::Traces;
    use crate::testing::{one_phase, traced};

    /// Adds a run that reads 4 MiB of each of these files, and returns the planned paths.
    fn run(traces: &mut Traces, paths: &[&str]) -> Vec<String> {
        let files = paths.iter().map(|path| traced(path, &(0..1024).into(), 0));
        traces.add(one_phase(files.collect()));
        traces.judge_newcomers();
        merge(traces).files.iter().map(|file| file.path.to_text()).collect()
    }

    #[test]
    fn files_that_never_come_back_lose_their_credit_and_their_neighbours_keep_theirs() {
        for pattern in ["/opt/film-#.mp4", "/opt/day#/IMG_#.jpg", "/opt/#", "/#/a/b.dat"] {
            let mut traces = Traces::default();
            let name = |number: u32| pattern.replace('#', &number.to_string());
            for number in 1..=3 {
                assert!(
                    run(&mut traces, &["/opt/libc.so.6", &name(number)]).contains(&name(number))
                );
            }
            assert_eq!(run(&mut traces, &["/opt/libc.so.6", &name(4)]), ["/opt/libc.so.6"]);
            let grown = ["/opt/app/new", "/opt/libc.so.6", "/opt/libnew.so.1", "/opt/new"];
            assert_eq!(run(&mut traces, &[&grown[..], &[&name(5)]].concat()), grown, "{pattern}");
        }
    }

    #[test]
    fn a_doubted_file_is_planned_after_three_runs_and_its_group_earns_credit_again() {
        let mut traces = Traces::default();
        for number in 0..8 {
            run(&mut traces, &[&format!("/v/{number}.mp4")]);
        }
        let planned = [0; 3].map(|_| run(&mut traces, &["/v/logo.mp4"]).len());
        assert_eq!(planned, [0, 0, 1]);
        for name in ["/v/a.mp4", "/v/a.mp4", "/v/b.mp4", "/v/b.mp4"] {
            run(&mut traces, &[name]);
        }
        assert!(run(&mut traces, &["/v/c.mp4"]).contains(&"/v/c.mp4".into()));
    }

    #[test]
    fn films_in_a_seeded_random_order_are_seldom_planned() {
        let (mut traces, mut random) = (Traces::default(), kit::random(1));
        let plans = (0..200).map(|_| run(&mut traces, &[&format!("/v/{}.mp4", random(8))]));
        assert!(plans.filter(|planned| !planned.is_empty()).count() < 20);
    }
}
