//! The catalogue on disk, and the applications' files beside it.

use crate::apps::catalogue::{App, Catalogue};
use crate::apps::open_order::OpenOrder;
use crate::history::History;
use crate::host::root::Root;
use crate::plan::Plan;
use crate::plan::trace::Traces;
use crate::store::envelope::Refusal;
use crate::store::{self, APPS, CATALOGUE, OPENS, Workload, Writer};
use anyhow::{Result, bail};

pub fn load(root: &Root) -> Result<Catalogue> {
    Ok(store::load(root, CATALOGUE)?.unwrap_or_default())
}

pub(super) fn load_or_restart(root: &Root) -> Result<Catalogue> {
    store::load_or_restart(root, CATALOGUE)
}

/// Saves what `edit` does, and removes the files of every application that is then not listed.
pub(super) fn change<T>(root: &Root, edit: impl FnOnce(&mut Catalogue) -> T) -> Result<T> {
    let writer = Writer::lock(root)?;
    let mut catalogue = load_or_restart(root)?;
    let result = edit(&mut catalogue);
    writer.save(CATALOGUE, &catalogue)?;
    let workloads = catalogue.apps.iter().map(|app| Workload::App(app.name.clone()));
    let kept: Vec<_> = workloads.flat_map(|it| [it.plan(), it.traces(), it.history()]).collect();
    for path in root.names(APPS).iter().map(|name| format!("{APPS}/{name}")) {
        let removed = match path.rsplit('.').next() {
            _ if kept.contains(&path) => Ok(()),
            Some("plan") => writer.remove::<Plan>(&path),
            Some("traces") => writer.remove::<Traces>(&path),
            Some("history") => writer.remove::<History>(&path),
            _ => Ok(()),
        };
        match removed {
            Err(error) if error.is::<Refusal>() => log::warn!("{error:#}"),
            removed => removed?,
        }
    }
    Ok(result)
}

/// The applications that `word` means: by name, by file name or by path.
pub fn find<'a>(catalogue: &'a Catalogue, word: &str) -> Result<Vec<&'a App>> {
    let means = |app: &&App| {
        app.name == word
            || app.name.rsplit_once('-').is_some_and(|(label, _)| label == word)
            || app.program.to_text() == word
    };
    let found: Vec<_> = catalogue.apps.iter().filter(means).collect();
    if found.is_empty() {
        bail!("no application is called {word:?}: `bootprefetch apps list` names them");
    }
    Ok(found)
}

/// Forgets those that `words` mean, or with no word all. Returns their names.
pub fn forget(root: &Root, words: &[String]) -> Result<Vec<String>> {
    // Forgetting all is also the way out of a damaged catalogue.
    let catalogue = if words.is_empty() { load_or_restart(root)? } else { load(root)? };
    let found = words.iter().map(|word| find(&catalogue, word)).collect::<Result<Vec<_>>>()?;
    let doomed = if words.is_empty() { catalogue.apps.iter().collect() } else { found.concat() };
    let names: Vec<_> = doomed.iter().map(|app| app.name.clone()).collect();
    change(root, |catalogue| match words {
        [] => *catalogue = Catalogue::default(),
        _ => names.iter().for_each(|name| catalogue.forget(name)),
    })?;
    // It names files of all applications alike.
    Writer::lock(root)?.remove::<OpenOrder>(OPENS)?;
    Ok(names)
}
