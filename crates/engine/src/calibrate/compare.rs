//! Changes the next boot's mode between merges, as `bootprefetch compare` does.

use super::decide;
use crate::store::{self, EARLY_PLAN, Writer};
use crate::workload::Workload;
use anyhow::{Result, ensure};
use linux::files::root::Root;
use model::history::History;
use model::plan::{Plan, ReplayMode};

/// Asks for this many control boots, in place of any that are left. Returns the next boot's mode.
pub fn request_control_boots(root: &Root, workload: &Workload, boots: u8) -> Result<ReplayMode> {
    ensure!(
        root.exists(workload.plan()),
        "there is no plan at {} to compare with: record a boot, or `import` a plan",
        root.outside(workload.plan()).display()
    );
    let writer = Writer::lock(root)?;
    let mut history: History = store::load_or_restart(root, &workload.history())?;
    history.controls_wanted = boots;
    // The plan is written first, so that no request is left behind if that fails.
    update_stored_plans(root, workload, &writer, &history)?;
    writer.save(&workload.history(), &history)?;
    Ok(decide::next_mode(&history))
}

/// Updates the mode in the stored plans. Their pages do not change, so this is also allowed for a
/// frozen plan.
pub fn update_stored_plans(
    root: &Root,
    workload: &Workload,
    writer: &Writer,
    history: &History,
) -> Result<()> {
    let own = workload.plan();
    let paths = if workload.policy().is_boot { vec![EARLY_PLAN, &own] } else { vec![&*own] };
    for path in paths {
        if let Some(mut plan) = store::load::<Plan>(root, path)? {
            plan.next_run = decide::next_run(history, workload.policy());
            writer.save(path, &plan)?;
        }
    }
    Ok(())
}
