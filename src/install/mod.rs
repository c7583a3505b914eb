//! Puts bootprefetch into a system's boot, takes it out again, and checks it.

mod change;
mod doctor;
mod files;
mod generator;
mod job;
mod setup;
mod teardown;
mod tree;

pub use doctor::doctor;
pub use setup::install;
pub use teardown::uninstall;

/// How `install` and `uninstall` go about it.
#[derive(Clone, Copy, clap::Args)]
pub struct Options {
    /// Say what would change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Leave rebuilding the initramfs to the caller
    #[arg(long)]
    pub no_rebuild: bool,
}
