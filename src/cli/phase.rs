use super::{Global, let_the_boot_go_on};
use crate::boot::{ControlRequest, client};
use crate::plan::trace::is_phase_name;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    /// `mounts`, `gui`, or any other name
    #[arg(value_parser = phase_name)]
    name: String,
}

pub fn run(global: &Global, args: &Args) -> ExitCode {
    let_the_boot_go_on(client::ask(
        &global.runtime_dir,
        &ControlRequest::Phase { name: args.name.clone() },
    ))
}

fn phase_name(name: &str) -> Result<String, &'static str> {
    let valid = is_phase_name(name).then(|| name.to_owned());
    valid.ok_or("a phase's name has 1 to 64 bytes and no control character")
}
