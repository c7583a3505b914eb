//! Makes a path in the settings hold for the place that its links lead to.
//!
//! The kernel names an opened file without links. So where `/home` is a link to `/var/home`, a
//! setting for `/home` must be matched against `/var/home/ann/x` as if that were `/home/ann/x`.

use linux::Host;
use linux::files::walk::Walker;
use linux::sync::lock;
use model::plan::path::FilePath;
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

/// Pairs of a real directory and the name that the settings use for it. All copies of the settings
/// share one set, because a link can appear in the middle of a boot, when its file system is
/// mounted.
#[derive(Clone, Debug, Default)]
pub struct Aliases(Arc<Mutex<BTreeSet<(FilePath, FilePath)>>>);

impl Aliases {
    /// Follows the links on the way to each of `paths`, and those directly inside it.
    pub(super) fn add(&self, host: &Host, paths: BTreeSet<FilePath>) {
        if paths.is_empty() {
            return;
        }
        let walker = Walker::new(host);
        let found = paths.iter().flat_map(|path| walker.follow_with_links_inside(path));
        let links = found.map(|(written, end)| (end.path, written));
        // A link that leads back up, such as /usr/bin/X11, is ignored. It would give its name to
        // all of the directory's other entries.
        let links: Vec<_> = links.filter(|(real, written)| !written.starts_with(real)).collect();
        lock(&self.0).extend(links);
    }

    /// Where one of the paths that were added leads.
    pub(super) fn real(&self, path: &FilePath) -> FilePath {
        lock(&self.0).iter().find(|(_, name)| name == path).map_or(path, |(real, _)| real).clone()
    }

    /// `path`, and each other name that the settings may have for it.
    pub(super) fn spellings(&self, path: &FilePath) -> Vec<FilePath> {
        let aliases = lock(&self.0);
        let others =
            aliases.iter().filter_map(|(real, name)| name.join(path.below(real.as_bytes())?));
        others.chain([path.clone()]).collect()
    }
}

/// Aliases describe the system and not the settings, so they are ignored when settings are
/// compared.
impl PartialEq for Aliases {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
