//! What is mounted where, and which of those mounts we record and replay.

pub mod encryption;
pub mod fstab;
pub mod mountinfo;
pub mod volume;
