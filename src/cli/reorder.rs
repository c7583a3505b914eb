use super::{Global, print, print_to_stderr, require_root};
use crate::reorder::{self, ReorderOptions};
use crate::report::reordering::ReorderReport;
use crate::report::words::size;
use crate::report::write_json;
use anyhow::Result;
use engine::workload::Workload;
use linux::Host;
use linux::process::alarm::Alarm;
use model::units::Bytes;
use nix::sys::signal::{SigSet, Signal};
use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::Instant;

#[derive(clap::Args)]
pub(crate) struct ReorderArgs {
    /// Say what would move and what that would gain, and change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Move even if the gain is small. No safety check is skipped
    #[arg(long)]
    force: bool,
    /// Move nothing unless the settings ask for it, and keep to their time limit
    #[arg(long, conflicts_with = "force")]
    at_shutdown: bool,
    /// Only check, and put right, the files of a run that was killed or lost power
    #[arg(long, conflicts_with_all = ["dry_run", "force", "at_shutdown", "json"])]
    recover: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(global: &Global, args: &ReorderArgs) -> Result<ExitCode> {
    require_root("to read the plans and to move files' blocks")?;
    // A program cannot start while its file is being moved, so this process must not be suspended.
    SigSet::from_iter([Signal::SIGTSTP, Signal::SIGTTOU]).thread_block()?;
    let _alarm = Alarm::set();
    // This comes before the settings are read, so that no mistake in them keeps a file damaged.
    if !args.dry_run {
        let host = Host::open(&global.root)?;
        reorder::recover(&host)?;
        if args.recover {
            return reorder::damage::ensure_no_leftover(&host).map(|()| ExitCode::SUCCESS);
        }
    }
    let setup = global.setup(Workload::Boot)?;
    if args.at_shutdown && !setup.settings.reorder {
        return Ok(ExitCode::SUCCESS);
    }
    let deadline = args.at_shutdown.then(|| Instant::now() + setup.settings.reorder_limit);
    let options = ReorderOptions { dry_run: args.dry_run, force: args.force, deadline };
    let (mut volumes, mut refusals) = (Vec::new(), Vec::new());
    for result in reorder::reorder(&setup, options, &mut show_progress)? {
        match result {
            Ok(volume) => volumes.push(volume),
            Err(refusal) => refusals.push(format!("{refusal:#}")),
        }
    }
    anyhow::ensure!(refusals.is_empty() || !volumes.is_empty(), "{}", refusals.join("; "));
    for refusal in &refusals {
        log::warn!("{refusal}");
    }
    let report = ReorderReport::of(&volumes, options);
    print(|output| if args.json { write_json(output, &report) } else { report.write_text(output) })
}

fn show_progress(done: Bytes, total: Bytes) {
    let percent = done.0 * 100 / total.0.max(1);
    // On a terminal, each line but the last is overwritten by the next.
    let end = if io::stderr().is_terminal() && done < total { '\r' } else { '\n' };
    print_to_stderr(format_args!("Moving {}: {percent}%{end}", size(total)));
}
