//! Finds out what is mounted where, and which of those mounts we record and replay.
//!
//! A mount that we serve is called a *volume*. `volume` picks those from the table that `mountinfo`
//! parses, and keeps a reason for each mount that it turns down. `fstab` says what will be mounted
//! later in the boot. `encryption` keeps the names of encrypted files out of a plan that is stored
//! in the clear.

pub mod encryption;
pub mod fstab;
pub mod mountinfo;
pub mod remote;
pub mod volume;
