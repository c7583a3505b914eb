//! Gives the files that we write into an SELinux image their labels.
//!
//! Only a running policy labels a new file. In an image it would have none, and a confined boot
//! could neither run nor read it.

use super::init::INITTAB;
use super::{attach, boot_files, files};
use anyhow::{Context, Result, ensure};
use engine::settings;
use engine::store::{EARLY_PLAN, STATE};
use linux::files::root::Root;
use linux::process::systemd::Properties;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

/// It does nothing to a running system, or to one that has not been labelled yet.
pub(crate) fn label_our_files(root_dir: &Path) -> Result<()> {
    let root = Root::open(root_dir)?;
    let config = root.read_file("/etc/selinux/config").unwrap_or_default();
    let config = Properties(String::from_utf8_lossy(&config).into_owned());
    let Some(policy) = config.text("SELINUXTYPE") else { return Ok(()) };
    let contexts = format!("/etc/selinux/{}/contexts/files/file_contexts", policy.trim());
    if root.is_running() || !root.is_file(&contexts) || lacks_label(&root, "/etc".as_ref()) {
        return Ok(());
    }
    let mut ours: BTreeSet<PathBuf> = files::all_paths()
        .chain([STATE, EARLY_PLAN, INITTAB, settings::PATH])
        .map(PathBuf::from)
        .collect();
    ours.extend(attach::attached(&root).iter().flat_map(attach::AttachedService::paths));
    ours.extend(boot_files::images(&root));
    ours.retain(|path| root.exists(path));
    // The directories on the way are ours only if they have no label.
    let above = ours.iter().flat_map(|path| path.ancestors().skip(1));
    let new_dirs: Vec<PathBuf> = above
        .filter(|dir| dir.parent().is_some() && lacks_label(&root, dir))
        .map(Into::into)
        .collect();
    ours.extend(new_dirs);
    if ours.is_empty() {
        return Ok(());
    }

    let paths = [contexts.into()].into_iter().chain(ours);
    setfiles(&root, paths).context("the system uses SELinux, and setfiles cannot label our files")
}

/// The first path is that of the contexts. The system's own program is used if it can be.
fn setfiles(root: &Root, paths: impl Iterator<Item = PathBuf>) -> Result<()> {
    let options = ["-F", "-m"].map(PathBuf::from);
    let output = if root.has_program("setfiles") && !root.is_foreign() {
        root.run("setfiles", &options.into_iter().chain(paths).collect::<Vec<_>>(), &[])?
    } else {
        let top = Root::open(&root.path().canonicalize()?)?;
        let mut setfiles = Command::new("setfiles");
        setfiles.args(options).arg("-r").arg(top.path()).args(paths.map(|path| top.outside(path)));
        setfiles.output()?
    };
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

fn lacks_label(root: &Root, dir: &Path) -> bool {
    let label = |dir| rustix::fs::fgetxattr(dir, "security.selinux", &mut [0u8; 0][..]);
    root.open_file(dir).is_ok_and(|dir| label(dir).is_err())
}
