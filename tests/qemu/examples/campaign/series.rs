//! One guest's boots. They share a disk, so each also shows the recovery from the one before.

use crate::disk;
use crate::fault::Fault::{self, *};
use crate::platform::Platform;
use crate::scoreboard::{Scoreboard, Step};
use anyhow::{Context, Result, ensure};
use bootprefetch_qemu::{Boot, SHUTDOWN_MARK, VirtualMachine};
use slowdisk::{DiskModel, Image, SlowDisk};
use std::sync::Mutex;
use std::time::Instant;

/// Every boot reads these while it is recorded, so they are planned.
const PLANNED: [&str; 2] = ["/srv/planned", "/var/lib/planned"];
/// Only the check of the sums reads these.
const UNPLANNED: [&str; 2] = ["/home/unplanned", "/var/lib/unplanned"];
const CANARY_BYTES: usize = 256 << 10;

const MAGIC: &[u8] = b"BOOTPREF";

/// Noise can make replay seem to lose. The product then says so, and stops waiting or replaying.
const GIVES_WAY: &str = "this run ";

/// Several jobs that mount images at once have brought hosts down.
static BUILDING: Mutex<()> = Mutex::new(());

pub struct FaultSeries {
    platform: &'static Platform,
    seed: u64,
    machine: VirtualMachine,
    /// Of the current boot. The learning boot is 0.
    number: usize,
    /// How many jobs systemd reported in the learning boot, and in its shutdown.
    jobs: (usize, usize),
}

impl FaultSeries {
    pub fn run(platform: &'static Platform, faults: &[Fault], seed: u64, scoreboard: &Scoreboard) {
        let step = |number, name: &str, began: Instant, outcome| Step {
            guest: platform.name,
            number,
            name: name.into(),
            is_faulted: (1..=faults.len()).contains(&number),
            seconds: began.elapsed().as_secs_f64(),
            outcome,
        };
        let building = BUILDING.lock();
        let began = Instant::now();
        let machine = match build(platform, seed, faults.len() + 2) {
            Ok(machine) => machine,
            Err(error) => return scoreboard.add(step(0, "build", began, Err(error)), ""),
        };
        drop(building);
        scoreboard.add(step(0, "build", began, Ok(String::new())), "");

        let mut series = FaultSeries { platform, seed, machine, number: 0, jobs: (0, 0) };
        let clean = |name: &str| [(name.to_owned(), None)];
        let faulted = faults.iter().map(|&fault| (fault.to_string(), Some(fault)));
        for (name, fault) in clean("learn").into_iter().chain(faulted).chain(clean("recover")) {
            let began = Instant::now();
            let outcome = series.boot(fault);
            scoreboard
                .add(step(series.number, &name, began, outcome), &series.machine.transcript());
            series.number += 1;
        }
    }

    fn boot(&mut self, fault: Option<Fault>) -> Result<String> {
        let mut random = kit::random(self.platform.seed(self.seed, self.number));
        let (arguments, script) = (self.arguments(fault), self.script(fault));
        self.machine.boot_from_own_disk();
        self.machine.fail_reads_at(self.bad_sectors(fault)?);
        if fault == Some(CutInBoot) {
            return self.cut_in_boot(&arguments, 1 + random(self.jobs.0 * 9 / 10 + 1));
        }
        let warnings = fault.map_or(&[][..], Fault::warnings);
        self.machine.expect_warnings(warnings).expect_warnings(&[GIVES_WAY]);
        let (boot, cut) = match fault {
            Some(CutInShutdown) => {
                let jobs = random(self.jobs.1 + 1);
                self.cut_in_shutdown(&arguments, &script, jobs)?
            }
            Some(fault @ (CutInStateWrite | CutInAnyWrite)) => {
                self.cut_in_write(&arguments, &script, fault, random)?
            }
            _ => (self.machine.boot_with(&arguments, &script)?, String::new()),
        };
        if self.number == 0 {
            self.jobs = (jobs_done(&boot.console), jobs_done(&boot.shutdown_console));
        }
        Ok(self.check(&boot, fault)? + &cut)
    }

    fn arguments(&self, fault: Option<Fault>) -> String {
        // Only replay is left to meet the bad block.
        let planned = &PLANNED[usize::from(fault == Some(BadPlannedFile))..];
        let new = new_file(self.number);
        let reads = planned.iter().copied().chain([&*new]).map(|path| format!("guest.read={path}"));
        let in_guest = fault.and_then(Fault::in_guest).map(|what| format!("guest.fault={what}"));
        reads.chain(in_guest).collect::<Vec<_>>().join(" ")
    }

    /// Shows that the fault was there, undoes it, checks the canaries, and lists our part of the plan.
    fn script(&self, fault: Option<Fault>) -> String {
        let sums = "md5sum --quiet --strict --check";
        let bad = PLANNED[0];
        let undo = match fault {
            Some(Full) => "rm -r /var/filler\n",
            Some(ReadOnly) => "mount -o remount,rw $(findmnt -no TARGET -O ro -T /var/lib)\n",
            _ => "",
        };
        let done = fault.and_then(Fault::in_guest).map_or("", |_| "test -s /run/fault\n");
        let canaries = if fault == Some(BadPlannedFile) {
            format!(
                "dmesg | grep -m 1 'error, dev ' || true
                if cat {bad} >/dev/null 2>&1; then exit 1; fi
                grep -v {bad} /srv/sums | {sums}"
            )
        } else {
            format!("{sums} /srv/sums")
        };
        format!("{undo}{done}{canaries}\nbootprefetch show --path /srv")
    }

    fn bad_sectors(&self, fault: Option<Fault>) -> Result<Vec<u64>> {
        let image = self.machine.disk();
        match fault {
            Some(BadPlannedFile) => {
                let contents = canary(self.seed, PLANNED[0], 64);
                disk::find_blocks(&image, |block| block.starts_with(&contents))
            }
            // Older copies fail too, as they cannot be told from the current ones.
            Some(BadState) => disk::find_blocks(&image, |block| {
                block.starts_with(MAGIC) && matches!(&block[44..48], b"plan" | b"trac")
            }),
            _ => Ok(Vec::new()),
        }
    }

    fn check(&self, boot: &Boot, fault: Option<Fault>) -> Result<String> {
        boot.check_came_up()?;
        if fault != Some(CutInShutdown) {
            boot.check_unmounted()?;
        }
        if let Some(warning) = fault.and_then(|fault| fault.warnings().first()) {
            ensure!(boot.logged(warning), "the fault left no `{warning}` in the log");
        }
        let is_planned = |path: &str| boot.output.lines().any(|line| line.ends_with(path));
        ensure!(is_planned(PLANNED[0]), "the plan has lost {}", PLANNED[0]);
        match (is_planned(&new_file(self.number)), fault.is_none_or(Fault::is_learned)) {
            (false, true) => anyhow::bail!("the boot was not learned"),
            (true, false) => anyhow::bail!("the boot was learned, so the fault missed"),
            _ => {}
        }
        if self.number == 0 {
            return Ok("learned".into());
        }
        ensure!(!boot.logged("there is no plan yet"), "the plan was gone");
        let report = boot.report()?;
        match fault {
            Some(BadState) => return Ok("begun anew".into()),
            Some(fault) if !fault.is_reported() => return Ok("plan kept".into()),
            _ if boot.logged(GIVES_WAY) && report.prefetched_bytes == 0 => {
                return Ok("replay stood down".into());
            }
            Some(BadPlannedFile) => {
                ensure!(boot.output.contains("error, dev "), "replay did not meet the bad block");
            }
            _ => {}
        }
        report.check_prefetched()?;
        Ok(format!("{:.0}% prefetched", report.hit_share() * 100.0))
    }

    /// Such a boot never comes up, so only its console can be judged.
    fn cut_in_boot(&self, arguments: &str, jobs: usize) -> Result<String> {
        let is_due = |console: &str| jobs_done(console) >= jobs;
        let console = self.machine.boot_and_cut(arguments, "true", is_due)?;
        ensure!(!console.contains(SHUTDOWN_MARK), "the boot was over before the cut");
        for sign in ["FAILED", "damaged", "begun anew"] {
            ensure!(!console.contains(sign), "the console has `{sign}`");
        }
        Ok(format!("cut after job {} of {}", jobs_done(&console), self.jobs.0))
    }

    fn cut_in_shutdown(
        &self,
        arguments: &str,
        script: &str,
        jobs: usize,
    ) -> Result<(Boot, String)> {
        let is_due = |console: &str| {
            console.split_once(SHUTDOWN_MARK).is_some_and(|(_, shutdown)| {
                // The last jobs are too close to the end for a cut to be sure to come first.
                jobs_done(shutdown) >= jobs.min(self.jobs.1 * 9 / 10)
            })
        };
        self.machine.boot_and_cut(arguments, script, is_due)?;
        let boot = self.machine.last_boot()?;
        let done = jobs_done(&boot.shutdown_console);
        Ok((boot, format!("; cut after job {done} of {}", self.jobs.1)))
    }

    /// The boot runs to its end on a copy. The guest's own disk gets what the cut would have left.
    fn cut_in_write(
        &mut self,
        arguments: &str,
        script: &str,
        fault: Fault,
        mut random: impl FnMut(usize) -> usize,
    ) -> Result<(Boot, String)> {
        let before = Image::overlay(&self.machine.disk())?;
        let copy = SlowDisk::attach(before.fork(), DiskModel::None)?;
        copy.log_writes();
        self.machine.boot_from(copy.device());
        let boot = self.machine.boot_with(arguments, script)?;
        let log = copy.take_writes().context("no writes were logged")?;
        let (after, writes) = (copy.image(), log.replacements_of(MAGIC));
        // A cut after the last write loses nothing, and is drawn again.
        for _ in 0..10 {
            let (cut, place) = if fault == CutInStateWrite {
                ensure!(writes.len() >= 2, "the traces and the history are not among {writes:?}");
                let index = random(writes.len());
                let place = format!("; cut in state file {} of {}", index + 1, writes.len());
                (log.cut_within(writes[index].clone(), &mut random)?, place)
            } else {
                (log.cut(&mut random)?, "; cut".into())
            };
            let lost = disk::differences(&cut, &after).len();
            if lost > 0 {
                disk::update(&self.machine.disk(), &before, &cut)?;
                return Ok((boot, format!("{place}, writes lost in {lost} places")));
            }
        }
        anyhow::bail!("no cut lost a write")
    }
}

fn build(platform: &Platform, seed: u64, boots: usize) -> Result<VirtualMachine> {
    let mut guest = platform.guest().fault_points();
    let canaries = [PLANNED, UNPLANNED].concat();
    for path in &canaries {
        guest = guest.file(path, canary(seed, path, CANARY_BYTES));
    }
    for path in (0..boots).map(new_file) {
        guest = guest.file(&path, canary(seed, &path, 8192));
    }
    let system = "/lib/systemd/systemd /lib/*/libc.so.6";
    guest
        .prepare(&format!("md5sum {} {system} >/srv/sums", canaries.join(" ")))
        .prepare(include_str!("../../guest/lean.sh"))
        .arguments("loglevel=5 nokaslr")
        .settle_seconds(0)
        .build()
}

/// One boot alone reads it, so it is in the plan only if that boot was learned.
fn new_file(boot: usize) -> String {
    format!("/srv/new/{boot}")
}

fn canary(seed: u64, path: &str, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    let mut hasher = blake3::Hasher::new();
    hasher.update(&seed.to_le_bytes()).update(path.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// A measure of progress that does not depend on the host's speed.
fn jobs_done(console: &str) -> usize {
    console.matches("  OK  ").count()
}
