//! What time does to a system: files replaced by upgrades, and data piling up.

use anyhow::{Context, Result};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

const SEED: u64 = 1;

/// Unpacks every package again, in a shuffled order.
pub fn reinstall_packages(root: &Path) -> Result<()> {
    for files in shuffled_packages(root)? {
        replace(root, &files)?;
    }
    Ok(())
}

/// Replaces a fifth of the packaged files with new copies.
pub fn upgrade_a_fifth(root: &Path) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(SEED);
    for mut files in shuffled_packages(root)? {
        files.retain(|_| random.u8(..5) == 0);
        replace(root, &files)?;
    }
    Ok(())
}

/// Adds 2 GiB for an indexer to read. They are zeros, which an overlay need not store.
pub fn add_documents(root: &Path) -> Result<()> {
    for number in 0..256 {
        let mut document = File::create(root.join(format!("srv/document-{number}")))?;
        io::copy(&mut io::repeat(0).take(8 << 20), &mut document)?;
    }
    Ok(())
}

/// Each package's regular files.
fn shuffled_packages(root: &Path) -> Result<Vec<Vec<PathBuf>>> {
    let device = root.metadata()?.dev();
    // The device check keeps an absolute link in the image from leading to the host's files.
    let replaceable = |path: &PathBuf| {
        path.symlink_metadata().is_ok_and(|m| m.is_file() && m.nlink() == 1 && m.dev() == device)
    };
    let mut packages = Vec::new();
    for entry in fs::read_dir(root.join("var/lib/dpkg/info"))? {
        let list = entry?.path();
        if list.extension().is_some_and(|extension| extension == "list") {
            let names = fs::read(list)?;
            let names = names.split(|&byte| byte == b'\n').filter_map(|n| n.strip_prefix(b"/"));
            let paths = names.map(|name| root.join(OsStr::from_bytes(name)));
            packages.push(paths.filter(replaceable).collect::<Vec<_>>());
        }
    }
    packages.sort();
    fastrand::Rng::with_seed(SEED).shuffle(&mut packages);
    Ok(packages)
}

/// As dpkg does: write all the new files, sync, and rename them over the old ones.
fn replace(root: &Path, files: &[PathBuf]) -> Result<()> {
    let sync = || anyhow::Ok(rustix::fs::syncfs(File::open(root)?)?);
    let staged = |path: &Path| path.with_file_name(staged_name(path));
    let mut dirs = Vec::new();
    for path in files {
        let dir = path.parent().unwrap_or(root);
        dirs.push((dir, dir.metadata()?.modified()?));
        copy(path, &staged(path)).with_context(|| format!("cannot copy {}", path.display()))?;
    }
    sync()?;
    for path in files {
        fs::rename(staged(path), path)?;
    }
    // No trigger runs here to refresh the font and icon caches, so they must not look stale.
    for (dir, modified) in dirs.into_iter().rev() {
        File::open(dir)?.set_modified(modified)?;
    }
    // Freed blocks become available to the next package only after a commit.
    sync()
}

fn staged_name(path: &Path) -> std::ffi::OsString {
    let mut name = path.file_name().unwrap_or_default().to_owned();
    name.push(".dpkg-new");
    name
}

fn copy(from: &Path, to: &Path) -> io::Result<()> {
    let (mut old, mut new) = (File::open(from)?, File::create(to)?);
    let metadata = old.metadata()?;
    io::copy(&mut old, &mut new)?;
    fchown(&new, Some(metadata.uid()), Some(metadata.gid()))?;
    new.set_permissions(metadata.permissions())?;
    new.set_modified(metadata.modified()?)
}
