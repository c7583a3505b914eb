//! One timed boot.

use crate::cgroup::BootCgroup;
use crate::container::{Container, ContainerOptions, ContainerWorkload};
use crate::context::{BootContext, mount_point};
use crate::prefetcher::{Contender, recorder_cost};
use crate::report::{Measured, RecorderCost};
use crate::storage::{AttachedDisk, Storage};
use anyhow::{Context, Result, ensure};
use slowdisk::{Image, MountedDevice};
use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, Instant};

/// How long a recording goes on after the window has shown.
const LINGER: Duration = Duration::from_secs(1);
/// How long the user looks at the screen, in every row.
const PAUSE_BEFORE_WORK: Duration = Duration::from_secs(5);
/// How long the desktop needs to save its first-run settings.
const SETTLE: Duration = Duration::from_secs(12);

#[derive(Clone, Default)]
pub struct TimedBoot {
    pub prefetcher: Contender,
    pub workload: ContainerWorkload,
    /// Shut down cleanly, because the image will be booted again.
    pub keep: bool,
    /// Boot once, unmeasured, on the same mount first.
    pub warm: bool,
    /// Leave the desktop running until it has saved its first-run settings.
    pub settle: bool,
    /// Time further work in Writer, once any recording has ended.
    pub times_work: bool,
}

impl TimedBoot {
    pub fn with(prefetcher: Contender) -> Self {
        Self { prefetcher, ..Self::default() }
    }

    pub fn kept(self) -> Self {
        Self { keep: true, ..self }
    }
}

pub struct BootRunner {
    pub storage: Storage,
    pub memory: Option<u64>,
}

impl BootRunner {
    /// Boots `image` cold, with logs in `out`. The image returned is the new one if `boot.keep`.
    pub fn boot(&self, image: &Image, boot: TimedBoot, out: &Path) -> Result<(Measured, Image)> {
        let disk = self.storage.load(image)?;
        let mount = MountedDevice::new(disk.device(), &mount_point()?, "defaults")?;
        if boot.warm {
            disk.set_timed(false);
            self.boot_mounted(&disk, mount.path(), &TimedBoot::default().kept(), out)?;
            rustix::fs::syncfs(File::open(mount.path())?)?;
            disk.set_timed(true);
        }
        let measured = self.boot_mounted(&disk, mount.path(), &boot, out)?;
        mount.unmount()?;
        Ok((measured, if boot.keep { disk.image()? } else { image.clone() }))
    }

    pub fn boot_mounted(
        &self,
        disk: &AttachedDisk,
        root: &Path,
        boot: &TimedBoot,
        out: &Path,
    ) -> Result<Measured> {
        fs::create_dir_all(out)?;
        let context = BootContext {
            root,
            device: disk.device(),
            disk_name: self.storage.name(),
            cgroup: &BootCgroup::create(self.memory)?,
            out,
            log: &File::create(out.join("prefetcher.log"))?,
        };
        let measured = measure(&context, disk, boot);
        ensure!(!context.cgroup.had_oom_kill(), "the boot ran out of memory: raise --memory");
        measured.with_context(|| format!("a boot failed; see the logs in {}", out.display()))
    }
}

fn measure(context: &BootContext, disk: &AttachedDisk, boot: &TimedBoot) -> Result<Measured> {
    let mut prefetcher = boot.prefetcher.prepare(context)?;
    let options = ContainerOptions {
        workload: boot.workload,
        clean_shutdown: boot.keep,
        times_work: boot.times_work,
    };
    let mut container = Container::prepare(context, options, prefetcher.runtime_dir())?;
    let cpu_before = context.cgroup.cpu_seconds()?;
    let reclaimed_before = kit::reclaimed_pages();
    disk.reset()?;

    let began = Instant::now();
    prefetcher.start()?;
    let waited = began.elapsed();
    container.start()?;
    let shown = container.await_window()?;

    let counters = disk.counters()?;
    let cpu_seconds = context.cgroup.cpu_seconds()? - cpu_before;
    let at_window = recorder_cost(context.cgroup).ok();
    container.await_indexer()?;
    let mut reclaimed = kit::reclaimed_pages() - reclaimed_before;
    if boot.keep || boot.times_work || boot.prefetcher.records() {
        std::thread::sleep(if boot.settle { SETTLE } else { LINGER });
    }
    disk.save_log(&context.out.join("requests.csv"))?;
    let recorder = prefetcher.finish()?.zip(at_window);
    let recorder =
        recorder.map(|(end, window)| RecorderCost { cpu_seconds: window.cpu_seconds, ..end });
    let mut work_seconds = None;
    if boot.times_work {
        std::thread::sleep(PAUSE_BEFORE_WORK);
        work_seconds = Some(container.work()?.as_secs_f64());
        reclaimed = kit::reclaimed_pages() - reclaimed_before;
    }
    disk.set_timed(false);
    container.stop(context.log)?;
    Ok(Measured {
        seconds: (shown - began).as_secs_f64(),
        waited_seconds: waited.as_secs_f64(),
        requests: counters.requests,
        bytes: counters.bytes,
        busy_seconds: counters.busy.as_secs_f64(),
        cpu_seconds,
        recorder,
        work_seconds,
        reclaimed_pages: reclaimed,
    })
}
