//! Whose doing it is that a file is in a plan. Where room is short, the system's files go first.

use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

const FIRST_USER: u32 = 1000;
/// systemd gives these ids to services, with `DynamicUser=`.
const DYNAMIC_SERVICES: RangeInclusive<u32> = 61_184..=65_519;

/// The least of a file's openers is the one that counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Opener {
    #[default]
    System,
    /// A process that had ended before we could ask, at a time when users were at work.
    Unknown,
    /// A user's process. A file that a user owns counts as theirs, whoever opens it.
    User,
}

impl Opener {
    pub const ALL: [Self; 3] = [Self::System, Self::Unknown, Self::User];

    pub fn of_id(user_id: u32) -> Self {
        let is_user = user_id >= FIRST_USER && !DYNAMIC_SERVICES.contains(&user_id);
        if is_user { Self::User } else { Self::System }
    }
}
