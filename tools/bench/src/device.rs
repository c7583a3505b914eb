//! A real spare block device, which the benchmark overwrites.

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Advice, fadvise, major, minor};
use rustix::io::Errno;
use slowdisk::{Image, ReadCounters};
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const CHUNK: usize = 1 << 20;
const SPEED_TEST_BYTES: u64 = 128 << 20;

#[derive(Clone)]
pub struct RealDevice {
    pub path: PathBuf,
    pub bytes_per_second: f64,
    stat: PathBuf,
}

impl RealDevice {
    /// Checks that the device is spare, and measures its sequential speed. Writes nothing.
    pub fn open(path: &Path, confirmed: bool) -> Result<Self> {
        let name = path.display();
        let metadata = path.metadata().with_context(|| format!("cannot find {name}"))?;
        ensure!(metadata.file_type().is_block_device(), "{name} is not a block device");
        let device = claim(path)?;
        ensure!(
            confirmed,
            "all data on {name} would be destroyed: add --overwrite-device to agree"
        );
        fadvise(&device, 0, None, Advice::DontNeed)?;
        let began = Instant::now();
        let read = std::io::copy(&mut device.take(SPEED_TEST_BYTES), &mut std::io::sink())?;
        let number = metadata.rdev();
        Ok(Self {
            path: path.into(),
            bytes_per_second: read as f64 / began.elapsed().as_secs_f64(),
            stat: format!("/sys/dev/block/{}:{}/stat", major(number), minor(number)).into(),
        })
    }

    /// Makes the device hold `image`, writing only what differs.
    pub fn restore(&self, image: &Image) -> Result<()> {
        let mut device = claim(&self.path)?;
        let (has, needs) = (device.seek(SeekFrom::End(0))?, image.size());
        ensure!(has >= needs, "{} has {has} bytes, and the image {needs}", self.path.display());
        compare(&device, image, |offset, _, wanted| device.write_all_at(wanted, offset))?;
        device.sync_all()?;
        Ok(fadvise(&device, 0, None, Advice::DontNeed)?)
    }

    /// What the device holds, as changes to `base`.
    pub fn capture(&self, base: &Image) -> Result<Image> {
        let mut image = base.clone();
        compare(&claim(&self.path)?, base, |offset, found, _| image.write(offset, found))?;
        Ok(image)
    }

    /// The kernel's totals since the device appeared.
    pub fn counters(&self) -> Result<ReadCounters> {
        let stat = fs::read_to_string(&self.stat)?;
        let fields: Vec<u64> = stat.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        let [requests, _, sectors, _, _, _, _, _, _, busy_ms, ..] = fields[..] else {
            bail!("{} has too few fields", self.stat.display())
        };
        Ok(ReadCounters { requests, bytes: sectors * 512, busy: Duration::from_millis(busy_ms) })
    }
}

fn claim(path: &Path) -> Result<File> {
    match slowdisk::claim(path) {
        Err(Errno::BUSY) => bail!("{} or a partition of it is mounted or in use", path.display()),
        other => other.with_context(|| format!("cannot open {}", path.display())),
    }
}

/// Calls `differs` with the offset, the device's bytes and the image's, wherever they differ.
fn compare(
    device: &File,
    image: &Image,
    mut differs: impl FnMut(u64, &[u8], &[u8]) -> std::io::Result<()>,
) -> Result<()> {
    let mut buffer = vec![0; CHUNK];
    for offset in (0..image.size()).step_by(CHUNK) {
        let wanted = image.read(offset, CHUNK as u64).concat();
        let found = &mut buffer[..wanted.len()];
        device.read_exact_at(found, offset)?;
        if *found != *wanted {
            differs(offset, found, &wanted)?;
        }
    }
    Ok(())
}
