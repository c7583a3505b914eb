//! Turns a disk's readahead down to one page, so that a fault reads only the page that it needs.
//!
//! Three things put the setting back: our own end, a watchdog process if we die or freeze, and a
//! file in the runtime directory for the next command if both are killed. A reboot does, too.

use crate::host::disk::Device;
use crate::host::kernel::Kernel;
use crate::logging::OrLog;
use crate::sys::mapping::machine_page;
use crate::sys::process::Watchdog;
use rustix::fs::OFlags;
use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

const WATCHDOG_TIMEOUT_S: i64 = 120;
/// Holds the usual value and the setting's path under `/sys`.
const SAVED_SETTING: &str = "readahead-to-restore";

/// Dropping it restores the setting.
pub(crate) struct LoweredReadahead {
    runtime_dir: PathBuf,
    watchdog: Option<Watchdog>,
}

impl LoweredReadahead {
    pub(crate) fn new(kernel: &Kernel, device: &Device, runtime_dir: &Path) -> Option<Self> {
        let path = format!("{}/read_ahead_kb", device.queue);
        let setting = kernel.sys.open(&path, OFlags::RDWR).or_log("open read_ahead_kb")?;
        let (usual, lowered) = (kernel.sys.text(&path)?, lowered());
        // Another instance's trial is under way, and only it knows what to put back.
        if usual == lowered.trim_end() {
            return None;
        }
        let restore = || restore_if_lowered(&setting, &lowered, &usual);
        let watchdog = Watchdog::new(setting.as_fd(), Some(WATCHDOG_TIMEOUT_S), restore);
        let watchdog = Some(watchdog.or_log("start a watchdog")?);
        let guard = Self { runtime_dir: runtime_dir.to_owned(), watchdog };
        let saved = fs::write(runtime_dir.join(SAVED_SETTING), format!("{usual} {path}"));
        saved.or_log("save the readahead")?;
        setting.write_all_at(lowered.as_bytes(), 0).or_log("lower the readahead")?;
        Some(guard)
    }
}

impl Drop for LoweredReadahead {
    fn drop(&mut self) {
        drop(self.watchdog.take());
        restore_readahead(&self.runtime_dir);
    }
}

/// Puts the readahead back if a trial was killed before it could.
pub(crate) fn restore_readahead(runtime_dir: &Path) {
    let saved_at = runtime_dir.join(SAVED_SETTING);
    let Ok(saved) = fs::read_to_string(&saved_at) else { return };
    let Some((usual, path)) = saved.split_once(' ') else { return };
    let path = Path::new("/sys").join(path);
    if path.ends_with("read_ahead_kb")
        && fs::read_to_string(&path).is_ok_and(|now| now == lowered())
    {
        fs::write(path, usual).or_log("restore the readahead");
    }
    fs::remove_file(saved_at).or_log("remove the saved readahead");
}

/// Any other value has been set by someone else since, and stays.
#[expect(clippy::unused_result_ok, reason = "the watchdog may not allocate, so it cannot log")]
fn restore_if_lowered(setting: &File, lowered: &str, usual: &str) {
    let mut now = [0; 32];
    if setting.read_at(&mut now, 0).is_ok_and(|length| now[..length] == *lowered.as_bytes()) {
        setting.write_all_at(usual.as_bytes(), 0).ok();
    }
}

/// One page, as sysfs shows it.
fn lowered() -> String {
    format!("{}\n", machine_page().bytes().0 / 1024)
}
