//! A prefetcher's part in one boot.

use crate::cgroup::BootCgroup;
use crate::context::BootContext;
use crate::peer::Peer;
use crate::process::GatedChild;
use crate::report::RecorderCost;
use crate::variant::Variant;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};
use tempfile::TempDir;

/// A recorder ends by itself this long after systemd's start-up, even if the workload is not ready.
const SHORTEST_RECORDING: Duration = Duration::from_secs(60);

/// A peer's path is where its recording is kept.
#[derive(Clone, Default)]
pub enum Contender {
    #[default]
    None,
    Record(Peer, PathBuf),
    Replay(Peer, PathBuf),
    Bootprefetch(Variant),
}

pub struct RunningPrefetcher<'a> {
    prefetcher: &'a Contender,
    context: &'a BootContext<'a>,
    process: Option<GatedChild>,
    runtime: TempDir,
    began: SystemTime,
}

impl Contender {
    /// Does everything that comes before the clock starts.
    pub fn prepare<'a>(&'a self, context: &'a BootContext) -> Result<RunningPrefetcher<'a>> {
        let runtime = crate::container::shared_dir()?;
        let cgroups = context.cgroup.procs_files("prefetcher")?;
        let process = match self {
            Self::None => None,
            Self::Record(peer, state) => {
                let record = peer_command(peer, &peer.record, state, context);
                let mut record =
                    GatedChild::with_stdout("the peer's record", &record, &cgroups, context.log)?;
                record.release()?;
                record.await_line()?;
                Some(record)
            }
            Self::Replay(peer, state) => {
                if let Some(prepare) = &peer.prepare {
                    kit::run(&mut peer_command(peer, prepare, state, context))?;
                }
                let replay = peer_command(peer, &peer.replay, state, context);
                Some(GatedChild::new("the peer's replay", &replay, &cgroups, context.log)?)
            }
            Self::Bootprefetch(variant) => {
                let start = bootprefetch_command(variant, context.root, runtime.path(), &["start"]);
                Some(GatedChild::new("bootprefetch start", &start, &cgroups, context.log)?)
            }
        };
        Ok(RunningPrefetcher {
            prefetcher: self,
            context,
            process,
            runtime,
            began: SystemTime::now(),
        })
    }

    /// Whether it records, and so needs the boot to go on for a moment after the window.
    pub fn records(&self) -> bool {
        matches!(self, Self::Record(..) | Self::Bootprefetch(_))
    }
}

impl RunningPrefetcher<'_> {
    pub fn runtime_dir(&self) -> Option<&Path> {
        matches!(self.prefetcher, Contender::Bootprefetch(_)).then(|| self.runtime.path())
    }

    /// Returns when the boot may begin.
    pub fn start(&mut self) -> Result<()> {
        let waits = match self.prefetcher {
            Contender::None | Contender::Record(..) => return Ok(()),
            Contender::Replay(peer, _) => peer.wait_on.iter().any(|d| d == self.context.disk_name),
            Contender::Bootprefetch(_) => true,
        };
        let process = self.process.as_mut().context("nothing to start")?;
        process.release()?;
        if waits { process.wait_for_success() } else { Ok(()) }
    }

    /// Ends the recording or the replay. Returns what bootprefetch's recorder cost.
    pub fn finish(mut self) -> Result<Option<RecorderCost>> {
        if let Some(process) = &mut self.process {
            // A replay that is still under way is of no more use, and is dropped.
            if self.prefetcher.records() || process.exited()?.is_some() {
                process.wait_for_success()?;
            }
        }
        let Contender::Bootprefetch(variant) = self.prefetcher else { return Ok(None) };
        let (root, runtime, out) = (self.context.root, self.runtime.path(), self.context.out);
        let recorder = recorder_cost(self.context.cgroup).ok();
        // A boot that is only logged has no recorder.
        ensure!(
            recorder.is_some() || runtime.join("boot.csv").exists() || self.has_ended_by_itself(),
            "bootprefetch's recorder is not running"
        );
        let finish = bootprefetch_command(variant, root, runtime, &["finish"]);
        let mut finish = GatedChild::new("bootprefetch finish", &finish, &[], self.context.log)?;
        finish.release()?;
        finish.wait_for_success()?;
        // Only a boot with `bootprefetch.mode=log` leaves one.
        fs::copy(runtime.join("boot.csv"), out.join("boot.csv")).ok();
        for verb in ["report", "show"] {
            match kit::run(&mut bootprefetch_command(variant, root, runtime, &[verb, "--json"])) {
                Ok(json) => fs::write(out.join(format!("{verb}.json")), json)?,
                Err(error) => fs::write(out.join(format!("{verb}.error")), format!("{error:#}"))?,
            }
        }
        Ok(recorder)
    }

    /// A recorder that has died saves no history.
    fn has_ended_by_itself(&self) -> bool {
        let history = self.context.root.join("var/lib/bootprefetch/boot.history");
        let saved = fs::metadata(history).and_then(|history| history.modified());
        saved.is_ok_and(|saved| saved > self.began + SHORTEST_RECORDING)
    }
}

fn bootprefetch_command(variant: &Variant, root: &Path, runtime: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(&variant.binary);
    command.arg("--root").arg(root).arg("--runtime-dir").arg(runtime).args(args);
    command.envs(variant.environment.iter().cloned());
    command
}

fn peer_command(peer: &Peer, script: &str, state: &Path, context: &BootContext) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]).env("ROOT", context.root).env("STATE", state);
    command.env("DEVICE", context.device).env("MODEL", context.disk_name);
    if let Some(dir) = &peer.dir {
        command.current_dir(dir);
    }
    command
}

/// Of the process that has taken the session over, or of the first if none has.
pub fn recorder_cost(cgroup: &BootCgroup) -> Result<RecorderCost> {
    let has_thread = |pid: &u32, name: &str| {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
        let mut names =
            threads.filter_map(|task| fs::read_to_string(task.path().join("comm")).ok());
        names.any(|comm| comm.trim_end() == name)
    };
    // The second tier has no listener until the recording has ended, and a watchdog never has.
    let mut ours = cgroup.processes().into_iter().filter(|pid| has_thread(pid, "sampler"));
    let pid = ours.find(|pid| has_thread(pid, "listener")).context("nothing is recording")?;
    process_cost(pid)
}

pub fn process_cost(pid: u32) -> Result<RecorderCost> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let user_and_system = after_name.split_whitespace().skip(11).take(2);
    let ticks: u64 = user_and_system.map(str::parse::<u64>).sum::<Result<_, _>>()?;
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(RecorderCost {
        cpu_seconds: ticks as f64 / rustix::param::clock_ticks_per_second() as f64,
        peak_rss_bytes: peak.context("it has exited")?.trim().parse::<u64>()? * 1024,
    })
}
