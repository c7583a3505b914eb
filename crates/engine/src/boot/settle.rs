//! Decides when the boot is over.

use super::protocol::ControlRequest;
use super::{client, guard, runtime};
use crate::clock::Startup;
use crate::settings::Settings;
use linux::Host;
use linux::logging::OrLog;
use linux::process::systemd::{self, Properties};
use std::path::Path;
use std::time::{Duration, Instant};

const DISPLAY_MANAGER: &str = "/etc/systemd/system/display-manager.service";
const SESSIONS: &str = "/run/systemd/sessions";
const MIN_CHECK_PERIOD: Duration = Duration::from_millis(50);
const MAX_CHECK_PERIOD: Duration = Duration::from_millis(500);

/// Returns once the boot has settled, or the recorder has ended at its own time limit.
pub fn wait(host: &Host, settings: &Settings, runtime_dir: &Path) {
    let began = Instant::now();
    let check_period = settings.settle.clamp(MIN_CHECK_PERIOD, MAX_CHECK_PERIOD);
    let wait_until = |is_done: &dyn Fn() -> bool| {
        while !is_done() && runtime::is_recording(runtime_dir) && began.elapsed() < settings.limit {
            std::thread::sleep(check_period);
        }
    };
    let tell = |request| client::ask(runtime_dir, &request).or_log("tell the recorder");
    let announce = |has_desktop, ends_in: Option<Duration>| {
        tell(ControlRequest::Settling { has_desktop, ends_in_ms: ends_in.map(Into::into) });
    };
    let mut booted_at = began;
    if let Some(unit) = &settings.end_unit {
        wait_until(&|| is_active(unit));
        tell(ControlRequest::Booted);
        booted_at = Instant::now();
        announce(false, Some(settings.settle));
    } else {
        announce(false, Some(settings.settle));
        // A display manager may not have started yet, so we wait for it up to the settling time.
        wait_until(&|| {
            awaits_login(host) || has_user_session(host) || began.elapsed() >= settings.settle
        });
        if awaits_login(host) {
            announce(true, None);
            wait_until(&|| has_user_session(host));
            booted_at = Instant::now();
            announce(true, Some(settings.settle));
        }
    }
    wait_until(&|| booted_at.elapsed() >= settings.settle);
}

/// When systemd finished starting up. Returns None if it has not, or if `root` is not the running
/// system.
pub fn startup(root: &Path) -> Option<Startup> {
    if root != Path::new("/") || !Path::new(systemd::RUNNING).exists() {
        return None;
    }
    let [finish, firmware] = ["FinishTimestampMonotonic", "FirmwareTimestampMonotonic"];
    let times = Properties::of(None, &format!("{finish},{firmware}")).or_log("ask systemd")?;
    let startup =
        Startup { finished_us: times.number(finish), firmware_us: times.number(firmware) };
    (startup.finished_us > 0).then_some(startup)
}

/// Whether a display manager is running. One that is only installed, as on a server, brings no login.
fn awaits_login(host: &Host) -> bool {
    let alias = host.root.outside(DISPLAY_MANAGER);
    let unit = std::fs::read_link(&alias).unwrap_or(alias);
    unit.file_name().is_some_and(|name| guard::is_running(host, &name.to_string_lossy()))
}

/// Whether a local user is logged in. Greeters and service managers have sessions of other classes.
fn has_user_session(host: &Host) -> bool {
    let Ok(entries) = std::fs::read_dir(host.root.outside(SESSIONS)) else { return false };
    // The directory also holds a FIFO for each session.
    let files =
        entries.flatten().filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
    let mut sessions = files.filter_map(|entry| std::fs::read_to_string(entry.path()).ok());
    sessions.any(|session| {
        let has = |wanted| session.lines().any(|line| line == wanted);
        (has("CLASS=user") || has("CLASS=user-early")) && !has("REMOTE=1")
    })
}

fn is_active(unit: &str) -> bool {
    let properties = Properties::of(Some(unit), "ActiveState").unwrap_or_default();
    matches!(properties.text("ActiveState"), Some("active" | "reloading"))
}
