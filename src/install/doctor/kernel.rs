//! The running kernel's features, each tried as a boot would use it.

use super::Findings;
use crate::host::kernel::Kernel;
use crate::host::root::Root;
use crate::record::opens::Opens;
use crate::record::probe::Probe;
use crate::settings::cmdline::Cmdline;
use crate::store::STATE;
use crate::sys::ring::Ring;
use rustix::fs::OFlags;
use std::io;

const PROBE_FALLBACK: &str = "without it, pages that are no longer used leave the plan more slowly";

pub fn check(root: &Root, findings: &mut Findings) {
    match Opens::new() {
        Ok(_) => findings.ok("the running kernel offers fanotify"),
        Err(error) => findings.fault(
            format_args!("fanotify is refused, so nothing can be learned: {error}"),
            "Use a kernel built with CONFIG_FANOTIFY, outside a container.",
        ),
    }
    match Ring::new() {
        Ok(_) => findings.ok("the running kernel offers io_uring"),
        Err(error) => findings.note(format_args!(
            "io_uring is refused, so plain fadvise loads the same pages: {error}"
        )),
    }
    match Kernel::open() {
        Ok(kernel) => match try_probe(&kernel, root) {
            Ok(true) => findings.ok("the use probe passes its test"),
            Ok(false) => findings
                .note(format_args!("the use probe does not work on this kernel; {PROBE_FALLBACK}")),
            Err(error) => findings.note(format_args!("the use probe could not be tested: {error}")),
        },
        Err(error) => findings.note(format_args!("the use probe could not be tested: {error:#}")),
    }
}

/// The test's file has no name, so it leaves nothing behind.
fn try_probe(kernel: &Kernel, root: &Root) -> io::Result<bool> {
    let probe = Probe::new(kernel)?;
    let open = |path| root.open_inside(path, OFlags::RDONLY | OFlags::DIRECTORY);
    Ok(probe.has_page_flags()
        && probe.passes_self_test(&open(STATE).or_else(|_| open("/var/lib"))?)?)
}

pub fn check_command_line(findings: &mut Findings) {
    let line = Cmdline::read(true);
    for argument in &line.faults {
        findings.fault(
            format_args!("the kernel argument `{argument}` is not understood"),
            "Use bootprefetch.enable=0, or bootprefetch.mode=record or replay.",
        );
    }
    if line.disabled {
        findings.note("the kernel command line turned bootprefetch off for this boot");
    }
}
