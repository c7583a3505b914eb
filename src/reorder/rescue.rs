//! Puts right the files whose move is in doubt, or else keeps their good bytes.
//!
//! A move writes the cache's page to the block that it gets, so a move back overwrites the old
//! block, and with bad bytes if the page has left the cache. Hence a checked copy comes first.
//! The kernel marks the old blocks as unwritten in the donor: only the device can still read them.

use super::checksum::{self, MAX_READ, ReadFrom};
use super::donor::Donor;
use super::mover::OpenMove;
use super::writable;
use crate::host::Host;
use crate::host::volume::Volume;
use crate::logging::OrLog;
use crate::plan::pages::PageSet;
use crate::units::{Bytes, PageRange, to_usize};
use anyhow::{Context, Result, anyhow, ensure};
use rustix::fs::{AtFlags, Mode, OFlags, linkat, openat, syncfs, unlinkat};
use std::fs::{DirBuilder, File};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::Path;
use std::sync::Arc;

/// The donor's name at the top of its mount, while it holds blocks that may be needed.
pub(super) const KEPT_BLOCKS: &str = "bootprefetch-rescue";

pub(super) struct Rescue<'a> {
    pub host: &'a Host,
    pub volume: &'a Arc<Volume>,
    pub donor: &'a Donor,
    /// Takes a copy if the disk does not.
    pub runtime_dir: &'a Path,
    /// Then nobody can fetch a copy from the runtime directory before it is gone.
    pub is_shutting_down: bool,
}

impl Rescue<'_> {
    /// Takes each file with the cause of the doubt. Says what became of them, a line for each.
    pub(super) fn run(&self, doubts: &[(&OpenMove, String)]) -> String {
        let (top, donor) = (self.donor.mount.top(), &self.donor.file);
        let top_path = self.host.root.outside(&self.volume.point.to_text());
        // First, so that not even a kill frees the old blocks from here on.
        let named = linkat(donor, "", top, KEPT_BLOCKS, AtFlags::EMPTY_PATH);
        syncfs(donor).or_log("flush the name of the old blocks");
        let (mut said, mut all_are_right) = (String::new(), true);
        for (file, cause) in doubts {
            let outcome = self.restore(file, top, &top_path);
            all_are_right &= outcome.is_ok();
            let outcome = outcome.map_or_else(
                |failure| format!("IT MAY BE DAMAGED, as {failure}"),
                |()| "it was moved back, and reads right".into(),
            );
            said += &format!("\n  {} {cause}: {outcome}", file.task.found.path);
        }
        let kept = top_path.join(KEPT_BLOCKS);
        match named {
            Ok(()) if all_are_right => {
                unlinkat(top, KEPT_BLOCKS, AtFlags::empty()).or_log("free the reserved space");
            }
            Ok(()) => said += &format!("\n  {} keeps the old blocks from reuse", kept.display()),
            Err(_) if all_are_right => {}
            Err(error) => said += &format!("\n  the old blocks cannot be kept from reuse: {error}"),
        }
        said
    }

    /// An error says why the file is not known to be right, and where its good bytes are.
    fn restore(&self, file: &OpenMove, top: BorrowedFd, top_path: &Path) -> Result<(), String> {
        let name = format!("{KEPT_BLOCKS}.{}", file.task.found.status.stamp.inode);
        let runtime_dir;
        let (mut dir, mut place, mut remark) = (top, top_path, "");
        let mut copied = self.copy(file, top, &name, ReadFrom::Disk);
        let is_lasting = copied.is_ok();
        if !is_lasting {
            let made = DirBuilder::new().recursive(true).mode(0o700).create(self.runtime_dir);
            runtime_dir = made.and_then(|()| File::open(self.runtime_dir));
            if let Ok(opened) = &runtime_dir {
                (dir, place, remark) = (opened.as_fd(), self.runtime_dir, " until the next boot");
                copied = self.copy(file, dir, &name, ReadFrom::Cache);
            }
        }
        if let Err(error) = copied {
            return Err(format!("no copy can be made: {error:#}; {}", old_blocks(file)));
        }
        let what = if file.task.is_checked_whole { "" } else { ", with only the moved pages" };
        let copy = format!("a good copy is {}{remark}{what}", place.join(&name).display());
        if !is_lasting && self.is_shutting_down {
            return Err(format!("the disk holds no copy; {copy}; {}", old_blocks(file)));
        }
        self.move_back(file).map_err(|error| format!("{error:#}; {copy}"))?;
        unlinkat(dir, &name, AtFlags::empty()).or_log("remove the spare copy");
        Ok(())
    }

    /// Leaves a copy of the checked pages that reads as the file did before its move, or none.
    fn copy(&self, file: &OpenMove, dir: BorrowedFd, name: &str, check: ReadFrom) -> Result<()> {
        let flags = OFlags::CREATE | OFlags::EXCL | OFlags::RDWR | OFlags::CLOEXEC;
        let copy = File::from(openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?);
        let fill = || {
            let mut from_file = file.task.checked.clone();
            if !file.is_intact(self.host, ReadFrom::Cache) {
                let device = self.volume.device.as_ref().context("the device is not known")?;
                let device = device.open(&self.host.kernel, OFlags::DIRECT)?;
                for moved in &file.moved {
                    copy_pages(&device, moved.was_at.offset(), &copy, moved.pages)?;
                    from_file = from_file.minus(&PageSet::from(moved.pages));
                }
            }
            for pages in from_file.ranges() {
                copy_pages(file.file, pages.start.bytes(), &copy, pages)?;
            }
            copy.set_len(file.task.found.status.stamp.size.0)?;
            copy.sync_all()?;
            let digest = checksum::of(self.host, &copy, &file.task.checked, check)?;
            ensure!(digest == file.digest, "it differs from what the file held");
            Ok(())
        };
        fill().inspect_err(|_| _ = unlinkat(dir, name, AtFlags::empty()).or_log("remove a copy"))
    }

    fn move_back(&self, file: &OpenMove) -> Result<()> {
        ensure!(file.is_intact(self.host, ReadFrom::Cache), "its good pages have left the cache");
        let writable = writable::open(self.host, file.file, &file.task.found.path)
            .map_err(|reason| anyhow!("it cannot be moved back: {}", reason.text()))?;
        for moved in &file.moved {
            let (_, result) = self.donor.exchange(&writable.file, moved.pages, moved.slot);
            result.context("it cannot be moved back")?;
        }
        drop(writable);
        syncfs(&self.donor.file).context("its move back cannot be written")?;
        ensure!(file.is_intact(self.host, ReadFrom::Disk), "it reads wrong after a move back too");
        Ok(())
    }
}

fn old_blocks(file: &OpenMove) -> String {
    let mut text = String::from("its old bytes are on the device, as OFFSET+LENGTH@ADDRESS:");
    for moved in &file.moved {
        let (offset, length) = (moved.pages.start.bytes(), moved.pages.bytes());
        text += &format!(" {}+{}@{}", offset.0, length.0, moved.was_at.0);
    }
    text
}

fn copy_pages(from: &File, start: Bytes, to: &File, pages: PageRange) -> std::io::Result<()> {
    checksum::with_buffer(|buffer| {
        for part in pages.chunks(MAX_READ) {
            let buffer = &mut buffer[..to_usize(part.bytes().0)];
            let offset = start + (part.start - pages.start).bytes();
            to.write_all_at(checksum::read_part(from, buffer, offset.0)?, part.start.bytes().0)?;
        }
        Ok(())
    })
}
