//! The settings, the plan, and any damage that `reorder` has met.

use super::DoctorReport;
use crate::reorder::{advice, damage};
use crate::report::reordering::layout_advice;
use engine::settings::Settings;
use engine::store;
use engine::store::envelope::Refusal;
use engine::workload::Workload;
use linux::files::root::Root;
use std::time::Duration;

/// `TimeoutStartSec` of the units that the boot waits for.
const UNIT_TIMEOUT: Duration = Duration::from_secs(180);

/// Returns the settings that a boot would use.
pub(crate) fn check_settings_and_plan(root: &Root, report: &mut DoctorReport) -> Settings {
    let settings = check_settings(root, report);
    check_plan(root, &settings, report);
    for notice in damage::notices(root) {
        report.fault(notice.finding, notice.remedy);
    }
    settings
}

fn check_settings(root: &Root, report: &mut DoctorReport) -> Settings {
    let (settings, fault) = Settings::load_what_is_valid(root);
    match fault {
        Some(fault) => report.fault(
            fault,
            "Correct it; until then a boot uses the default. See bootprefetch-config(5).",
        ),
        None if settings.wait_limit >= UNIT_TIMEOUT => report.fault(
            "wait_limit_seconds is longer than systemd waits for the units",
            format_args!("Set it below {}.", UNIT_TIMEOUT.as_secs()),
        ),
        None => report.ok("the settings are valid"),
    }
    settings
}

fn check_plan(root: &Root, settings: &Settings, report: &mut DoctorReport) {
    match store::load_plan(root, &Workload::Boot) {
        Ok(Some((plan, path))) => {
            report.ok(format_args!("the plan {path} is intact"));
            if let Some(gain) = advice::gain(&root.outside("/"), &plan) {
                report.note(layout_advice(gain));
            }
        }
        Ok(None) if store::is_squashed(root) => report.fault(
            format_args!("there is no plan, and the server keeps {} from us", store::STATE),
            format_args!("Put a plan at {}, or export with no_root_squash.", store::VENDOR_PLAN),
        ),
        Ok(None) if settings.frozen => report.fault(
            "there is no plan, and `frozen` forbids learning one",
            "Run `bootprefetch import FILE`, or set `frozen = false`.",
        ),
        Ok(None) => report.note("there is no plan yet: the next boot learns one"),
        Err(error) => {
            let remedy = match error.downcast_ref() {
                Some(Refusal::Newer { .. }) => "Upgrade bootprefetch, or remove the file.",
                _ => "Remove the file, then run `bootprefetch merge` or reboot.",
            };
            report.fault(format_args!("{error:#}"), remedy);
        }
    }
}
