//! Images that have never booted, each with a plan that came into it in another way.

use crate::boot::{BootRunner, TimedBoot};
use crate::images::edit;
use crate::prefetcher::Contender;
use crate::rows::Bench;
use crate::storage::Storage;
use crate::variant::Variant;
use anyhow::Result;
use slowdisk::{DiskModel, Image};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

const CHUNK: u64 = 1 << 20;
/// The last unit of any of the images' boots.
const LAST_UNIT: &str = "graphical.target";

/// Each with the name of its row.
pub type Clones = Vec<(&'static str, Image)>;

pub fn make(bench: &Bench, variant: &Variant) -> Result<Clones> {
    let scratch = tempfile::tempdir_in(kit::cache_dir()?)?;
    let (raw, plan) = (scratch.path().join("raw"), scratch.path().join("plan"));
    let on = |root: &Path, arguments: &[&str]| {
        let mut command = Command::new(&variant.binary);
        command.arg("--runtime-dir").arg(scratch.path().join("run"));
        kit::run(command.arg("--root").arg(root).args(arguments)).map(drop)
    };
    let plan = &*plan.to_string_lossy();
    let installed = bench.install(variant)?;
    let mut clones = Clones::new();

    let ssd = BootRunner { storage: Storage::Modelled(DiskModel::Ssd.into()), memory: None };
    let mut learned = installed.clone();
    for _ in 0..bench.args.learn {
        let boot = TimedBoot::with(Contender::Bootprefetch(variant.clone())).kept();
        learned = ssd.boot(&learned, boot, &bench.out.join("clone-learning"))?.1;
    }
    edit(&learned, |root| on(root, &["export", "--with-home", plan]))?;
    save(&edit(&installed, |root| on(root, &["import", plan]))?, &raw)?;
    clones.push(("clone, imported", launched(&raw)?));

    for (row, options) in [
        ("clone, built and laid out", &["--with-home", "--reorder"][..]),
        ("clone, built without homes", &[]),
        ("clone, built", &["--with-home"]),
    ] {
        save(&installed, &raw)?;
        on(&raw, &[&["install", "--learn", LAST_UNIT], options].concat())?;
        clones.push((row, launched(&raw)?));
    }

    // The same files and plan in a new file system, as when a directory is packed afterwards.
    let built = Image::overlay(&raw)?;
    fs::remove_file(&raw)?;
    edit(&built, |root| {
        let mut mke2fs = Command::new("mke2fs");
        mke2fs.args(["-qt", "ext4", "-E", "lazy_itable_init=0,lazy_journal_init=0", "-d"]);
        kit::run(mke2fs.arg(root).arg(&raw).arg("4G")).map(drop)
    })?;
    clones.push(("clone, repacked", launched(&raw)?));
    Ok(clones)
}

/// As a cloud starts an instance: on a larger disk, and with no machine id yet.
fn launched(raw: &Path) -> Result<Image> {
    File::options().write(true).open(raw)?.set_len(2 * raw.metadata()?.len())?;
    kit::run(Command::new("resize2fs").arg("-f").arg(raw))?;
    edit(&Image::overlay(raw)?, |root| Ok(fs::write(root.join("etc/machine-id"), "")?))
}

fn save(image: &Image, path: &Path) -> Result<()> {
    let (file, zeros) = (File::create(path)?, vec![0; CHUNK as usize]);
    file.set_len(image.size())?;
    for offset in (0..image.size()).step_by(CHUNK as usize) {
        let chunk = image.read(offset, CHUNK).concat();
        if chunk != zeros {
            file.write_all_at(&chunk, offset)?;
        }
    }
    Ok(())
}
