//! Synthetic boots at sizes that no desktop reaches: very many files, and very little memory.

use crate::cgroup::BootCgroup;
use crate::prefetcher::process_cost;
use crate::process::GatedChild;
use anyhow::{Context, Result, ensure};
use slowdisk::{DiskModel, Image, SlowDisk};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

const PAGE: u64 = 4096;
const RUNS: usize = 3;
const LITTLE_MEMORY: u64 = 256 << 20;

/// Files that a boot opens in a scattered order. It reads both ends of each, but not the middle.
#[derive(Clone, Copy, clap::Args)]
pub struct ScatteredFiles {
    files: u64,
    pages_at_each_end: u64,
    opens: u64,
}

/// What one step cost.
#[derive(Clone, Copy)]
struct Cost {
    cpu_seconds: f64,
    peak_bytes: u64,
}

struct SmallSystem {
    disk: SlowDisk,
    scratch: tempfile::TempDir,
    binary: PathBuf,
    workload: ScatteredFiles,
}

impl ScatteredFiles {
    fn path(root: &Path, file: u64) -> PathBuf {
        root.join(format!("{}/{file}", file / 100))
    }

    /// The boot itself, in a process of its own so that it can join a cgroup.
    pub fn run(self, root: &Path) -> Result<()> {
        let mut end = vec![0; (self.pages_at_each_end * PAGE) as usize];
        for open in 0..self.opens {
            let file = File::open(Self::path(root, open * 7919 % self.files))?;
            if open < self.files {
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random)?;
                file.read_exact_at(&mut end, 0)?;
                file.read_exact_at(&mut end, (self.pages_at_each_end + 1) * PAGE)?;
            }
        }
        Ok(())
    }
}

impl SmallSystem {
    fn new(workload: ScatteredFiles) -> Result<Self> {
        let scratch = tempfile::tempdir_in(kit::cache_dir()?)?;
        let image = scratch.path().join("image");
        kit::run(
            Command::new("mke2fs")
                .args(["-qt", "ext4", "-E", "lazy_itable_init=0"])
                .arg(&image)
                .arg("3G"),
        )?;
        let disk = SlowDisk::attach(Image::writable(&image)?, DiskModel::None)?;
        let mount = disk.mount(&scratch.path().join("root"))?;
        let contents = vec![1; ((2 * workload.pages_at_each_end + 1) * PAGE) as usize];
        for file in 0..workload.files {
            let path = ScatteredFiles::path(mount.path(), file);
            fs::create_dir_all(path.parent().context("no directory")?)?;
            fs::write(path, &contents)?;
        }
        mount.unmount()?;
        Ok(Self { disk, scratch, binary: kit::release_binary()?, workload })
    }

    fn bootprefetch(&self, verb: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.arg("--root").arg(self.scratch.path().join("root"));
        command.arg("--runtime-dir").arg(self.scratch.path().join("run")).arg(verb);
        command
    }

    fn run_in_cgroup(&self, command: &Command, cgroup: &BootCgroup, part: &str) -> Result<()> {
        let log = File::create(self.scratch.path().join("log"))?;
        let mut child = GatedChild::new(part, command, &cgroup.procs_files(part)?, &log)?;
        child.release()?;
        child.wait_for_success().with_context(|| {
            fs::read_to_string(self.scratch.path().join("log")).unwrap_or_default()
        })
    }

    /// One cold boot. Returns its seconds, and what the recorder cost until `finish`.
    fn boot(&self, prefetch: bool, memory: Option<u64>) -> Result<(f64, Option<Cost>)> {
        let mount = self.disk.mount(&self.scratch.path().join("root"))?;
        let cgroup = BootCgroup::create(memory)?;
        let ScatteredFiles { files, pages_at_each_end, opens } = self.workload;
        let mut work = Command::new(std::env::current_exe()?);
        work.arg("work")
            .arg(mount.path())
            .args([files, pages_at_each_end, opens].map(|n| n.to_string()));
        let began = Instant::now();
        if prefetch {
            self.run_in_cgroup(&self.bootprefetch("start"), &cgroup, "prefetcher")?;
        }
        self.run_in_cgroup(&work, &cgroup, "boot")?;
        let seconds = began.elapsed().as_secs_f64();
        let mut cost = None;
        if prefetch {
            let pid = fs::read_to_string(self.scratch.path().join("run/pid"))?;
            let recorder = process_cost(pid.trim().parse()?)?;
            cost = Some(Cost {
                cpu_seconds: recorder.cpu_seconds,
                peak_bytes: recorder.peak_rss_bytes,
            });
            kit::run(&mut self.bootprefetch("finish"))?;
        }
        ensure!(!cgroup.had_oom_kill(), "a process was killed for lack of memory");
        mount.unmount()?;
        Ok((seconds, cost))
    }

    /// One command on a cold mount, under GNU time.
    fn cost_of(&self, verb: &str) -> Result<Cost> {
        let mount = self.disk.mount(&self.scratch.path().join("root"))?;
        let (cgroup, peak, command) =
            (BootCgroup::create(None)?, self.scratch.path().join("peak"), self.bootprefetch(verb));
        let mut timed = Command::new("/usr/bin/time");
        timed
            .args(["-f", "%M", "-o"])
            .arg(&peak)
            .arg(command.get_program())
            .args(command.get_args());
        self.run_in_cgroup(&timed, &cgroup, verb)?;
        mount.unmount()?;
        let peak_bytes = fs::read_to_string(peak)?.trim().parse::<u64>()? * 1024;
        Ok(Cost { cpu_seconds: cgroup.cpu_seconds()?, peak_bytes })
    }

    /// Recording with no plan, merging three traces, and scheduling and starting the reads.
    fn costs(&self) -> Result<[Cost; 3]> {
        let record = || {
            let mount = self.disk.mount(&self.scratch.path().join("root"))?;
            // There is no plan before the first boot.
            fs::remove_file(mount.path().join("var/lib/bootprefetch/boot.plan")).ok();
            mount.unmount()?;
            self.boot(true, None)?.1.context("no recorder ran")
        };
        let median = |step: &dyn Fn() -> Result<Cost>| {
            let mut costs = (0..RUNS).map(|_| step()).collect::<Result<Vec<_>>>()?;
            costs.sort_by(|a, b| a.cpu_seconds.total_cmp(&b.cpu_seconds));
            anyhow::Ok(costs[RUNS / 2])
        };
        Ok([
            median(&record)?,
            median(&|| self.cost_of("merge"))?,
            median(&|| self.cost_of("replay"))?,
        ])
    }
}

/// Prints what ten times the files and ranges cost.
pub fn scaling() -> Result<()> {
    let costs = |files| {
        SmallSystem::new(ScatteredFiles { files, pages_at_each_end: 1, opens: files })?.costs()
    };
    let (small, large) = (costs(10_000)?, costs(100_000)?);
    println!(
        "| Step | CPU s, 10,000 files | 100,000 | Ratio | Peak MB, 10,000 | 100,000 | Ratio |"
    );
    println!("|---|---|---|---|---|---|---|");
    for (step, (small, large)) in ["record", "merge", "replay"].iter().zip(small.iter().zip(large))
    {
        let cells = |a: f64, b: f64| format!("{a:.2} | {b:.2} | {:.1}", b / a);
        let memory = cells(small.peak_bytes as f64 / 1e6, large.peak_bytes as f64 / 1e6);
        println!("| {step} | {} | {memory} |", cells(small.cpu_seconds, large.cpu_seconds));
    }
    Ok(())
}

/// Prints how a boot that reads 390 MB and makes 200,000 opens fares in 256 MiB.
pub fn little_memory() -> Result<()> {
    let system =
        SmallSystem::new(ScatteredFiles { files: 3000, pages_at_each_end: 16, opens: 200_000 })?;
    system.disk.set_model(DiskModel::Cloud);
    println!("| Round | No prefetch, s | bootprefetch, s |\n|---|---|---|");
    for round in 1..=1 + RUNS {
        let [without, with] =
            [false, true].map(|prefetch| system.boot(prefetch, Some(LITTLE_MEMORY)));
        println!("| {round} | {:.2} | {:.2} |", without?.0, with?.0);
    }
    Ok(())
}
