//! A prefetcher's part in one boot.

use crate::boot::Stage;
use crate::peer::Peer;
use crate::process::Held;
use crate::report::Recorder;
use crate::variant::Variant;
use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

/// A peer comes with the path of what it has recorded.
#[derive(Clone, Default)]
pub enum Prefetcher {
    #[default]
    None,
    Record(Peer, PathBuf),
    Replay(Peer, PathBuf),
    Ours(Variant),
}

pub struct Running<'a> {
    prefetcher: &'a Prefetcher,
    stage: &'a Stage<'a>,
    process: Option<Held>,
    runtime: TempDir,
}

impl Prefetcher {
    /// Does all that is outside the clock.
    pub fn prepare<'a>(&'a self, stage: &'a Stage) -> Result<Running<'a>> {
        let runtime = tempfile::tempdir()?;
        let cgroups = stage.cgroup.entrances("prefetcher")?;
        let process = match self {
            Self::None => None,
            Self::Record(peer, state) => {
                let record = peer_command(peer, &peer.record, state, stage);
                let mut record = Held::talking("the peer's record", &record, &cgroups, stage.log)?;
                record.release()?;
                record.await_line()?;
                Some(record)
            }
            Self::Replay(peer, state) => {
                if let Some(prepare) = &peer.prepare {
                    kit::run(&mut peer_command(peer, prepare, state, stage))?;
                }
                let replay = peer_command(peer, &peer.replay, state, stage);
                Some(Held::new("the peer's replay", &replay, &cgroups, stage.log)?)
            }
            Self::Ours(variant) => {
                let start = our_command(variant, stage.root, runtime.path(), &["start"]);
                Some(Held::new("bootprefetch start", &start, &cgroups, stage.log)?)
            }
        };
        Ok(Running { prefetcher: self, stage, process, runtime })
    }

    /// Whether it records, and so needs the boot to go on for a moment after the window.
    pub fn records(&self) -> bool {
        matches!(self, Self::Record(..) | Self::Ours(_))
    }
}

impl Running<'_> {
    pub fn runtime_dir(&self) -> Option<&Path> {
        matches!(self.prefetcher, Prefetcher::Ours(_)).then(|| self.runtime.path())
    }

    /// Returns when the boot may begin.
    pub fn start(&mut self) -> Result<()> {
        let waits = match self.prefetcher {
            Prefetcher::None | Prefetcher::Record(..) => return Ok(()),
            Prefetcher::Replay(peer, _) => peer.wait_on.iter().any(|d| d == self.stage.disk_name),
            Prefetcher::Ours(_) => true,
        };
        let process = self.process.as_mut().context("nothing to start")?;
        process.release()?;
        if waits { process.succeed() } else { Ok(()) }
    }

    /// Ends the recording or the replay. Returns what bootprefetch's recorder cost.
    pub fn finish(mut self) -> Result<Option<Recorder>> {
        if let Some(process) = &mut self.process {
            // A replay that is still under way is of no more use, and is dropped.
            if self.prefetcher.records() || process.exited()?.is_some() {
                process.succeed()?;
            }
        }
        let Prefetcher::Ours(variant) = self.prefetcher else { return Ok(None) };
        let (root, runtime, out) = (self.stage.root, self.runtime.path(), self.stage.out);
        let recorder = recorder_cost(runtime).context("bootprefetch's recorder is not running")?;
        let finish = our_command(variant, root, runtime, &["finish"]);
        let mut finish = Held::new("bootprefetch finish", &finish, &[], self.stage.log)?;
        finish.release()?;
        finish.succeed()?;
        // Only a boot with `bootprefetch.mode=log` leaves one.
        fs::copy(runtime.join("boot.csv"), out.join("boot.csv")).ok();
        for verb in ["report", "show"] {
            match kit::run(&mut our_command(variant, root, runtime, &[verb, "--json"])) {
                Ok(json) => fs::write(out.join(format!("{verb}.json")), json)?,
                Err(error) => fs::write(out.join(format!("{verb}.error")), format!("{error:#}"))?,
            }
        }
        Ok(Some(recorder))
    }
}

fn our_command(variant: &Variant, root: &Path, runtime: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(&variant.binary);
    command.arg("--root").arg(root).arg("--runtime-dir").arg(runtime).args(args);
    command.envs(variant.environment.iter().cloned());
    command
}

fn peer_command(peer: &Peer, script: &str, state: &Path, stage: &Stage) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]).env("ROOT", stage.root).env("STATE", state);
    command.env("DEVICE", stage.device).env("MODEL", stage.disk_name);
    if let Some(dir) = &peer.dir {
        command.current_dir(dir);
    }
    command
}

pub fn recorder_cost(runtime: &Path) -> Result<Recorder> {
    let pid: u32 = fs::read_to_string(runtime.join("pid"))?.trim().parse()?;
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let user_and_system = after_name.split_whitespace().skip(11).take(2);
    let ticks: u64 = user_and_system.map(str::parse::<u64>).sum::<Result<_, _>>()?;
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(Recorder {
        cpu_seconds: ticks as f64 / rustix::param::clock_ticks_per_second() as f64,
        peak_rss_bytes: peak.context("it has exited")?.trim().parse::<u64>()? * 1024,
    })
}
