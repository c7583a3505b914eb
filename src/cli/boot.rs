//! The commands that the units and the initramfs call. `engine::boot::commands` does their work.

use super::Global;
use engine::boot::commands::{self, warn_and_succeed};
use engine::boot::{Origin, launch};
use model::plan::is_phase_name;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct StartArgs {
    /// Called from an initramfs: log to the kernel, and stay out of rescue and update boots
    #[arg(long)]
    initramfs: bool,
}

#[derive(clap::Args)]
pub(crate) struct PhaseArgs {
    /// `mounts`, `gui`, or any other name
    #[arg(value_parser = parse_phase_name)]
    name: String,
}

#[derive(clap::Args)]
pub(crate) struct FinishArgs {
    /// First wait for the end of the boot: a login or the `end_unit`, and then `settle_seconds`
    #[arg(long)]
    when_settled: bool,
}

pub(crate) fn start(global: &Global, args: &StartArgs) -> ExitCode {
    let origin = if args.initramfs { Origin::Initramfs } else { Origin::Hand };
    warn_and_succeed(launch(&global.root, &global.runtime_dir, origin))
}

pub(crate) fn resume(global: &Global) -> ExitCode {
    warn_and_succeed(launch(&global.root, &global.runtime_dir, Origin::Unit))
}

pub(crate) fn phase(global: &Global, args: &PhaseArgs) -> ExitCode {
    warn_and_succeed(commands::phase(&global.runtime_dir, &args.name))
}

pub(crate) fn finish(global: &Global, args: &FinishArgs) -> ExitCode {
    warn_and_succeed(commands::finish(&global.root, &global.runtime_dir, args.when_settled))
}

pub(crate) fn later(global: &Global) -> ExitCode {
    warn_and_succeed(commands::later(&global.root, &global.runtime_dir))
}

fn parse_phase_name(name: &str) -> Result<String, &'static str> {
    if !is_phase_name(name) {
        return Err("a phase's name has 1 to 64 bytes and no control character");
    }
    Ok(name.to_owned())
}
