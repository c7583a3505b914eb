use super::{Global, let_the_boot_go_on};
use crate::boot::{self, Origin};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    /// Called from an initramfs: log to the kernel, and stay out of rescue and update boots
    #[arg(long)]
    initramfs: bool,
}

pub fn run(global: &Global, args: &Args) -> ExitCode {
    let origin = if args.initramfs { Origin::Initramfs } else { Origin::Hand };
    let_the_boot_go_on(boot::launch(&global.root, &global.runtime_dir, origin))
}

pub fn resume(global: &Global) -> ExitCode {
    let_the_boot_go_on(boot::launch(&global.root, &global.runtime_dir, Origin::Unit))
}
