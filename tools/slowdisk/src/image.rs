//! The disk's contents: a file's, held in memory, under a layer of the blocks written since.

use anyhow::{Context, Result, ensure};
use rustix::fs::{SeekFrom, seek};
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

pub(crate) const BLOCK: usize = 4096;

#[derive(Clone)]
pub struct Image {
    /// If there is one, writes also go to it.
    file: Option<Arc<File>>,
    /// A copy of the file, so that the host's own disk cannot add to the model's timing.
    base: Arc<Vec<u8>>,
    /// The blocks that differ from the base, by number.
    layer: HashMap<usize, Arc<[u8]>>,
}

impl Image {
    /// Writes go to the file.
    pub fn writable(path: &Path) -> Result<Self> {
        let file = File::options().write(true).open(path);
        let file = file.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { file: Some(Arc::new(file)), ..Self::overlay(path)? })
    }

    /// Writes stay in memory and the file never changes. A clone is a cheap snapshot.
    pub fn overlay(path: &Path) -> Result<Self> {
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        let size = file.metadata()?.len();
        let whole = size > 0 && size.is_multiple_of(BLOCK as u64);
        ensure!(whole, "{} is not a whole number of {BLOCK}-byte blocks", path.display());
        // Holes are never touched, and so take no memory.
        let (mut base, mut end) = (vec![0; size as usize], 0);
        while let Ok(start) = seek(&file, SeekFrom::Data(end)) {
            end = seek(&file, SeekFrom::Hole(start))?;
            file.read_exact_at(&mut base[start as usize..end as usize], start)?;
        }
        Ok(Self { file: None, base: Arc::new(base), layer: HashMap::new() })
    }

    /// A copy whose writes stay in memory.
    pub fn fork(&self) -> Self {
        Self { file: None, ..self.clone() }
    }

    pub fn size(&self) -> u64 {
        self.base.len() as u64
    }

    /// The bytes at `offset`, in pieces. They end early at the end of the image.
    pub fn read(&self, offset: u64, length: u64) -> Vec<&[u8]> {
        let end = (offset + length).min(self.size()) as usize;
        let mut done = (offset as usize).min(end);
        let mut pieces = Vec::new();
        for (number, part) in blocks(done..end) {
            if let Some(block) = self.layer.get(&number) {
                let start = number * BLOCK;
                pieces.extend([&self.base[done..start + part.start], &block[part.clone()]]);
                done = start + part.end;
            }
        }
        pieces.push(&self.base[done..end]);
        pieces.retain(|piece| !piece.is_empty());
        pieces
    }

    pub fn write(&mut self, offset: u64, mut data: &[u8]) -> io::Result<()> {
        if offset + data.len() as u64 > self.size() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        if let Some(file) = &self.file {
            file.write_all_at(data, offset)?;
        }
        let layer = &mut self.layer;
        for (number, part) in blocks(offset as usize..offset as usize + data.len()) {
            let original = &self.base[number * BLOCK..][..BLOCK];
            let mut block = layer.remove(&number).as_deref().unwrap_or(original).to_vec();
            let (now, later) = data.split_at(part.len());
            block[part].copy_from_slice(now);
            data = later;
            if block != original {
                layer.insert(number, block.into());
            }
        }
        Ok(())
    }
}

/// Each block that `bytes` touches, with the part of it that they cover.
fn blocks(bytes: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    (bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)).map(move |number| {
        let start = number * BLOCK;
        (number, bytes.start.saturating_sub(start)..(bytes.end - start).min(BLOCK))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overlay_reads_like_a_plain_buffer_and_spares_its_file_and_snapshots() {
        let original: Vec<u8> = (0..8 * BLOCK).map(|n| (n % 251) as u8).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, &original).unwrap();
        let mut image = Image::overlay(file.path()).unwrap();
        let snapshot = image.clone();
        let mut expected = original.clone();
        for n in 1..200 {
            let (offset, length) = (n * 7919 % (6 * BLOCK), n * 613 % (2 * BLOCK));
            image.write(offset as u64, &vec![n as u8; length]).unwrap();
            expected[offset..offset + length].fill(n as u8);
            let from = n * 4099 % expected.len();
            assert_eq!(image.read(from as u64, image.size()).concat(), expected[from..]);
        }
        assert!(image.write(image.size() - 1, &[0, 0]).is_err());
        assert_eq!(snapshot.read(0, image.size()).concat(), original);
        assert_eq!(std::fs::read(&file).unwrap(), original);
    }
}
