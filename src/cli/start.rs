use super::{Global, warn_and_succeed};
use crate::boot::{self, Origin};
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct StartArgs {
    /// Called from an initramfs: log to the kernel, and stay out of rescue and update boots
    #[arg(long)]
    initramfs: bool,
}

pub(crate) fn run(global: &Global, args: &StartArgs) -> ExitCode {
    let origin = if args.initramfs { Origin::Initramfs } else { Origin::Hand };
    warn_and_succeed(boot::launch(&global.root, &global.runtime_dir, origin))
}

pub(crate) fn resume(global: &Global) -> ExitCode {
    warn_and_succeed(boot::launch(&global.root, &global.runtime_dir, Origin::Unit))
}
