//! Puts bootprefetch into a system's boot, takes it out again, and checks it.
//!
//! An installation is a set of `files`: our two programs, what the system's `init` starts them with,
//! and a hook for its initramfs `generator`. `setup` writes them and `teardown` removes them. Either must then update
//! every initramfs, and that is the dangerous part, because a bad one leaves the machine
//! unbootable. So `rebuild` first decides what is safe for each image, and a `transaction` undoes
//! everything if any step fails.
//!
//! `doctor` checks an installation without changing it. `attach` adds capture and replay to one
//! service.

mod attach;
pub(crate) mod boot_files;
mod boot_program;
mod change;
mod cpio;
mod doctor;
mod files;
mod generator;
pub(crate) mod init;
mod inittab;
pub(crate) mod kernels;
mod labels;
mod obstacle;
mod output;
mod rebuild;
mod reordering;
mod repack;
mod setup;
mod teardown;
mod transaction;
pub mod unified;

pub(crate) use attach::{AttachedService, attach, detach};
pub(crate) use change::{FileChange, UndoLog};
pub(crate) use doctor::doctor;
pub(crate) use labels::label_our_files;
pub(crate) use obstacle::obstacle_to_boot;
pub(crate) use output::{quietly, say};
pub(crate) use repack::UnpackedInitramfs;
pub(crate) use setup::install;
pub(crate) use teardown::uninstall;

/// The flags that `install` and `uninstall` share.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct InstallOptions {
    /// Say what would change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Leave rebuilding the initramfs to the caller
    #[arg(long)]
    pub no_rebuild: bool,
    /// The caller is about to add a plan.
    #[arg(skip)]
    pub brings_plan: bool,
}

/// The flags that only `install` has.
#[derive(Clone, clap::Args)]
pub(crate) struct InstallExtras {
    /// Also turn on the service that prefetches the launches of applications
    #[arg(long)]
    pub apps: bool,
    /// Also lay the planned pages side by side on the disk, at each shutdown at which that pays
    #[arg(long)]
    pub reorder: bool,
    /// Install this build of bootprefetch, for an image that is for another kind of processor
    #[arg(long, value_name = "FILE")]
    pub binary: Option<std::path::PathBuf>,
}
