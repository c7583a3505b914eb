//! Stores the catalogue, and removes the files of the applications that it no longer lists.

use super::catalogue::{App, Catalogue};
use anyhow::{Result, bail};
use engine::calibrate::permit;
use engine::store::envelope::Refusal;
use engine::store::{self, APPS, CATALOGUE, OPENS, OpenOrder, Writer};
use engine::workload::Workload;
use linux::files::root::Root;
use model::history::History;
use model::plan::Plan;
use model::plan::trace::Traces;

pub(crate) fn load(root: &Root) -> Result<Catalogue> {
    Ok(store::load(root, CATALOGUE)?.unwrap_or_default())
}

pub(super) fn load_or_restart(root: &Root) -> Result<Catalogue> {
    store::load_or_restart(root, CATALOGUE)
}

/// Which applications' files an update of the catalogue removes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cleanup {
    /// Only those of the applications that this update drops. Other unlisted files may belong to a
    /// new application, whose job saves its plan before listing it.
    Dropped,
    /// Those of all unlisted applications. This is safe for the job that records, since only one
    /// job records at a time.
    Unlisted,
}

/// Saves what `edit` does, and removes files as `cleanup` says.
pub(super) fn update<T>(
    root: &Root,
    cleanup: Cleanup,
    edit: impl FnOnce(&mut Catalogue) -> T,
) -> Result<T> {
    let writer = Writer::lock(root)?;
    let mut catalogue = load_or_restart(root)?;
    let listed_before = listed_files(&catalogue);
    let result = edit(&mut catalogue);
    writer.save(CATALOGUE, &catalogue)?;
    let listed = listed_files(&catalogue);
    remove_files(root, &writer, &|path| {
        !listed.contains(path) && (cleanup == Cleanup::Unlisted || listed_before.contains(path))
    })?;
    Ok(result)
}

fn listed_files(catalogue: &Catalogue) -> Vec<String> {
    let mut listed = Vec::new();
    for app in &catalogue.apps {
        let workload = Workload::App(app.name.clone());
        listed.extend([
            workload.plan(),
            workload.traces(),
            workload.history(),
            workload.slow_mark(),
        ]);
    }
    listed
}

fn remove_files(root: &Root, writer: &Writer, is_unwanted: &dyn Fn(&String) -> bool) -> Result<()> {
    for name in root.names(APPS) {
        let path = format!("{APPS}/{name}");
        if !is_unwanted(&path) {
            continue;
        }
        let removed = match path.rsplit('.').next() {
            Some("plan") => writer.remove::<Plan>(&path),
            Some("traces") => writer.remove::<Traces>(&path),
            Some("history") => writer.remove::<History>(&path),
            Some("slow") => {
                permit::remove_mark(root, &Workload::App(name.trim_end_matches(".slow").into()));
                continue;
            }
            _ => continue,
        };
        match removed {
            // A later release's file is not ours to remove.
            Err(error) if error.is::<Refusal>() => log::warn!("{error:#}"),
            removed => removed?,
        }
    }
    Ok(())
}

/// The applications that match `word` by name, by file name or by path.
pub(crate) fn find<'a>(catalogue: &'a Catalogue, word: &str) -> Result<Vec<&'a App>> {
    let is_match = |app: &&App| {
        app.name == word
            || app.name.rsplit_once('-').is_some_and(|(label, _)| label == word)
            || app.program.to_text() == word
    };
    let found: Vec<_> = catalogue.apps.iter().filter(is_match).collect();
    if found.is_empty() {
        bail!("no application is called {word:?}: `bootprefetch apps list` names them");
    }
    Ok(found)
}

/// Forgets the applications that match `words`, or all if there is no word. Returns their names.
pub(crate) fn forget(root: &Root, words: &[String]) -> Result<Vec<String>> {
    let names = if words.is_empty() { forget_all(root)? } else { forget_matching(root, words)? };
    // Earlier releases stored the order of opens. It mixes the paths of all applications, so the
    // whole file is removed.
    Writer::lock(root)?.remove::<OpenOrder>(OPENS)?;
    Ok(names)
}

/// Forgets every application. This works even if the catalogue is damaged.
fn forget_all(root: &Root) -> Result<Vec<String>> {
    let names = load_or_restart(root)?.apps.into_iter().map(|app| app.name).collect();
    update(root, Cleanup::Unlisted, |catalogue| *catalogue = Catalogue::default())?;
    Ok(names)
}

fn forget_matching(root: &Root, words: &[String]) -> Result<Vec<String>> {
    let catalogue = load(root)?;
    let mut names = Vec::new();
    for word in words {
        names.extend(find(&catalogue, word)?.iter().map(|app| app.name.clone()));
    }
    update(root, Cleanup::Dropped, |catalogue| {
        for name in &names {
            catalogue.forget(name);
        }
    })?;
    Ok(names)
}
