//! A boot partition's FAT, which many builders' kernels cannot mount.
//!
//! Its files are copied into a directory, and those that have changed there are copied back. That is
//! enough, because we only ever replace an initramfs on such a partition.

use super::raw::path_of;
use anyhow::{Context, Result, ensure};
use fatfs::{Dir, FileSystem, FsOptions};
use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};

/// A damaged FAT may have a directory inside itself.
const MAX_DEPTH: usize = 16;

pub(super) struct UnpackedFat {
    device: File,
    dir: File,
    /// Each file's path in the FAT, and the digest of what it held.
    files: Vec<(String, blake3::Hash)>,
}

impl UnpackedFat {
    pub(super) fn unpack(mut device: File, dir: File) -> Result<Self> {
        device.rewind()?;
        let mut unpacked = Self { device: device.try_clone()?, dir, files: Vec::new() };
        unpacked.unpack_dir(&FileSystem::new(device, FsOptions::new())?.root_dir(), "")?;
        Ok(unpacked)
    }

    fn unpack_dir(&mut self, dir: &Dir<File>, prefix: &str) -> Result<()> {
        ensure!(prefix.matches('/').count() < MAX_DEPTH, "its directories are nested too deeply");
        for entry in dir.iter() {
            let entry = entry?;
            let name = entry.file_name();
            if name == "." || name == ".." || name.contains('/') {
                continue;
            }
            let path = format!("{prefix}{name}");
            if entry.is_dir() {
                fs::create_dir(path_of(&self.dir).join(&path))?;
                self.unpack_dir(&entry.to_dir(), &format!("{path}/"))?;
            } else {
                let mut bytes = Vec::new();
                entry.to_file().read_to_end(&mut bytes)?;
                fs::write(path_of(&self.dir).join(&path), &bytes)?;
                self.files.push((path, blake3::hash(&bytes)));
            }
        }
        Ok(())
    }

    pub(super) fn write_back(mut self) -> Result<()> {
        self.device.rewind()?;
        let fat = FileSystem::new(self.device, FsOptions::new())?;
        for (path, digest) in &self.files {
            let write = || {
                let bytes = fs::read(path_of(&self.dir).join(path))?;
                if blake3::hash(&bytes) != *digest {
                    let mut file = fat.root_dir().open_file(path)?;
                    file.truncate()?;
                    file.write_all(&bytes)?;
                    file.flush()?;
                }
                io::Result::Ok(())
            };
            write().with_context(|| format!("cannot write {path} to the boot partition"))?;
        }
        Ok(fat.unmount()?)
    }
}
