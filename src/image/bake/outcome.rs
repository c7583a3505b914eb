//! What one boot of a copy has shown, and how its failure is told.

use super::Purpose;
use crate::install::{FileChange, say};
use crate::report::words::{count, size};
use anyhow::{Context, Result, bail};
use engine::planner::privacy::remove_private_names;
use engine::store::{self, MACHINE, MachineFacts};
use engine::workload::Workload;
use linux::Host;
use linux::files::root::Root;
use linux::process::systemd::Properties;
use model::history::History;
use model::history::estimate::Reads;
use model::plan::Plan;
use model::plan::path::printable;
use model::units::Bytes;
use std::collections::BTreeMap;
use std::path::Path;

/// What `check_unit` needs to know of a unit.
pub(super) const UNIT_PROPERTIES: &str = "LoadState,ActiveState,InactiveExitTimestampMonotonic";
const CONSOLE_LINES_SHOWN: usize = 12;

pub(super) struct Learned {
    pub plan: Plan,
    pub reads: Reads,
    pub bytes_used: Bytes,
    /// What holds for any machine with this kernel, so that a clone need not find it out again.
    pub of_kernel: MachineFacts,
}

impl Learned {
    /// `state` is the directory of the copy in which the boot has left its plan and its history.
    pub(super) fn read(copy: &Path, state: &str, with_home: bool) -> Result<Self> {
        let host = Host::open(copy)?;
        let plan = store::load::<Plan>(&host.root, &format!("{state}/boot.plan"))?;
        let history = store::load::<History>(&host.root, &format!("{state}/boot.history"))?;
        let boot = history.and_then(|mut history| history.boots.pop());
        let (plan, boot) = plan.zip(boot).context("the boot has recorded nothing")?;
        let mut plan = plan.portable();
        // Only the copy knows the users and the owners that this boot has made.
        if !with_home {
            remove_private_names(&mut plan, &host, &Workload::Boot)?;
        }
        let disks: BTreeMap<_, _> = boot.disks.iter().map(|disk| (&disk.name, disk)).collect();
        let reads = Reads {
            requests: disks.values().map(|disk| disk.requests).sum(),
            bytes: disks.values().map(|disk| disk.bytes).sum(),
        };
        let (bytes_used, files) =
            (boot.tally().used(), count(boot.files_recorded as usize, "file"));
        say(format_args!("  it used {} of {files}", size(bytes_used)));
        let mut of_kernel: MachineFacts =
            store::load_or_default(&host.root, &format!("{state}/machine"));
        of_kernel.disks.clear();
        Ok(Self { plan, reads, bytes_used, of_kernel })
    }
}

/// An image may have been booted or baked before. Its old state must not steer the boots.
pub(super) fn forget_earlier_boots(root: &Root, purpose: Purpose) -> Result<()> {
    let mut paths = vec![Workload::Boot.history(), MACHINE.into()];
    paths.extend((purpose == Purpose::Baseline).then(|| Workload::Boot.traces()));
    for path in paths.into_iter().filter(|path| root.exists(path)) {
        FileChange::remove(path).apply(root)?;
    }
    Ok(())
}

/// Fails unless the unit has come up.
pub(super) fn check_unit(unit: &str, properties: &Properties, console: &[u8]) -> Result<()> {
    let has_run = properties.number::<u64>("InactiveExitTimestampMonotonic") > 0;
    match (properties.text("LoadState"), properties.text("ActiveState")) {
        (Some("not-found" | "masked"), _) => bail!("there is no unit {unit}, or it is masked"),
        (_, Some("active" | "reloading")) => Ok(()),
        // A oneshot unit has done its work and ended.
        (_, Some("inactive")) if has_run => Ok(()),
        _ => bail!("{unit} failed, or does not start without a network{}", last_words(console)),
    }
}

/// The last lines of a console, worded as the end of an error message.
pub(super) fn last_words(console: &[u8]) -> String {
    let lines = console.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let last = lines.rev().filter(|line| !line.is_empty()).take(CONSOLE_LINES_SHOWN);
    let mut quoted: Vec<_> = last.map(|line| format!("\n  {}", printable(line))).collect();
    quoted.reverse();
    format!(". Its console ended with:{}\n", quoted.concat())
}
