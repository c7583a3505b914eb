use super::{Global, warn_and_succeed};
use crate::boot::{ControlRequest, client};
use crate::plan::is_phase_name;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct PhaseArgs {
    /// `mounts`, `gui`, or any other name
    #[arg(value_parser = parse_phase_name)]
    name: String,
}

pub(crate) fn run(global: &Global, args: &PhaseArgs) -> ExitCode {
    let request = ControlRequest::Phase { name: args.name.clone() };
    warn_and_succeed(client::ask(&global.runtime_dir, &request))
}

fn parse_phase_name(name: &str) -> Result<String, &'static str> {
    if !is_phase_name(name) {
        return Err("a phase's name has 1 to 64 bytes and no control character");
    }
    Ok(name.to_owned())
}
