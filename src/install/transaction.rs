//! File changes and the initramfs rebuild that follows them, done wholly or not at all.
//!
//! The callers defer the signals that would end the process in the middle.

use super::change::{FileChange, UndoLog};
use super::output::{announce, say, shown};
use super::rebuild::{Rebuild, RebuildCommand};
use super::repack::UnpackedInitramfs;
use super::{InstallOptions, boot_files, files};
use anyhow::{Context, Result, anyhow, bail};
use linux::files::root::Root;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

pub(crate) struct InstallTransaction {
    pub changes: Vec<FileChange>,
    pub rebuild: Rebuild,
}

impl InstallTransaction {
    pub(crate) fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.rebuild.is_empty()
    }

    pub(crate) fn run(&self, root: &Root, options: InstallOptions) -> Result<()> {
        let commands = &self.rebuild.commands;
        let will_rebuild = !options.dry_run && !commands.is_empty();
        let images = if will_rebuild { boot_files::images(root) } else { Vec::new() };
        let saved = images.iter().map(|image| SavedImage::of(root, image));
        let saved = saved.collect::<Result<Vec<_>>>()?;

        let mut undo_log = UndoLog::default();
        if let Err(error) = self.change_files(root, options, &mut undo_log) {
            undo_log.undo(root).with_context(|| format!("{error:#}; also"))?;
            bail!("{error:#}; nothing was changed");
        }
        for (index, command) in commands.iter().enumerate() {
            announce(options, "run", command);
            if !options.dry_run
                && let Err(error) = command.run(root)
            {
                let undone = undo_log.undo(root);
                let restored = restore_images(root, &commands[..=index], saved);
                let outcome = undone.and(restored).with_context(|| {
                    format!("{error:#}; mend that and run it again before you reboot; also")
                })?;
                return Err(anyhow!("{error:#}; {outcome}"));
            }
        }
        Ok(())
    }

    fn change_files(&self, root: &Root, options: InstallOptions, log: &mut UndoLog) -> Result<()> {
        for change in &self.changes {
            announce(options, change.verb(), shown(&change.path));
            if !options.dry_run {
                log.apply(root, change)?;
            }
        }
        for image in &self.rebuild.to_repack {
            announce(options, "repack", shown(image));
            if !options.dry_run {
                repack(root, image, log)
                    .with_context(|| format!("cannot repack {}", shown(image)))?;
            }
        }
        Ok(())
    }
}

fn repack(root: &Root, image: &Path, undo_log: &mut UndoLog) -> Result<()> {
    // The generators' hooks also add us only if we are enabled.
    let repacked = UnpackedInitramfs::read(root, image)?.repack(root, files::is_enabled(root))?;
    let Some(bytes) = repacked else { return Ok(()) };
    for copy in boot_files::copies(root, image) {
        undo_log.apply(root, &FileChange::write(&copy, bytes.clone(), mode_of(root, &copy)?))?;
    }
    Ok(())
}

fn mode_of(root: &Root, path: &Path) -> io::Result<u32> {
    Ok(root.symlink_metadata(path)?.permissions().mode() & 0o7777)
}

/// Runs the commands again on the restored files, because they may have replaced some images, and
/// their hooks may have made other files from those. Returns the end of the error message.
fn restore_images(
    root: &Root,
    commands: &[RebuildCommand],
    saved: Vec<SavedImage>,
) -> Result<&'static str> {
    say("The rebuild failed. Putting the files back, and rebuilding as it was.");
    let failures = commands.iter().filter(|command| command.run(root).is_err()).count();
    if failures == 0 {
        return Ok("every change was taken back");
    }
    let restored: Vec<_> = saved.into_iter().map(|image| image.put_back(root)).collect();
    restored.into_iter().collect::<Result<()>>()?;
    Ok("every file was put back, but the rebuild fails that way too: mend what it reports")
}

/// A nameless copy of an image, kept in case the rebuild fails. On a full partition, dracut deletes
/// the old image, and `kernel-install` leaves half of the new one.
struct SavedImage {
    path: PathBuf,
    mode: u32,
    copy: File,
}

impl SavedImage {
    fn of(root: &Root, path: &Path) -> Result<Self> {
        let save = || {
            let mut copy = root.temporary_file()?;
            io::copy(&mut root.open_file(path)?, &mut copy)?;
            copy.rewind()?;
            io::Result::Ok(Self { path: path.into(), mode: mode_of(root, path)?, copy })
        };
        save().with_context(|| format!("cannot keep a copy of {} in /var/tmp", shown(path)))
    }

    fn put_back(mut self, root: &Root) -> Result<()> {
        let mut bytes = Vec::new();
        self.copy.read_to_end(&mut bytes)?;
        let change = FileChange::write(&self.path, bytes, self.mode);
        if change.is_done(root) || change.apply(root).is_ok() {
            return Ok(());
        }
        // The partition may have no room for the broken file and the saved one together.
        let replaced = root.remove_file(&self.path).and_then(|()| change.apply(root));
        replaced.with_context(|| format!("cannot restore {}", shown(&self.path)))
    }
}
