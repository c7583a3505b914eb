//! File changes and the rebuild that follows them, done wholly or not at all.

use super::Options;
use super::change::{Change, Journal};
use super::generator::Invocation;
use super::tree::Tree;
use anyhow::{Result, anyhow};
use std::fmt::Display;
use std::io::{self, Write};

/// Prints a line. A closed pipe must not stop the work half-way, as `println!` would.
pub fn say(line: impl Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

pub fn announce(options: Options, verb: &str, object: impl Display) {
    say(format_args!("  {}{verb} {object}", if options.dry_run { "would " } else { "" }));
}

pub struct Job {
    pub changes: Vec<Change>,
    pub rebuild: Vec<Invocation>,
}

impl Job {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.rebuild.is_empty()
    }

    pub fn run(&self, tree: &Tree, options: Options) -> Result<()> {
        let mut journal = Journal::default();
        for change in &self.changes {
            announce(options, change.verb(), change.path);
            if !options.dry_run
                && let Err(error) = journal.apply(tree, change)
            {
                journal.undo()?;
                return Err(anyhow!("{error:#}; nothing was changed"));
            }
        }
        for (index, command) in self.rebuild.iter().enumerate() {
            announce(options, "run", command);
            if !options.dry_run
                && let Err(error) = command.run(tree)
            {
                journal.undo()?;
                return Err(self.rebuild_again(tree, index, &error));
            }
        }
        Ok(())
    }

    /// Some kernels' images may have been replaced before command `failed` gave up.
    fn rebuild_again(&self, tree: &Tree, failed: usize, error: &anyhow::Error) -> anyhow::Error {
        say("The rebuild failed. Putting the files back, and rebuilding as it was.");
        let failures = self.rebuild[..=failed].iter().filter(|command| command.run(tree).is_err());
        if failures.count() == 0 {
            return anyhow!("{error:#}; every change was taken back");
        }
        anyhow!(
            "{error:#}; every file was put back, but the rebuild fails that way too: \
             mend what it reports, and run it again before you reboot"
        )
    }
}
