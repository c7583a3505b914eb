//! What bootprefetch asks of Linux. It is the only crate with unsafe code, all of it in [`sys`].
//!
//! Two facts shape this crate. First, we start in the initramfs and live on after the switch to the
//! real root, when `/proc`, `/sys` and `/` have all moved. So a [`Host`] opens those directories
//! once, and everything is then reached through their descriptors and never by an absolute path.
//!
//! Second, we run as root on files that users control, while the whole boot may be waiting for us.
//! So a look-up follows no link unless that is its purpose, opens nothing but a regular file, and
//! enters a mount whose server or FUSE program could keep it waiting only if the system runs from that
//! mount or the user has named it.
//!
//! | Module | Subject |
//! |---|---|
//! | [`files`] | The root directory, safe look-ups, and `statx` |
//! | [`mounts`] | The mount table, and which mounts are prefetched |
//! | [`storage`] | The block devices under a mount, down to the disks, and how fast those are |
//! | [`fs`] | What differs between kinds of file system |
//! | [`kernel`] | `/proc` and `/sys`, memory, control groups and fanotify |
//! | [`process`] | Other processes, signals and systemd |
// A cast that can lose a value, or an error that is dropped, must give its reason.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]
#![warn(clippy::let_underscore_must_use, clippy::unused_result_ok)]
#![cfg_attr(test, allow(clippy::single_range_in_vec_init, clippy::cast_possible_truncation))]

pub mod files;
pub mod fs;
pub mod kernel;
pub mod logging;
pub mod mounts;
pub mod process;
pub mod storage;
pub mod sync;
pub mod sys;

use anyhow::Result;
use files::root::Root;
use kernel::Kernel;
use mounts::remote::RemoteMounts;
use std::path::Path;

/// The highest that the usual limit allows.
const HIGHEST_DESCRIPTOR: i32 = 1023;

/// The machine that we run on, and the root that we work on. Both are reached through descriptors,
/// which stay valid across a switch of root.
pub struct Host {
    pub kernel: Kernel,
    pub root: Root,
    pub remote: RemoteMounts,
}

impl Host {
    /// Call this after any fork, because the result holds the calling process's own directory in
    /// `/proc`.
    pub fn open(root: &Path) -> Result<Self> {
        let root = Root::open(root)?;
        // Once a process has threads, the kernel waits for an RCU grace period each time that it
        // enlarges the table of descriptors, and the disk would stand idle meanwhile. So the table
        // is enlarged now. That fails only under an unusually low limit, and costs only time then.
        drop(rustix::io::fcntl_dupfd_cloexec(&root, HIGHEST_DESCRIPTOR));
        Ok(Self { root, kernel: Kernel::open()?, remote: RemoteMounts::default() })
    }
}
