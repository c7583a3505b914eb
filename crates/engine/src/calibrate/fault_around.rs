//! Turns the kernel's fault-around off, so that a fault maps only the page that it needs.
//!
//! The setting applies to the whole machine, so it must be restored whatever happens to us. A
//! watchdog process restores it, even if we are killed or frozen. If the watchdog is killed, we
//! restore it at once. If both are killed together, the next session finds the saved value in the
//! runtime directory and restores it.

use linux::kernel::{KernelDir, lockdown};
use linux::logging::OrLog;
use linux::sys::mapping::machine_page;
use linux::sys::process::Watchdog;
use rustix::fs::OFlags;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const SETTING: &str = "fault_around_bytes";
/// The file that holds the usual value. The process that wrote it keeps it locked.
const SAVED_SETTING: &str = "fault-around-to-restore";

/// Dropping it restores the setting.
pub(super) struct FaultAroundOff {
    watchdog: Option<Watchdog>,
    debugfs: KernelDir,
    saved_at: PathBuf,
    _saved: File,
}

impl FaultAroundOff {
    /// Turns fault-around off for `limit` at most. Returns None if the kernel does not allow that.
    pub(super) fn new(runtime_dir: &Path, limit: Duration) -> Option<Self> {
        // Under lockdown, the mere attempt would leave a complaint in the kernel's log.
        if lockdown().is_some() {
            return None;
        }
        let debugfs = KernelDir::mount("debugfs").or_log("mount debugfs")?;
        let (usual, off) = (debugfs.text(SETTING)?, one_page());
        // Someone else has turned it off, and may turn it on again at any time.
        if usual == off.trim_end() {
            return None;
        }
        // An open debugfs file can be read only once, so we, the watchdog and our stand-in thread
        // each open our own.
        let open = || debugfs.open(SETTING, OFlags::RDWR).or_log("open fault_around_bytes");
        let (setting, watchdogs, stand_ins) = (open()?, open()?, open()?);
        let restore = || restore_if_off(&watchdogs, &off, &usual);
        let stand_in = {
            let usual = usual.clone();
            move || restore_if_off(&stand_ins, &one_page(), &usual)
        };
        let watchdog = Watchdog::new(watchdogs.as_fd(), Some(limit), restore)
            .and_then(|watchdog| watchdog.with_stand_in(stand_in))
            .or_log("start a watchdog")?;
        let saved = save(runtime_dir, &usual).or_log("save fault_around_bytes")?;
        let saved_at = runtime_dir.join(SAVED_SETTING);
        let guard = Self { watchdog: Some(watchdog), debugfs, saved_at, _saved: saved };
        rustix::io::write(&setting, off.as_bytes()).or_log("turn fault-around off")?;
        // The stand-in may have acted before that write, and so found nothing to restore.
        if guard.watchdog.as_ref().is_some_and(Watchdog::has_ended) {
            restore_if_off(&setting, &off, &usual);
            return None;
        }
        Some(guard)
    }

    pub(super) fn holds(&self) -> bool {
        self.debugfs.text(SETTING).is_some_and(|now| now == one_page().trim_end())
    }
}

impl Drop for FaultAroundOff {
    fn drop(&mut self) {
        drop(self.watchdog.take());
        fs::remove_file(&self.saved_at).or_log("remove the saved fault_around_bytes");
    }
}

/// Puts the setting back if an exact run was killed together with its watchdog.
pub(crate) fn restore_fault_around(runtime_dir: &Path) {
    let saved_at = runtime_dir.join(SAVED_SETTING);
    let Ok(saved) = File::open(&saved_at) else { return };
    if saved.try_lock().is_err() {
        return;
    }
    let restore = || {
        let setting = KernelDir::mount("debugfs")?.open(SETTING, OFlags::RDWR)?;
        restore_if_off(&setting, &one_page(), &io::read_to_string(&saved)?);
        fs::remove_file(&saved_at)
    };
    restore().or_log("restore fault_around_bytes");
}

fn save(runtime_dir: &Path, usual: &str) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(runtime_dir)?;
    let mut saved = File::create(runtime_dir.join(SAVED_SETTING))?;
    saved.try_lock()?;
    saved.write_all(usual.as_bytes())?;
    Ok(saved)
}

/// The value that turns it off, as debugfs shows it.
fn one_page() -> String {
    format!("{}\n", machine_page().bytes())
}

/// Restores the setting only if it is still off. Any other value was set by someone else, and is
/// left alone.
#[expect(clippy::unused_result_ok, reason = "the watchdog may not allocate, so it cannot log")]
fn restore_if_off(setting: &File, off: &str, usual: &str) {
    let mut now = [0; 32];
    if rustix::io::read(setting, &mut now).is_ok_and(|length| now[..length] == *off.as_bytes()) {
        rustix::io::write(setting, usual.as_bytes()).ok();
    }
}
