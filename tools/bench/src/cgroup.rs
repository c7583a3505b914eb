//! One boot's control group: it counts CPU time, limits memory and leaves no process behind.

use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

const MOUNTS: &str = "/sys/fs/cgroup";

/// A child of the caller's own group, in each hierarchy that is needed. The first is the v2 one.
pub struct BootCgroup(Vec<PathBuf>);

impl BootCgroup {
    pub fn create(memory: Option<u64>) -> Result<Self> {
        let unified = own_group("").context("no cgroup v2 hierarchy is mounted")?;
        let name = format!("bootprefetch-bench-{}", std::process::id());
        let mut group = Self(Vec::new());
        let mut add = |parent: &Path| {
            let dir = parent.join(&name);
            fs::create_dir(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
            group.0.push(dir.clone());
            anyhow::Ok(dir)
        };
        let child = add(&unified)?;
        // Where this v1 hierarchy exists, the container's systemd would otherwise make groups in ours.
        if let Some(parent) = own_group("name=systemd") {
            add(&parent)?;
        }
        if let Some(bytes) = memory {
            let limit = match own_group("memory") {
                Some(parent) => add(&parent)?.join("memory.limit_in_bytes"),
                None => {
                    delegate_memory(&unified)?;
                    child.join("memory.max")
                }
            };
            fs::write(limit, bytes.to_string()).context("cannot set the memory limit")?;
        }
        Ok(group)
    }

    /// The files to which a process writes its id to join the subgroup `part`.
    pub fn procs_files(&self, part: &str) -> Result<Vec<PathBuf>> {
        let procs_file = |dir: &PathBuf| {
            fs::create_dir_all(dir.join(part))?;
            Ok(dir.join(part).join("cgroup.procs"))
        };
        self.0.iter().map(procs_file).collect()
    }

    /// Every process in the group and below it.
    pub fn processes(&self) -> Vec<u32> {
        let (mut pids, mut dirs) = (Vec::new(), self.0.clone());
        while let Some(dir) = dirs.pop() {
            let listed = fs::read_to_string(dir.join("cgroup.procs")).unwrap_or_default();
            pids.extend(listed.lines().filter_map(|pid| pid.parse::<u32>().ok()));
            let below = fs::read_dir(dir).into_iter().flatten().flatten();
            dirs.extend(below.map(|entry| entry.path()).filter(|path| path.is_dir()));
        }
        pids
    }

    /// Whether a process has been killed for exceeding the memory limit.
    pub fn had_oom_kill(&self) -> bool {
        self.0.iter().any(|dir| has_oom_kill(dir))
    }

    /// The CPU time so far of everything in the group.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(self.0[0].join("cpu.stat"))?;
        let usage = stat.lines().find_map(|line| line.strip_prefix("usage_usec "));
        Ok(usage.context("cpu.stat has no usage_usec")?.parse::<f64>()? / 1e6)
    }
}

impl Drop for BootCgroup {
    fn drop(&mut self) {
        let Some(unified) = self.0.first() else { return };
        // If this fails and a process is left, the message below says so.
        let _ = fs::write(unified.join("cgroup.kill"), "1");
        for _ in 0..2000 {
            self.0.retain(|dir| remove_tree(dir).is_err());
            if self.0.is_empty() {
                return;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        eprintln!("cannot remove the control groups {:?}", self.0);
    }
}

/// v1 counts a kill in the victim's own group only, so this looks at every group below.
fn has_oom_kill(dir: &Path) -> bool {
    let events = ["memory.events", "memory.oom_control"].map(|f| fs::read_to_string(dir.join(f)));
    let mut lines = events.iter().flatten().flat_map(|text| text.lines());
    let mut below = fs::read_dir(dir).into_iter().flatten().flatten();
    lines.any(|line| line.strip_prefix("oom_kill ").is_some_and(|count| count != "0"))
        || below.any(|entry| has_oom_kill(&entry.path()))
}

fn remove_tree(dir: &Path) -> std::io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_tree(&entry.path())?;
        }
    }
    fs::remove_dir(dir)
}

/// The group that this program started in, for a v1 controller or, given "", for v2.
fn own_group(controller: &str) -> Option<PathBuf> {
    static AT_START: OnceLock<String> = OnceLock::new();
    let groups =
        AT_START.get_or_init(|| fs::read_to_string("/proc/self/cgroup").unwrap_or_default());
    let path = groups
        .lines()
        .find_map(|line| line.split_once(':')?.1.strip_prefix(controller)?.strip_prefix(":/"))?;
    let mounts = [controller.trim_start_matches("name="), "unified"];
    let mut groups = mounts.iter().map(|mount| Path::new(MOUNTS).join(mount).join(path));
    groups.find(|group| group.join("cgroup.procs").exists())
}

/// A v2 group can hand a controller to its children only while it has no process of its own.
fn delegate_memory(group: &Path) -> Result<()> {
    let enable = || fs::write(group.join("cgroup.subtree_control"), "+memory");
    if enable().is_err() {
        fs::create_dir_all(group.join("driver"))?;
        fs::write(group.join("driver/cgroup.procs"), "0")?;
        if let Err(error) = enable() {
            fs::write(group.join("cgroup.procs"), "0")?;
            fs::remove_dir(group.join("driver"))?;
            let advice = "run under `systemd-run --scope -p Delegate=yes`";
            return Err(error).context(format!("--memory needs a cgroup of its own: {advice}"));
        }
    }
    Ok(())
}
