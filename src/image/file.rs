//! The user's image file: its format, how it is copied, and how changes get back into it.

use super::raw::{RawImage, disk_usage, free_space, path_of};
use super::{is_installed, partitions, run};
use crate::report::words::size;
use anyhow::{Context, Result, bail, ensure};
use linux::sys::deferral::{DeferredSignals, in_own_session};
use model::units::Bytes;
use rustix::fs::{SeekFrom, seek};
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

const QCOW2_MAGIC: &[u8] = b"QFI\xfb";
/// The first bytes of other files that people take for an image, and what to do about each.
const OTHER_FORMATS: [(&[u8], &str); 8] = [
    (b"\xfd7zXZ\0", "compressed with xz: unpack it first"),
    (b"\x1f\x8b", "compressed with gzip: unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd: unpack it first"),
    (b"PK\x03\x04", "a zip archive: unpack it first"),
    (b"KDMV", "a VMDK: convert it to raw or qcow2 with qemu-img"),
    (b"vhdxfile", "a VHDX: convert it to raw or qcow2 with qemu-img"),
    (b"conectix", "a dynamic VHD: convert it to raw or qcow2 with qemu-img"),
    (b"<<< ", "a VDI: convert it to raw or qcow2 with qemu-img"),
];
/// Raw images are compared, and written back, in pieces of this size.
const PIECE: usize = 64 << 10;

pub(super) struct ImageFile {
    /// qemu-img needs this, to find a backing file that the image names by a relative path.
    path: PathBuf,
    file: File,
    is_qcow2: bool,
    modified: SystemTime,
}

impl ImageFile {
    pub(super) fn open(path: &Path, is_writable: bool) -> Result<Self> {
        let shown = path.display();
        let file = File::options().read(true).write(is_writable).open(path);
        let file = file.with_context(|| format!("cannot open the image {shown}"))?;
        let mut head = Vec::new();
        (&file).take(8).read_to_end(&mut head)?;
        if let Some((_, what)) = OTHER_FORMATS.iter().find(|(magic, _)| head.starts_with(magic)) {
            bail!("{shown} is {what}");
        }
        let is_qcow2 = head.starts_with(QCOW2_MAGIC);
        ensure!(
            !is_qcow2 || is_installed("qemu-img"),
            "{shown} is a qcow2, and qemu-img is not installed"
        );
        let modified = file.metadata()?.modified()?;
        Ok(Self { path: path.canonicalize()?, file, is_qcow2, modified })
    }

    /// The file itself, if it is raw.
    pub(super) fn in_place(&self) -> Result<Option<RawImage>> {
        let file = (!self.is_qcow2).then(|| self.file.try_clone()).transpose()?;
        Ok(file.map(|file| RawImage { file, is_of_directory: false }))
    }

    pub(super) fn copy(&self) -> Result<RawImage> {
        if let Some(raw) = self.in_place()? {
            // What is no disk image is refused before it is copied.
            partitions::find(&raw)?;
            return raw.copy();
        }
        let copy = RawImage::with_room_for(disk_usage(&self.file)?)?;
        let mut convert = Command::new("qemu-img");
        run(convert
            .args(["convert", "-f", "qcow2", "-O", "raw"])
            .arg(&self.path)
            .arg(copy.path()))?;
        Ok(copy)
    }

    /// Writes only what differs, so that a qcow2 keeps its options, snapshots and compression.
    pub(super) fn write_back(&self, copy: &RawImage) -> Result<()> {
        if !self.is_qcow2 {
            let pieces = differences(&self.file, &copy.file)?;
            let _deferred = self.begin_writing(Bytes((pieces.len() * PIECE) as u64))?;
            for piece in pieces {
                self.file.write_all_at(&read(&copy.file, &piece)?, piece.start)?;
            }
            return Ok(self.file.sync_all()?);
        }
        // An empty overlay on the copy, once it is rebased onto the image, holds just the changes.
        let overlay = RawImage::with_room_for(Bytes::ZERO)?;
        let qemu_img = |arguments: &[&str], backing: Option<&Path>| {
            let mut command = Command::new("qemu-img");
            in_own_session(command.args(arguments).args(["-q", "-f", "qcow2"]));
            command.args(backing.into_iter().flat_map(|path| [Path::new("-b"), path]));
            run(command.arg(path_of(&overlay.file))).map(drop)
        };
        qemu_img(&["create", "-F", "raw"], Some(&copy.path()))?;
        qemu_img(&["rebase", "-F", "qcow2"], Some(&self.path))?;
        let _deferred = self.begin_writing(disk_usage(&overlay.file)?)?;
        qemu_img(&["commit"], None)
    }

    /// Makes the last checks, and keeps signals from ending the work half-way.
    fn begin_writing(&self, changes: Bytes) -> Result<DeferredSignals> {
        ensure!(
            self.file.metadata()?.modified()? == self.modified,
            "another program has written to it meanwhile, so it is left as that has made it"
        );
        ensure!(
            free_space(&self.file)? > changes,
            "its disk has no room for {} of changes, so it is as it was",
            size(changes)
        );
        Ok(DeferredSignals::new()?)
    }
}

/// The pieces in which two files of one size differ. Holes that both have are not read.
fn differences(old: &File, new: &File) -> Result<Vec<Range<u64>>> {
    let (end, mut pieces, mut offset) = (old.metadata()?.len(), Vec::new(), 0);
    let next_data = |from| [old, new].map(|file| seek(file, SeekFrom::Data(from)).ok());
    while let Some(start) = next_data(offset).into_iter().flatten().min().filter(|&at| at < end) {
        let piece = start..end.min(start + PIECE as u64);
        offset = piece.end;
        if read(old, &piece)? != read(new, &piece)? {
            pieces.push(piece);
        }
    }
    Ok(pieces)
}

pub(super) fn read(file: &File, range: &Range<u64>) -> Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start).try_into()?];
    file.read_exact_at(&mut bytes, range.start)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writing_the_differences_back_makes_two_sparse_files_equal() {
        const SIZE: usize = 20 * PIECE + 123;
        for seed in 0..50 {
            let mut random = kit::random(seed);
            let [old, new] = [1, 2].map(|byte| {
                let file = tempfile::tempfile().unwrap();
                for _ in 0..random(6) {
                    file.write_all_at(&vec![byte; random(2 * PIECE)], random(SIZE) as u64).unwrap();
                }
                file.set_len(SIZE as u64).unwrap();
                file
            });
            for piece in differences(&old, &new).unwrap() {
                old.write_all_at(&read(&new, &piece).unwrap(), piece.start).unwrap();
            }
            let [old, new] = [old, new].map(|file| read(&file, &(0..SIZE as u64)).unwrap());
            assert!(old == new, "seed {seed}");
        }
    }
}
