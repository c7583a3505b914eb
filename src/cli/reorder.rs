use super::{Global, need_root, print};
use crate::host::alarm::Alarm;
use crate::reorder::{self, Options};
use crate::report::{reordering, words::size, write_json};
use crate::store::Workload;
use anyhow::Result;
use nix::sys::signal::{SigSet, Signal};
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Instant;

#[derive(clap::Args)]
pub struct Args {
    /// Say what would move and what that would gain, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Move even if the gain is small. No safety check is skipped
    #[arg(long)]
    force: bool,
    /// Do nothing unless the settings ask for it, and keep to their time limit
    #[arg(long, conflicts_with = "force")]
    at_shutdown: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(global: &Global, args: &Args) -> Result<ExitCode> {
    need_root("to read the plans and to move files' blocks")?;
    let setup = global.setup(Workload::Boot)?;
    if args.at_shutdown && !setup.settings.reorder {
        return Ok(ExitCode::SUCCESS);
    }
    // Suspended in mid-move, we would keep a program from starting.
    [Signal::SIGTSTP, Signal::SIGTTOU].into_iter().collect::<SigSet>().thread_block()?;
    let _alarm = Alarm::set();
    let deadline = args.at_shutdown.then(|| Instant::now() + setup.settings.reorder_limit);
    let options = Options { dry_run: args.dry_run, force: args.force, deadline };
    let (mut accounts, mut refusals) = (Vec::new(), Vec::new());
    for result in reorder::reorder(&setup, options, &mut show_progress)? {
        match result {
            Ok(account) => accounts.push(account),
            Err(refusal) => refusals.push(format!("{refusal:#}")),
        }
    }
    anyhow::ensure!(refusals.is_empty() || !accounts.is_empty(), "{}", refusals.join("; "));
    refusals.iter().for_each(|refusal| log::warn!("{refusal}"));
    let summary = reordering::Summary::of(&accounts, options);
    print(
        |output| if args.json { write_json(output, &summary) } else { summary.write_text(output) },
    )
}

fn show_progress(done: u64, all: u64) {
    let is_overwritten = io::stderr().is_terminal() && done < all;
    let (percent, end) = (done * 100 / all.max(1), if is_overwritten { '\r' } else { '\n' });
    write!(io::stderr(), "Moving {}: {percent}%{end}", size(all)).ok();
}
