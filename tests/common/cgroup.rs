//! A control group with one limit, below the test's own where the kernel allows that.

use std::fs;
use std::path::{Path, PathBuf};

/// The group, and an empty one around it if that was made too.
pub struct LimitedGroup(PathBuf, Option<Box<LimitedGroup>>);

impl LimitedGroup {
    pub fn memory(mib: u64) -> Self {
        let group = Self::new("memory");
        let limit = ["memory.max", "memory.limit_in_bytes"].map(|name| group.0.join(name));
        fs::write(limit.iter().find(|file| file.exists()).unwrap(), format!("{mib}M")).unwrap();
        group
    }

    /// `run` moves its own processes out of a tight limit, so a group around it receives them.
    pub fn tasks(count: u32) -> Self {
        let outer = Self::new("pids");
        if outer.0.join("cgroup.subtree_control").exists() {
            fs::write(outer.0.join("cgroup.subtree_control"), "+pids").unwrap();
        }
        let group = Self(outer.0.join("limited"), Some(outer.into()));
        fs::create_dir(&group.0).unwrap();
        fs::write(group.0.join("pids.max"), count.to_string()).unwrap();
        group
    }

    /// For `Machine::wrapper`.
    pub fn wrapper(&self) -> Vec<String> {
        let enter = format!("echo $$ >{}/cgroup.procs; exec \"$@\"", self.0.display());
        ["sh", "-ec", &enter, "sh"].map(String::from).into()
    }

    fn new(controller: &str) -> Self {
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
        let v1 = groups.lines().find_map(|line| line.split_once(&format!(":{controller}:/")));
        // Under v2, a group with processes cannot hand a controller down, so only the top can.
        let top = Path::new("/sys/fs/cgroup");
        let parent = v1.map_or(top.into(), |(_, own)| top.join(controller).join(own));
        let dir = parent.join(format!("bootprefetch-test-{}", std::process::id()));
        fs::create_dir(&dir).expect("this test needs to make a control group");
        Self(dir, None)
    }
}

impl Drop for LimitedGroup {
    fn drop(&mut self) {
        super::eventually("the control group is empty", || fs::remove_dir(&self.0).is_ok());
        drop(self.1.take());
    }
}
