//! What an image is booted from: a modelled disk or a real one.

use crate::device::RealDevice;
use anyhow::Result;
use slowdisk::{DiskModel, DiskOptions, Image, ReadCounters, SlowDisk};
use std::cell::Cell;
use std::fmt::Write;
use std::path::Path;

#[derive(Clone)]
pub enum Storage {
    Modelled(DiskOptions),
    Real(RealDevice),
}

/// A storage with an image on it.
pub enum AttachedDisk<'a> {
    Modelled(SlowDisk, DiskModel),
    Real { device: &'a RealDevice, loaded: Image, at_reset: Cell<ReadCounters> },
}

impl Storage {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Modelled(options) => options.model.name(),
            Self::Real(_) => "device",
        }
    }

    pub fn bytes_per_second(&self) -> f64 {
        match self {
            Self::Modelled(options) => options.model.bytes_per_second(),
            Self::Real(device) => device.bytes_per_second,
        }
    }

    pub fn load(&self, image: &Image) -> Result<AttachedDisk<'_>> {
        Ok(match self {
            Self::Modelled(options) => {
                AttachedDisk::Modelled(SlowDisk::attach(image.clone(), *options)?, options.model)
            }
            Self::Real(device) => {
                device.restore(image)?;
                AttachedDisk::Real { device, loaded: image.clone(), at_reset: Cell::default() }
            }
        })
    }
}

impl AttachedDisk<'_> {
    pub fn device(&self) -> &Path {
        match self {
            Self::Modelled(disk, _) => disk.device(),
            Self::Real { device, .. } => &device.path,
        }
    }

    /// Lets a model skip its delays for work that is not measured.
    pub fn set_timed(&self, timed: bool) {
        if let Self::Modelled(disk, model) = self {
            disk.set_model(if timed { *model } else { DiskModel::None });
        }
    }

    pub fn reset(&self) -> Result<()> {
        match self {
            Self::Modelled(disk, _) => disk.reset(),
            Self::Real { device, at_reset, .. } => at_reset.set(device.counters()?),
        }
        Ok(())
    }

    pub fn counters(&self) -> Result<ReadCounters> {
        Ok(match self {
            Self::Modelled(disk, _) => disk.counters(),
            Self::Real { device, at_reset, .. } => {
                let (now, then) = (device.counters()?, at_reset.get());
                ReadCounters {
                    requests: now.requests - then.requests,
                    bytes: now.bytes - then.bytes,
                    busy: now.busy.saturating_sub(then.busy),
                }
            }
        })
    }

    /// Only a model has a log.
    pub fn save_log(&self, file: &Path) -> Result<()> {
        let Self::Modelled(disk, _) = self else { return Ok(()) };
        let mut csv = String::from("arrival,completion,offset,length\n");
        for read in disk.log() {
            let (arrival, completion) = (read.arrival.as_secs_f64(), read.completion.as_secs_f64());
            writeln!(csv, "{arrival:.6},{completion:.6},{},{}", read.offset, read.length)?;
        }
        Ok(std::fs::write(file, csv)?)
    }

    /// What the disk holds now. Unmount first.
    pub fn image(&self) -> Result<Image> {
        match self {
            Self::Modelled(disk, _) => Ok(disk.image()),
            Self::Real { device, loaded, .. } => device.capture(loaded),
        }
    }
}
