//! File changes and the initramfs rebuild that follows them, done wholly or not at all.

use super::InstallOptions;
use super::change::{FileChange, UndoLog};
use super::generator::RebuildCommand;
use super::output::{announce, say};
use super::tree::Tree;
use anyhow::{Context, Result, anyhow, bail};

pub(crate) struct InstallTransaction {
    pub changes: Vec<FileChange>,
    pub rebuild: Vec<RebuildCommand>,
}

impl InstallTransaction {
    pub(crate) fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.rebuild.is_empty()
    }

    pub(crate) fn run(&self, tree: &Tree, options: InstallOptions) -> Result<()> {
        let mut undo_log = UndoLog::default();
        for change in &self.changes {
            announce(options, change.verb(), change.path);
            if !options.dry_run
                && let Err(error) = undo_log.apply(tree, change)
            {
                undo_log.undo(tree).with_context(|| format!("{error:#}; also"))?;
                bail!("{error:#}; nothing was changed");
            }
        }
        for (index, command) in self.rebuild.iter().enumerate() {
            announce(options, "run", command);
            if !options.dry_run
                && let Err(error) = command.run(tree)
            {
                let undone = undo_log.undo(tree);
                let rebuilt = restore_images(tree, &self.rebuild[..=index], &error);
                undone.with_context(|| {
                    format!("{error:#}; mend that and run it again before you reboot; also")
                })?;
                return Err(rebuilt);
            }
        }
        Ok(())
    }
}

/// Runs the commands again on the restored files, because they may have replaced the images of
/// some kernels before `error`. Returns the error to report.
fn restore_images(
    tree: &Tree,
    commands: &[RebuildCommand],
    error: &anyhow::Error,
) -> anyhow::Error {
    say("The rebuild failed. Putting the files back, and rebuilding as it was.");
    let mut all_restored = true;
    for command in commands {
        all_restored &= command.run(tree).is_ok();
    }
    if all_restored {
        return anyhow!("{error:#}; every change was taken back");
    }
    anyhow!(
        "{error:#}; every file was put back, but the rebuild fails that way too: \
         mend what it reports, and run it again before you reboot"
    )
}
