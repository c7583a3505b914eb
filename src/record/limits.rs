//! How much one recording may hold. Each kind of opener has its own room, so none can take another's.

use crate::plan::opener::Opener;
use crate::plan::pages::PAGE_BYTES;

#[derive(Clone, Copy, Debug)]
struct Room {
    files: u64,
    name_bytes: u64,
    /// Files' sizes together. The sampler looks at all of a file, and a sparse one costs its owner nothing.
    pages: u64,
    ranges: u64,
}

const SYSTEM: Room =
    Room { files: 250_000, name_bytes: 32 << 20, pages: u64::MAX, ranges: 2_000_000 };
const USERS: Room =
    Room { files: 100_000, name_bytes: 6 << 20, pages: (256 << 30) / PAGE_BYTES, ranges: 250_000 };
/// Any user can cause a launch to be recorded.
const LAUNCH: Room = Room { files: 10_000, name_bytes: 2 << 20, ranges: 50_000, ..USERS };

/// What is left, by opener.
#[derive(Clone, Debug)]
pub struct RecordingLimits {
    rooms: [Room; 3],
    /// Otherwise all that is opened counts as the system's.
    pub tells_users_apart: bool,
}

impl RecordingLimits {
    pub const BOOT: Self = Self { rooms: [SYSTEM, USERS, USERS], tells_users_apart: true };
    pub const COMMAND: Self = Self { rooms: [SYSTEM; 3], tells_users_apart: false };
    pub const LAUNCH: Self = Self { rooms: [LAUNCH; 3], tells_users_apart: false };

    pub fn is_used_up(&self, opener: Opener) -> bool {
        self.rooms[opener as usize].files == 0
    }

    /// False, with nothing taken, if it does not fit.
    pub fn take_file(&mut self, opener: Opener, name_bytes: usize, pages: u64) -> bool {
        self.take(opener, |room| {
            Some(Room {
                files: room.files.checked_sub(1)?,
                name_bytes: room.name_bytes.checked_sub(name_bytes as u64)?,
                pages: room.pages.checked_sub(pages)?,
                ..room
            })
        })
    }

    pub fn take_ranges(&mut self, opener: Opener, ranges: usize) -> bool {
        self.take(opener, |room| {
            Some(Room { ranges: room.ranges.checked_sub(ranges as u64)?, ..room })
        })
    }

    fn take(&mut self, opener: Opener, less: impl FnOnce(Room) -> Option<Room>) -> bool {
        let room = &mut self.rooms[opener as usize];
        less(*room).map(|left| *room = left).is_some()
    }
}
