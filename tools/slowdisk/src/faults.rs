//! Writes that go wrong, chosen by their contents, since a test cannot know where they will land.

use crate::Image;
use crate::image::BLOCK;
use std::collections::BTreeSet;
use std::io;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteFault {
    /// It is acknowledged and dropped.
    Lost,
    /// It is acknowledged, and other bytes are stored.
    Corrupted,
    /// It is answered with an error, and dropped.
    Failed,
    /// It is acknowledged, and reads of the block fail until it is written again.
    Unreadable,
}

/// What becomes of each write in turn.
type Script = Box<dyn Iterator<Item = Option<WriteFault>> + Send>;

#[derive(Default)]
pub struct Faults {
    /// By the contents of the block.
    pub(crate) scripts: Vec<(Vec<u8>, Script)>,
    unreadable: BTreeSet<u64>,
}

impl Faults {
    pub(crate) fn write(&mut self, image: &mut Image, offset: u64, data: &[u8]) -> io::Result<()> {
        if self.scripts.is_empty() {
            return image.write(offset, data);
        }
        let mut result = Ok(());
        for (offset, block) in (offset..).step_by(BLOCK).zip(data.chunks(BLOCK)) {
            let script = self.scripts.iter_mut().find(|(contents, _)| contents == block);
            self.unreadable.remove(&offset);
            match script.and_then(|(_, faults)| faults.next()?) {
                None => image.write(offset, block)?,
                Some(WriteFault::Lost) => {}
                Some(WriteFault::Corrupted) => image.write(offset, &vec![0xbd; block.len()])?,
                Some(WriteFault::Failed) => result = Err(io::Error::other("a planned fault")),
                Some(WriteFault::Unreadable) => _ = self.unreadable.insert(offset),
            }
        }
        result
    }

    pub(crate) fn can_read(&self, offset: u64, length: u64) -> bool {
        self.unreadable.range(offset..offset + length).next().is_none()
    }
}
