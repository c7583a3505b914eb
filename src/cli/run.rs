use super::Global;
use crate::command;
use crate::plan::path::printable;
use crate::store::Workload;
use crate::sys::process::die_by;
use anyhow::Result;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, ExitStatus};

// As `env` has them.
const OWN_FAILURE: u8 = 125;
const CANNOT_EXECUTE: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(clap::Args)]
pub struct Args {
    /// The name to keep the plan under [default: the command's file name]
    #[arg(long, value_name = "NAME", value_parser = Workload::named)]
    name: Option<Workload>,
    /// Run the command as this user
    #[arg(long, value_name = "USER")]
    user: Option<String>,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(global: &Global, args: &Args) -> ExitCode {
    wrap(global, args).map_or_else(
        |error| {
            log::error!("{error:#}");
            OWN_FAILURE.into()
        },
        |status| exit_code(&args.command[0], status),
    )
}

pub(super) fn exit_code(program: &OsStr, status: io::Result<ExitStatus>) -> ExitCode {
    ExitCode::from(match status {
        Ok(status) => {
            status.signal().inspect(|&signal| die_by(signal));
            let code = status.code().or(status.signal().map(|signal| 128 + signal));
            code.map_or(OWN_FAILURE, |code| code as u8)
        }
        Err(error) => {
            log::error!("cannot run {}: {error}", printable(program.as_encoded_bytes()));
            if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_EXECUTE }
        }
    })
}

fn wrap(global: &Global, args: &Args) -> Result<io::Result<ExitStatus>> {
    let program = &args.command[0];
    let workload =
        args.name.clone().unwrap_or_else(|| Workload::Command(command::default_name(program)));
    let mut wrapped = Command::new(program);
    wrapped.args(&args.command[1..]);
    command::run(global.setup(workload)?, wrapped, args.user.as_deref())
}
