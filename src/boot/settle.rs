//! Decides when the boot is over.

use super::protocol::Request;
use super::{client, guard, runtime};
use crate::host::Host;
use crate::settings::Settings;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const DISPLAY_MANAGER: &str = "/etc/systemd/system/display-manager.service";
const SESSIONS: &str = "/run/systemd/sessions";
const CHECK_PERIOD: Duration = Duration::from_millis(500);

/// Returns once the boot has settled, or the recorder has ended at its own time limit.
pub fn wait(host: &Host, settings: &Settings, runtime_dir: &Path) {
    let began = Instant::now();
    let wait_for = |is_done: &dyn Fn() -> bool| {
        while !is_done() && runtime::is_recording(runtime_dir) && began.elapsed() < settings.limit {
            std::thread::sleep(CHECK_PERIOD.min(settings.settle).max(CHECK_PERIOD / 10));
        }
    };
    let settle = || {
        let since = Instant::now();
        wait_for(&|| since.elapsed() >= settings.settle);
    };
    if let Some(unit) = &settings.end_unit {
        wait_for(&|| is_active(unit));
        client::ask(runtime_dir, &Request::Booted).ok();
        return settle();
    }
    let since = Instant::now();
    wait_for(&|| has_user_session(host) || since.elapsed() >= settings.settle);
    if awaits_login(host) {
        wait_for(&|| has_user_session(host));
        settle();
    } else {
        wait_for(&|| since.elapsed() >= settings.settle);
    }
}

/// A display manager that is installed but not started, as on a server, brings no login.
fn awaits_login(host: &Host) -> bool {
    let alias = host.root.outside(DISPLAY_MANAGER);
    let unit = std::fs::read_link(&alias).unwrap_or(alias);
    unit.file_name().is_some_and(|name| guard::is_running(host, &name.to_string_lossy()))
}

/// Greeters and service managers have sessions too, of other classes.
fn has_user_session(host: &Host) -> bool {
    let entries = std::fs::read_dir(host.root.outside(SESSIONS)).into_iter().flatten().flatten();
    // The directory also holds a FIFO for each session.
    let files = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
    let mut sessions = files.filter_map(|entry| std::fs::read_to_string(entry.path()).ok());
    sessions.any(|session| {
        let has = |wanted| session.lines().any(|line| line == wanted);
        (has("CLASS=user") || has("CLASS=user-early")) && !has("REMOTE=1")
    })
}

fn is_active(unit: &str) -> bool {
    let mut systemctl = Command::new("systemctl");
    systemctl.args(["is-active", "--quiet", "--", unit]).stdin(Stdio::null()).stderr(Stdio::null());
    systemctl.status().is_ok_and(|status| status.success())
}
