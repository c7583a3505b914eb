//! Writes that go wrong, chosen by their contents, since a test cannot know where they will land.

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
/// Says from a block's contents whether a script applies to it.
type BlockFilter = Box<dyn Fn(&[u8]) -> bool + Send>;

#[derive(Default)]
pub struct Faults {
    pub(crate) scripts: Vec<(BlockFilter, Script)>,
    unreadable: BTreeSet<u64>,
}

impl Faults {
    /// Gives `store` what reaches the medium. A block that cannot be read is stored as garbage, so
    /// that a copy of the image lacks its contents too.
    pub(crate) fn write(
        &mut self,
        offset: u64,
        data: &[u8],
        mut store: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        if self.scripts.is_empty() && self.unreadable.is_empty() {
            return store(offset, data);
        }
        let mut result = Ok(());
        for (offset, block) in (offset..).step_by(BLOCK).zip(data.chunks(BLOCK)) {
            let script = self.scripts.iter_mut().find(|(applies, _)| applies(block));
            let fault = script.and_then(|(_, faults)| faults.next()?);
            self.unreadable.remove(&offset);
            match fault {
                None => store(offset, block)?,
                Some(WriteFault::Lost) => {}
                Some(WriteFault::Failed) => result = Err(io::Error::other("a planned fault")),
                Some(WriteFault::Corrupted) => store(offset, &vec![0xbd; block.len()])?,
                Some(WriteFault::Unreadable) => {
                    self.unreadable.insert(offset);
                    store(offset, &vec![0xbd; block.len()])?;
                }
            }
        }
        result
    }

    pub(crate) fn can_read(&self, offset: u64, length: u64) -> bool {
        self.unreadable.range(offset..offset + length).next().is_none()
    }
}
