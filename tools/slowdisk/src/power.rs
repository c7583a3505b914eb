//! What a disk with a write cache may hold after its power has been cut.

use crate::Image;
use crate::image::BLOCK;
use std::io;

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

    /// The disk after a cut at a random write. Of those since the last flush, some are lost, and the
    /// rest land in any order. `random(n)` gives a number below `n`.
    pub fn cut(&self, mut random: impl FnMut(usize) -> usize) -> io::Result<Image> {
        // Half of the cuts fall just before a flush, where the most is at stake.
        let end = match self.flushes.len() {
            flushes @ 1.. if random(2) == 0 => self.flushes[random(flushes)],
            _ => random(self.writes.len() + 1),
        };
        let safe = self.flushes.iter().copied().rfind(|&flush| flush < end).unwrap_or(0);
        let lost_in_ten = [1, 5, 9][random(3)];
        let mut cached: Vec<_> =
            self.writes[safe..end].iter().filter(|_| random(10) >= lost_in_ten).collect();
        (1..cached.len()).for_each(|at| cached.swap(at, random(at + 1)));
        let mut image = self.before.fork();
        for (offset, data) in self.writes[..safe].iter().chain(cached) {
            image.write(*offset, data)?;
        }
        Ok(image)
    }
}
