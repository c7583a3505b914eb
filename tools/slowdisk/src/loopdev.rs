//! A loop device that leaves nothing behind.

use anyhow::{Context, Result, ensure};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

pub struct LoopDevice {
    path: PathBuf,
    sysfs: PathBuf,
    /// Queue settings outlive the attachment, so their old values are put back.
    undo: Vec<(PathBuf, String)>,
    _keep_attached: File,
}

impl LoopDevice {
    pub fn attach(file: &Path) -> Result<Self> {
        let mut losetup = Command::new("losetup");
        let shown = kit::run(losetup.args(["--find", "--show", "--direct-io=on"]).arg(file))?;
        let path = PathBuf::from(shown.trim());
        let held = File::open(&path);
        // Detaching an open device defers that to its last close, even if we are killed.
        kit::run(Command::new("losetup").arg("--detach").arg(&path))?;
        let sysfs = Path::new("/sys/block").join(path.strip_prefix("/dev")?);
        let direct = fs::read_to_string(sysfs.join("loop/dio"))?;
        ensure!(direct.trim() == "1", "{} refused direct I/O", path.display());
        Ok(Self { path, sysfs, undo: Vec::new(), _keep_attached: held? })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn set(&mut self, setting: &str, value: &str) -> Result<()> {
        let file = self.sysfs.join("queue").join(setting);
        let text = fs::read_to_string(&file)?;
        // A list of choices has the current one in brackets.
        let old = text.split(['[', ']']).nth(1).unwrap_or(text.trim());
        if old != value {
            fs::write(&file, value)
                .with_context(|| format!("cannot set {} to {value}", file.display()))?;
            self.undo.push((file, old.to_owned()));
        }
        Ok(())
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        for (file, old) in self.undo.iter().rev() {
            // One setting that cannot be restored must not keep the others from it.
            let _ = fs::write(file, old);
        }
    }
}
