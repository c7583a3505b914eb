//! One job, which can be run in each of the ways that learn a plan.

use super::{Machine, PAGE};
use serde_json::Value;

pub const JOB: &str = "/job";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Boot,
    Run,
    Launch,
    /// The job runs by itself, and `plans capture` then looks at `/data`.
    Capture,
}

impl Way {
    pub const ALL: [Self; 4] = [Self::Boot, Self::Run, Self::Launch, Self::Capture];

    /// The flags that name its plan.
    fn flags(self) -> &'static [&'static str] {
        match self {
            Self::Boot => &[],
            Self::Run | Self::Capture => &["--name", "job"],
            Self::Launch => &["--app", "job"],
        }
    }
}

impl Machine {
    /// Runs the script `JOB` from a cold cache.
    pub fn run_job(&mut self, way: Way, arguments: &[&str]) {
        match way {
            Way::Boot => drop(self.boot(|machine| machine.launch(JOB, arguments))),
            Way::Run => {
                self.power_cycle();
                self.run(&[&["run", self.path(JOB).to_str().unwrap()], arguments].concat());
            }
            Way::Launch => self.with_service(|machine, _| machine.launch(JOB, arguments)),
            Way::Capture => {
                self.power_cycle();
                self.launch(JOB, arguments);
                self.run(&["plans", "capture", "--name", "job", "/data"]);
            }
        }
    }

    pub fn job_report(&self, way: Way) -> Value {
        self.json(&[&["report"], way.flags()].concat())
    }

    /// Replays the job's plan into a cold cache, and returns how many pages the disk has read.
    pub fn replay_job(&mut self, way: Way) -> u64 {
        self.power_cycle();
        let before = self.drive.disk.counters().bytes;
        self.run(&[&["replay"], way.flags()].concat());
        (self.drive.disk.counters().bytes - before) / PAGE
    }

    /// How many pages of the files under a directory are in memory, and how many they have.
    pub fn resident_under(&self, dir: &str) -> [u64; 2] {
        let list = super::shell("find $1 -type f -printf '%s %P\\n'", self.path(dir));
        list.lines().filter_map(|line| line.split_once(' ')).fold(
            [0, 0],
            |[resident, all], (size, name)| {
                let pages = size.parse::<u64>().unwrap().div_ceil(PAGE);
                [resident + self.resident(format!("{dir}/{name}")), all + pages]
            },
        )
    }
}
