//! Who opened a file. Where room is short, the system's files are kept before users'.

use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

const FIRST_USER: u32 = 1000;
/// systemd gives these ids to services, with `DynamicUser=`.
const DYNAMIC_SERVICES: RangeInclusive<u32> = 61_184..=65_519;
const NOBODY: u32 = 65_534;

/// If a file has had several openers, the variant that comes first here counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Opener {
    #[default]
    System,
    /// The process had ended before we could ask for its user id, and users were logged in at the
    /// time.
    Unknown,
    /// A user's process. A file that a user owns also counts as `User`, whoever opens it.
    User,
}

impl Opener {
    pub const ALL: [Self; 3] = [Self::System, Self::Unknown, Self::User];

    pub fn of_id(user_id: u32) -> Self {
        let is_service = user_id == NOBODY || DYNAMIC_SERVICES.contains(&user_id);
        if user_id < FIRST_USER || is_service { Self::System } else { Self::User }
    }
}

#[cfg(test)]
mod tests {
    use super::Opener;

    #[test]
    fn the_ids_of_services_are_the_systems() {
        assert_eq!([0, 999, 61_184, 65_534].map(Opener::of_id), [Opener::System; 4]);
        assert_eq!([1000, 60_001, 100_000].map(Opener::of_id), [Opener::User; 3]);
    }
}
