//! Recognises boots that are unlike the usual one, and would spoil the plan if they were learned.

use crate::settings::cmdline::Cmdline;
use linux::Host;

/// Why this boot is not an ordinary one, as far as can be known when it begins.
pub(crate) fn special_boot(host: &Host, cmdline: &Cmdline) -> Option<String> {
    if let Some(word) = &cmdline.special {
        return Some(format!("the kernel command line has `{word}`"));
    }
    for link in ["/system-update", "/etc/system-update"] {
        if host.root.exists(link) {
            return Some(format!("{link} asks for an offline update"));
        }
    }
    if host.kernel.proc.open("vmcore", rustix::fs::OFlags::PATH).is_ok() {
        return Some("this kernel was started to save a crash dump".to_owned());
    }
    None
}

/// Whether a boot that began as an ordinary one has failed into a repair shell.
pub(crate) fn fell_into_rescue(host: &Host) -> bool {
    ["emergency.service", "rescue.service"].iter().any(|unit| is_running(host, unit))
}

/// systemd keeps a link in /run for each service that has been started and not yet stopped.
pub fn is_running(host: &Host, service: &str) -> bool {
    host.root.exists(format!("/run/systemd/units/invocation:{service}"))
}
