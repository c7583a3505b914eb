//! Boots that would teach the wrong thing.

use crate::host::Host;
use crate::settings::cmdline::Cmdline;

/// Why this boot is no ordinary one, as far as can be known when it begins.
pub fn special_boot(host: &Host, cmdline: &Cmdline) -> Option<String> {
    let update =
        ["/system-update", "/etc/system-update"].into_iter().find(|at| host.root.exists(at));
    let is_crash_dump = host.kernel.proc.open("vmcore", rustix::fs::OFlags::PATH).is_ok();
    (cmdline.special.as_ref().map(|word| format!("the kernel command line has `{word}`")))
        .or(update.map(|link| format!("{link} asks for an offline update")))
        .or(is_crash_dump.then(|| "this kernel was started to save a crash dump".to_owned()))
}

/// A boot can also end up in a repair shell by failing.
pub fn fell_into_rescue(host: &Host) -> bool {
    ["emergency.service", "rescue.service"].iter().any(|unit| is_running(host, unit))
}

/// systemd keeps a link for each service that has been started and not stopped.
pub fn is_running(host: &Host, service: &str) -> bool {
    host.root.exists(&format!("/run/systemd/units/invocation:{service}"))
}
