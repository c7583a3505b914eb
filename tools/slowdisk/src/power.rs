//! What a disk with a write cache may hold after its power has been cut.

use crate::Image;
use crate::image::BLOCK;
use std::io;
use std::ops::Range;

pub struct WriteLog {
    before: Image,
    /// Block by block, since a cut can tear a larger write.
    writes: Vec<(u64, Vec<u8>)>,
    /// How many writes there had been at each flush.
    flushes: Vec<usize>,
}

impl WriteLog {
    pub(crate) fn new(before: Image) -> Self {
        Self { before, writes: Vec::new(), flushes: Vec::new() }
    }

    pub(crate) fn write(&mut self, offset: u64, data: &[u8]) {
        self.writes.extend((offset..).step_by(BLOCK).zip(data.chunks(BLOCK).map(Vec::from)));
    }

    pub(crate) fn flush(&mut self) {
        self.flushes.push(self.writes.len());
    }

    /// As if the disk only pretended to flush.
    pub fn without_flushes(self) -> Self {
        Self { flushes: Vec::new(), ..self }
    }

    /// For each file written that begins with `magic`, the writes until it has been flushed, renamed
    /// and flushed again. ext4 flushes twice for each commit.
    pub fn replacements_of(&self, magic: &[u8]) -> Vec<Range<usize>> {
        let firsts =
            (0..self.writes.len()).filter(|&index| self.writes[index].1.starts_with(magic));
        let last = |first| self.flushes.iter().copied().filter(|&flush| flush > first).nth(3);
        firsts.map(|first| first..last(first).unwrap_or(self.writes.len())).collect()
    }

    /// The disk after a cut at a random write. Of those since the last flush, some are lost, and the
    /// rest land in any order. `random(n)` gives a number below `n`.
    pub fn cut(&self, random: impl FnMut(usize) -> usize) -> io::Result<Image> {
        self.cut_within(0..self.writes.len(), random)
    }

    pub fn cut_within(
        &self,
        writes: Range<usize>,
        mut random: impl FnMut(usize) -> usize,
    ) -> io::Result<Image> {
        let flushes = self.flushes.iter().filter(|&&flush| writes.contains(&flush.wrapping_sub(1)));
        // Half of the cuts fall just before a flush, where the most is at stake.
        let end = match flushes.collect::<Vec<_>>() {
            flushes if !flushes.is_empty() && random(2) == 0 => *flushes[random(flushes.len())],
            _ => writes.start + random(writes.len() + 1),
        };
        let flushed = self.flushes.iter().copied().rfind(|&flush| flush < end).unwrap_or(0);
        let lost_in_ten = [1, 5, 9][random(3)];
        let mut cached: Vec<_> =
            self.writes[flushed..end].iter().filter(|_| random(10) >= lost_in_ten).collect();
        for index in 1..cached.len() {
            cached.swap(index, random(index + 1));
        }
        let mut image = self.before.fork();
        for (offset, data) in self.writes[..flushed].iter().chain(cached) {
            image.write(*offset, data)?;
        }
        Ok(image)
    }
}
