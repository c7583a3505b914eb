//! Boots a copy of an image under systemd-nspawn, with units that tell us how far the boot has got.

use super::outcome::{UNIT_PROPERTIES, check_unit, last_words};
use crate::image::tree::Scratch;
use anyhow::{Context, Result, ensure};
use linux::files::root::read_whole;
use linux::logging::OrLog;
use linux::process::systemd::Properties;
use linux::sys::process::end_with_us;
use model::units::Bytes;
use rustix::process::{Pid, Signal, kill_process};
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

pub(super) const PROGRAM: &str = "systemd-nspawn";
/// The phases after the first, in order. Each has a unit with its name.
pub(super) const LATER_PHASES: [&str; 2] = ["mounts", "gui"];
const UNITS_INSIDE: &str = "/run/systemd/system";
/// This name has an underscore. With a dash, the drop-ins for all of our units would apply to it
/// too.
pub(super) const WAITING_UNIT: &str = "bootprefetch_learn.service";
const MAX_EVENTS_SIZE: Bytes = Bytes::kib(64);

/// Dropping it kills all that runs inside.
pub(super) struct LearningBoot {
    nspawn: Child,
    unit: String,
    /// Our units append lines of `KEY=VALUE` to it.
    events: PathBuf,
    console: PathBuf,
}

impl LearningBoot {
    pub(super) fn start(scratch: &Scratch, unit: &str) -> Result<Self> {
        let (units, console) = (scratch.dir.join("units"), scratch.dir.join("console"));
        let output = format!("StandardOutput=append:{UNITS_INSIDE}/.events\nStandardError=journal");
        for phase in LATER_PHASES {
            let dir = units.join(format!("bootprefetch-{phase}.service.d"));
            fs::create_dir_all(&dir)?;
            let drop_in = format!(
                "[Unit]\nConditionVirtualization=\n[Service]\n{output}\n\
                 SystemCallFilter=\nExecStart=\nExecStart=echo {phase}=begun\n"
            );
            fs::write(dir.join("learn.conf"), drop_in)?;
        }
        let waiting = format!(
            "[Unit]\nDefaultDependencies=no\nWants={unit}\nAfter={unit}\n\
             [Service]\nType=oneshot\n{output}\n\
             ExecStart=-systemctl show --property {UNIT_PROPERTIES} -- {}\nExecStart=echo waited=yes\n",
            unit.replace('\\', "\\\\")
        );
        fs::write(units.join(WAITING_UNIT), waiting)?;
        fs::write(units.join(".events"), "")?;

        let mut nspawn = Command::new(PROGRAM);
        nspawn.args(["--boot", "--quiet", "--private-network", "--register=no", "--settings=no"]);
        nspawn.args(["--link-journal=no", "--resolv-conf=off", "--timezone=off"]);
        nspawn.args(["--console=read-only", "--kill-signal=SIGKILL"]);
        // Without systemd, nobody could give the container a unit of its own.
        nspawn.args((!fs::exists(linux::process::systemd::RUNNING)?).then_some("--keep-unit"));
        nspawn.arg(format!("--machine=bootprefetch-{}", std::process::id()));
        nspawn.arg(format!("--bind={}:{UNITS_INSIDE}", units.display()));
        nspawn.arg("--directory").arg(&scratch.root).env("SYSTEMD_NSPAWN_LOCK", "0");
        // A first boot would otherwise wait for someone to answer its questions.
        nspawn.args(["--", "systemd.firstboot=no", &format!("systemd.wants={WAITING_UNIT}")]);
        let log = File::create(&console)?;
        nspawn.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        end_with_us(&mut nspawn);
        let nspawn = nspawn.spawn().context("cannot run systemd-nspawn")?;
        Ok(Self { nspawn, unit: unit.into(), events: units.join(".events"), console })
    }

    pub(super) fn has_begun(&self, phase: &str) -> bool {
        self.events().text(phase).is_some()
    }

    /// Fails once it is clear that the unit will not come up.
    pub(super) fn is_up(&mut self) -> Result<bool> {
        let (events, unit) = (self.events(), &self.unit);
        if events.text("waited").is_none() {
            ensure!(
                self.nspawn.try_wait()?.is_none(),
                "the container stopped{}",
                self.last_words()
            );
            return Ok(false);
        }
        check_unit(unit, &events, &fs::read(&self.console)?).map(|()| true)
    }

    pub(super) fn last_words(&self) -> String {
        last_words(&fs::read(&self.console).unwrap_or_default())
    }

    fn events(&self) -> Properties {
        let bytes = File::open(&self.events).and_then(|file| read_whole(&file, MAX_EVENTS_SIZE));
        Properties(String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned())
    }
}

impl Drop for LearningBoot {
    fn drop(&mut self) {
        if let Ok(None) = self.nspawn.try_wait() {
            kill_process(Pid::from_child(&self.nspawn), Signal::TERM).or_log("stop the container");
        }
        self.nspawn.wait().or_log("wait for the container");
    }
}
