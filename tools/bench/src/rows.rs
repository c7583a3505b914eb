//! The rows for one image on one disk: getting each ready, and timing them in turn.

use crate::args::{BenchArgs, RowKind};
use crate::boot::{BootRunner, TimedBoot};
use crate::container::ContainerWorkload;
use crate::context::mount_point;
use crate::images;
use crate::peer::Peer;
use crate::prefetcher::Contender;
use crate::report::{NO_PREFETCH, Series, Table, WARM};
use crate::storage::Storage;
use crate::survey::ImageSurvey;
use crate::variant::Variant;
use anyhow::{Context, Result};
use indicatif::ProgressBar;
use slowdisk::{DiskModel, DiskOptions, Image, MountedDevice};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

/// A boot is repeated if the host took pages from the cache meanwhile, whichever row it is for.
const MAX_TRIES: u32 = 3;
/// A longer boot is not repeated, since the host would only reclaim pages again.
const MAX_REPEATED_BOOT_S: f64 = 13.0;

/// Boots that follow one another from `start`, each with a row of its own.
pub struct Chain {
    pub rows: Vec<String>,
    pub start: Image,
    pub boot: TimedBoot,
}

impl Chain {
    pub fn single(row: &str, start: &Image, boot: TimedBoot) -> Self {
        Self { rows: vec![row.into()], start: start.clone(), boot }
    }
}

pub struct Bench<'a> {
    pub args: &'a BenchArgs,
    pub machine: BootRunner,
    pub base: &'a Image,
    pub table: &'a mut Table,
    /// The same table from an earlier run.
    pub earlier: Option<&'a Table>,
    pub out: PathBuf,
    pub progress: &'a ProgressBar,
}

impl Bench<'_> {
    /// The rows without bootprefetch, except the warm one.
    pub fn baselines(&mut self, peers: &[Peer], survey: &ImageSurvey) -> Result<Vec<Chain>> {
        let mut chains = Vec::new();
        if self.args.wants(RowKind::None) && self.must_measure(NO_PREFETCH) {
            chains.push(Chain::single(NO_PREFETCH, self.base, TimedBoot::default()));
        }
        if self.args.wants(RowKind::Vmtouch) && self.must_measure("vmtouch") {
            let vmtouch = Contender::Replay(Peer::vmtouch(), survey.files.clone());
            chains.push(Chain::single("vmtouch", self.base, TimedBoot::with(vmtouch)));
        }
        for peer in peers {
            if self.args.wants(RowKind::Peers) && self.must_measure(&peer.name) {
                let replay = Contender::Replay(peer.clone(), self.record(peer)?);
                chains.push(Chain::single(&peer.name, self.base, TimedBoot::with(replay)));
            }
        }
        Ok(chains)
    }

    /// A warm boot reads nothing, so one that has been timed `on_another_disk` serves here too.
    pub fn warm(&mut self, on_another_disk: Option<&Series>) -> Option<Chain> {
        if let Some(series) = on_another_disk {
            *self.table.row(WARM) = series.clone();
            return None;
        }
        if !self.must_measure(WARM) {
            return None;
        }
        Some(Chain::single(WARM, self.base, TimedBoot { warm: true, ..TimedBoot::default() }))
    }

    /// Adds a row without bootprefetch to the table. False if an earlier run's could be reused.
    pub fn must_measure(&mut self, row: &str) -> bool {
        let earlier = self.earlier.and_then(|table| table.find(row));
        *self.table.row(row) = match earlier {
            Some(series) => Series { reused: true, ..series.clone() },
            None => Series::named(row),
        };
        earlier.is_none()
    }

    /// Returns the directory with the peer's recording.
    fn record(&mut self, peer: &Peer) -> Result<PathBuf> {
        let pack_dir = Path::new("packs").join(&peer.name);
        let state = self.out.join(&pack_dir);
        fs::create_dir_all(&state)?;
        let earlier = self.args.reuse_packs.as_ref().map(|out| out.join(self.table.dir()));
        match earlier.map(|dir| dir.join(pack_dir)).filter(|pack| pack.exists()) {
            Some(pack) => {
                kit::run(Command::new("cp").arg("-aT").arg(pack).arg(&state))?;
                self.table.row(&peer.name).reused_pack = true;
            }
            None => {
                let boot = TimedBoot::with(Contender::Record(peer.clone(), state.clone()));
                if self.args.quick {
                    let out = self.out.join(format!("{}-recording", peer.name));
                    self.unthrottled(None).boot(self.base, boot, &out)?;
                } else {
                    self.progress.inc_length(1);
                    self.boot(&format!("{}, recording", peer.name), self.base, boot, true)?;
                }
            }
        }
        Ok(state)
    }

    /// The base image with the variant installed and nothing learned.
    pub fn install(&self, variant: &Variant) -> Result<Image> {
        images::edit(self.base, |root| variant.install(root))
    }

    /// Runs the learning boots, filed under `name`.
    pub fn learn(
        &mut self,
        name: &str,
        variant: &Variant,
        workload: ContainerWorkload,
    ) -> Result<Image> {
        let mut image = self.install(variant)?;
        let boot = TimedBoot {
            workload,
            times_work: self.args.work,
            ..TimedBoot::with(Contender::Bootprefetch(variant.clone())).kept()
        };
        let begins_unthrottled = variant.is_exact || self.args.quick;
        if begins_unthrottled {
            // Readahead off stands in for fault-around off, which a host under lockdown refuses.
            let machine = self.unthrottled(variant.is_exact.then_some(0));
            image =
                learn_pages_only(&machine, &image, &boot, &self.out.join(format!("{name}-first")))?;
        }
        let boots = self.args.learn.saturating_sub(begins_unthrottled.into());
        self.progress.inc_length(boots.into());
        for _ in 0..boots {
            image = self.boot(&format!("{name}, learning"), &image, boot.clone(), true)?;
        }
        Ok(image)
    }

    /// A disk that claims to be this table's, but answers at once.
    fn unthrottled(&self, read_ahead_kb: Option<u32>) -> BootRunner {
        let usual = match self.machine.storage {
            Storage::Modelled(options) => options,
            Storage::Real(_) => DiskModel::None.into(),
        };
        let read_ahead_kb = read_ahead_kb.unwrap_or(usual.read_ahead_kb);
        let disk = DiskOptions { model: DiskModel::None, read_ahead_kb, ..usual };
        BootRunner { storage: Storage::Modelled(disk), memory: None }
    }

    /// The image after the variant's own command.
    pub fn follow_up(&self, variant: &Variant, image: Image) -> Result<Image> {
        let Some(script) = &variant.then else { return Ok(image) };
        let disk = self.machine.storage.load(&image)?;
        let mount = MountedDevice::new(disk.device(), &mount_point()?, "defaults")?;
        disk.set_timed(!self.args.quick);
        let mut shell = Command::new("sh");
        shell.args(["-c", script]).env("ROOT", mount.path()).env("BINARY", &variant.binary);
        let began = Instant::now();
        let output = kit::run(shell.envs(variant.environment.iter().cloned()))?;
        let log = format!("{output}took {:.1} s\n", began.elapsed().as_secs_f64());
        fs::write(self.out.join(format!("{}-then.log", variant.name)), log)?;
        mount.unmount()?;
        disk.image()
    }

    /// Times every chain once, then every chain again, so that drift in the host's speed affects all alike.
    pub fn time(&mut self, chains: &[Chain]) -> Result<()> {
        let boots: usize = chains.iter().map(|chain| chain.rows.len()).sum();
        self.progress.inc_length(boots as u64 * u64::from(self.args.runs));
        for _ in 0..self.args.runs {
            for chain in chains {
                let mut image = chain.start.clone();
                for (done, row) in chain.rows.iter().enumerate() {
                    let (keep, times_work) = (done + 1 < chain.rows.len(), self.args.work);
                    let boot = TimedBoot { keep, times_work, ..chain.boot.clone() };
                    image = self.boot(row, &image, boot, false)?;
                }
            }
        }
        Ok(())
    }

    /// Boots once and files the result under `row`, among the `preparing` boots or the timed ones.
    pub fn boot(
        &mut self,
        row: &str,
        image: &Image,
        boot: TimedBoot,
        preparing: bool,
    ) -> Result<Image> {
        let series = if preparing { self.table.preparation(row) } else { self.table.row(row) };
        let number = series.boots.len() + 1;
        let out = self.out.join(format!("{}-{number}", row.replace(',', "").replace(' ', "-")));
        self.progress.set_message(format!("{row} #{number}"));
        let mut tries = 1;
        let (measured, image) = loop {
            let (measured, next) =
                self.machine.boot(image, boot.clone(), &out).context(row.to_owned())?;
            let is_disturbed = measured.reclaimed_pages > 0 && self.machine.memory.is_none();
            if !is_disturbed || tries == MAX_TRIES || measured.seconds > MAX_REPEATED_BOOT_S {
                break (measured, next);
            }
            tries += 1;
        };
        let (prefix, seconds) = (self.progress.prefix(), measured.seconds);
        let remark = if measured.reclaimed_pages > 0 { " (pages were reclaimed)" } else { "" };
        self.progress.suspend(|| eprintln!("{prefix}: {row} #{number}: {seconds:.2} s{remark}"));
        self.progress.inc(1);
        series.boots.push(measured);
        Ok(image)
    }
}

/// Boots once, and keeps the pages that were learned but nothing of the disk's speed.
fn learn_pages_only(
    machine: &BootRunner,
    image: &Image,
    boot: &TimedBoot,
    out: &Path,
) -> Result<Image> {
    let (_, learned) = machine.boot(image, TimedBoot { times_work: false, ..boot.clone() }, out)?;
    images::edit(&learned, |root| {
        for name in ["machine", "boot.history"] {
            fs::remove_file(root.join("var/lib/bootprefetch").join(name))?;
        }
        let mut merge = Command::new(root.join("usr/bin/bootprefetch"));
        kit::run(merge.arg("--root").arg(root).arg("merge")).map(drop)
    })
}
