//! A whole run: every image on every disk.

use crate::args::{BenchArgs, RowKind};
use crate::boot::{BootRunner, TimedBoot};
use crate::clones::{self, Clones};
use crate::container::{self, ContainerWorkload};
use crate::device::RealDevice;
use crate::images::{BenchImage, FileSystem};
use crate::peer::Peer;
use crate::prefetcher::Contender;
use crate::process::INTERRUPTED;
use crate::report::{Results, Series, Table, WARM};
use crate::rows::{Bench, Chain};
use crate::storage::Storage;
use crate::survey::ImageSurvey;
use crate::variant::Variant;
use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use slowdisk::{DiskModel, DiskOptions, Image};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::{Duration, UNIX_EPOCH};

pub fn run(args: &BenchArgs) -> Result<()> {
    let peers = args.peers()?;
    let earlier = args.reuse_results.as_deref().map(Results::load).transpose()?;
    if let Some(packs) = &args.reuse_packs {
        ensure!(packs.is_dir(), "{} is not a directory", packs.display());
    }
    let needs_desktop = args.work || !args.scenarios.is_empty();
    ensure!(
        !needs_desktop || args.images.iter().all(|image| image.is_desktop()),
        "--work and --scenarios are for the desktop's images"
    );
    ensure!(
        !args.wants(RowKind::Clones) || args.file_systems == [FileSystem::Ext4],
        "the clones are made on ext4 only"
    );
    args.file_systems.iter().try_for_each(|file_system| file_system.check())?;
    slowdisk::private_mounts()?;
    container::hide_runtime_files()?;
    let storages = storages(args)?;
    let out = output_dir(args)?;
    let variants = variants(args, &out)?;
    ctrlc::set_handler(|| INTERRUPTED.store(true, Ordering::Relaxed))?;

    let mut results = Results::new(peers.first().map(|peer| peer.name.clone()));
    let on_each = |&image| args.file_systems.iter().map(move |&file_system| (image, file_system));
    let images: Vec<(BenchImage, FileSystem)> = args.images.iter().flat_map(on_each).collect();
    for &(image, file_system) in &images {
        let file = image.image(file_system)?;
        // Only ext4 can be kept from reading more than the boot asks for.
        let survey = ImageSurvey::of(&image.image(FileSystem::Ext4)?)?;
        let base = Image::overlay(&file)?;
        let mut clones = Clones::new();
        let mut peers = peers.clone();
        let is_this = |name: &String| name == file_system.name();
        peers.retain(|peer| peer.only_on.as_ref().is_none_or(|names| names.iter().any(is_this)));
        for storage in &storages {
            let mut table = Table {
                disk: storage.name().into(),
                image: format!("{}-{}", image.name(), file_system.name()),
                conditions: conditions(args, &file),
                needed_bytes: survey.needed_bytes,
                bytes_per_second: storage.bytes_per_second(),
                ..Table::default()
            };
            let total = images.len() * storages.len();
            let progress = progress_bar(&table, results.tables.len() + 1, total)?;
            let same_image = results.tables.iter().find(|other| other.image == table.image);
            let warm = same_image.and_then(|other| other.find(WARM));
            let mut bench = Bench {
                args,
                machine: BootRunner { storage: storage.clone(), memory: args.memory },
                base: &base,
                earlier: earlier.as_ref().and_then(|results| results.comparable_table(&table)),
                out: out.join(table.dir()),
                table: &mut table,
                progress: &progress,
            };
            let outcome = fill_table(&mut bench, &peers, &variants, &survey, &mut clones, warm);
            progress.finish_and_clear();
            // What was measured before a failure is worth keeping.
            results.tables.push(table);
            results.save(&out)?;
            outcome?;
        }
    }
    print!("{}", results.markdown());
    eprintln!("\nresults, chart and logs: {}", out.display());
    Ok(())
}

/// Prepares and times every row of one table. The `clones` are made once, for all disks.
fn fill_table(
    bench: &mut Bench,
    peers: &[Peer],
    variants: &[Variant],
    survey: &ImageSurvey,
    clones: &mut Clones,
    warm: Option<&Series>,
) -> Result<()> {
    let args = bench.args;
    let mut chains = bench.baselines(peers, survey)?;
    let (mut plain_learned, mut last_learned) = (None, None::<Image>);
    for (index, variant) in variants.iter().enumerate() {
        let (plain, boot) = (index == 0, TimedBoot::with(Contender::Bootprefetch(variant.clone())));
        if plain && args.wants(RowKind::First) {
            bench.table.row("first boot");
            chains.push(Chain::single("first boot", &bench.install(variant)?, boot.clone()));
        }
        if !plain || args.wants(RowKind::Bootprefetch) || !args.scenarios.is_empty() {
            bench.table.row(&variant.name);
            let learned = match last_learned.take() {
                Some(learned) if variant.shares_learning => learned,
                _ => bench.learn(&variant.name, variant, ContainerWorkload::Writer)?,
            };
            last_learned = Some(learned.clone());
            let learned = bench.follow_up(variant, learned)?;
            chains.push(Chain::single(&variant.name, &learned, boot));
            if plain {
                plain_learned = Some((variant, learned));
            }
        }
    }
    if let Some((variant, learned)) = plain_learned {
        for scenario in &args.scenarios {
            chains.extend(scenario.chains(bench, variant, &learned)?);
        }
    }
    if args.wants(RowKind::Clones) {
        if clones.is_empty() {
            *clones = clones::make(bench, &variants[0])?;
        }
        let boot = TimedBoot::with(Contender::Bootprefetch(variants[0].clone()));
        chains.extend(clones.iter().map(|(row, clone)| Chain::single(row, clone, boot.clone())));
    }
    chains.extend(bench.warm(warm));
    bench.time(&chains)
}

fn storages(args: &BenchArgs) -> Result<Vec<Storage>> {
    if let Some(device) = &args.device {
        return Ok(vec![Storage::Real(RealDevice::open(device, args.overwrite_device)?)]);
    }
    let modelled = |&model: &DiskModel| {
        let usual = DiskOptions::from(model);
        let rotational = args.rotational.unwrap_or(usual.rotational);
        Storage::Modelled(DiskOptions {
            rotational,
            read_ahead_kb: args.read_ahead_kb.unwrap_or(usual.read_ahead_kb),
            log: true,
            ..usual
        })
    };
    Ok(args.models.iter().map(modelled).collect())
}

/// All that must match, besides the disk and the image's name, for a result to be reused.
fn conditions(args: &BenchArgs, image: &Path) -> Vec<String> {
    let conditions = [
        image.file_name().map(|name| format!("image {}", name.display())),
        args.quick.then(|| "--quick".into()),
        args.memory.map(|bytes| format!("{} MiB of memory", bytes >> 20)),
        args.rotational.map(|claim| format!("rotational={claim}")),
        args.read_ahead_kb.map(|kb| format!("read_ahead_kb={kb}")),
        args.device.as_ref().map(|device| device.display().to_string()),
    ];
    conditions.into_iter().flatten().collect()
}

fn output_dir(args: &BenchArgs) -> Result<PathBuf> {
    let now = UNIX_EPOCH.elapsed()?.as_secs();
    let out =
        args.out.clone().unwrap_or_else(|| kit::workspace().join(format!("target/bench/{now}")));
    fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;
    ensure!(fs::read_dir(&out)?.next().is_none(), "{} is not empty", out.display());
    Ok(out.canonicalize()?)
}

/// Plain bootprefetch first, or nothing if no row needs it.
fn variants(args: &BenchArgs, out: &Path) -> Result<Vec<Variant>> {
    let kinds = [RowKind::First, RowKind::Bootprefetch, RowKind::Clones];
    let plain_rows = kinds.into_iter().any(|kind| args.wants(kind));
    if !plain_rows && args.variants.is_empty() && args.scenarios.is_empty() {
        return Ok(Vec::new());
    }
    let usual = match &args.binary {
        Some(binary) => binary.clone(),
        None => kit::release_binary()?,
    };
    let mut variants = vec![Variant { name: "bootprefetch".into(), ..Variant::default() }];
    variants.extend(args.variants.iter().cloned());
    fs::create_dir(out.join("binaries"))?;
    for variant in &mut variants {
        // A copy, so that a rebuild during the run changes nothing.
        let source = if variant.binary == Path::new("") { &usual } else { &variant.binary };
        let copy = out.join("binaries").join(&variant.name);
        fs::copy(source, &copy).with_context(|| format!("cannot copy {}", source.display()))?;
        variant.binary = copy;
    }
    Ok(variants)
}

fn progress_bar(table: &Table, number: usize, total: usize) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix} {bar:30} {pos}/{len} {elapsed} {msg}")?;
    let prefix = format!("[{number}/{total}] {}", table.dir());
    let bar = ProgressBar::new(0).with_style(style).with_prefix(prefix);
    bar.enable_steady_tick(Duration::from_secs(1));
    Ok(bar)
}
