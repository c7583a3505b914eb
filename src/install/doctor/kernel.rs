//! The running kernel's features, each tried as a boot would use it.

use super::DoctorReport;
use anyhow::Result;
use engine::record::opens::Opens;
use engine::record::probe::Probe;
use engine::record::self_test::{self, ProbeQuality};
use engine::settings::cmdline::Cmdline;
use engine::store::STATE;
use linux::files::root::Root;
use linux::kernel::Kernel;
use linux::sys::ring::Ring;
use rustix::fs::OFlags;

pub(crate) fn check_features(root: &Root, report: &mut DoctorReport) {
    match Opens::new() {
        Ok(_) => report.ok("the running kernel offers fanotify"),
        Err(error) => report.fault(
            format_args!("fanotify is refused, so nothing can be learned: {error}"),
            "Use a kernel built with CONFIG_FANOTIFY, outside a container.",
        ),
    }
    match Ring::new() {
        Ok(_) => report.ok("the running kernel offers io_uring"),
        Err(error) => report.note(format_args!(
            "io_uring is refused, so plain fadvise loads the same pages: {error}"
        )),
    }
    match try_probe(root) {
        Ok(ProbeQuality::Exact) => report.ok("the use probe passes its test"),
        Ok(ProbeQuality::CountsReadaround) => report.note(
            "the use probe works, but this kernel marks what it reads around a fault as used; \
             such pages stay in the plan for three boots",
        ),
        Ok(ProbeQuality::Broken) => report.note(
            "the use probe does not work on this kernel; \
             without it, pages that are no longer used leave the plan more slowly",
        ),
        Err(error) => report.note(format_args!("the use probe could not be tested: {error:#}")),
    }
    if Kernel::open().is_ok_and(|kernel| kernel.proc.text("pressure/io").is_none()) {
        report.note(
            "the kernel gives no pressure information, so replay pauses only when memory is nearly full; \
             the kernel argument psi=1 may turn it on",
        );
    }
}

/// The test uses an unnamed temporary file, so it leaves nothing behind.
fn try_probe(root: &Root) -> Result<ProbeQuality> {
    let kernel = Kernel::open()?;
    let probe = Probe::new(&kernel)?;
    if !probe.has_page_flags() {
        return Ok(ProbeQuality::Broken);
    }
    let open_dir = |path| root.open_inside(path, OFlags::RDONLY | OFlags::DIRECTORY);
    let dir = open_dir(STATE).or_else(|_| open_dir("/var/lib"))?;
    Ok(self_test::run(&probe, &dir)?)
}

pub(crate) fn check_command_line(report: &mut DoctorReport) {
    let cmdline = Cmdline::read(true);
    for argument in &cmdline.faults {
        report.fault(
            format_args!("the kernel argument `{argument}` is not understood"),
            "Use bootprefetch.enable=0, or bootprefetch.mode=record or replay.",
        );
    }
    if cmdline.disabled {
        report.note("the kernel command line turned bootprefetch off for this boot");
    }
}
