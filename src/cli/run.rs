use super::Global;
use crate::command::{self, RunOptions};
use anyhow::{Context, Result};
use engine::workload::Workload;
use linux::logging::OrLog;
use linux::sys::signals::take_default_action;
use model::plan::path::{FilePath, printable};
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus};
use std::sync::Arc;

// These are the exit statuses of env(1).
const OWN_FAILURE: u8 = 125;
const CANNOT_EXECUTE: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(clap::Args)]
pub(crate) struct RunArgs {
    /// The name to keep the plan under [default: the command's file name]
    #[arg(long, value_name = "NAME", value_parser = Workload::named)]
    name: Option<Workload>,
    /// Run the command as this user
    #[arg(long, value_name = "USER")]
    user: Option<String>,
    /// Learn only the files that the command and its children open. By default all that the
    /// machine reads meanwhile is learned, which suits a client whose server does the reading.
    #[arg(long)]
    own_files: bool,
    /// Also serve the mount of a server or a FUSE program that this path is on. It can be repeated
    #[arg(long, value_name = "PATH")]
    mount: Vec<PathBuf>,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub(crate) fn run(global: &Global, args: &RunArgs) -> ExitCode {
    match run_wrapped(global, args) {
        Ok(status) => exit_code(&args.command[0], status),
        Err(error) => {
            log::error!("{error:#}");
            OWN_FAILURE.into()
        }
    }
}

/// Turns the wrapped command's status into ours. If a signal killed the command, this process dies
/// by that signal too.
pub(super) fn exit_code(program: &OsStr, status: io::Result<ExitStatus>) -> ExitCode {
    let status = match status {
        Ok(status) => status,
        Err(error) => {
            log::error!("cannot run {}: {error}", printable(program.as_encoded_bytes()));
            let code = if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_EXECUTE };
            return code.into();
        }
    };
    let code = match status.signal() {
        Some(signal) => {
            // Our core dump could overwrite the command's.
            set_dumpable_behavior(DumpableBehavior::NotDumpable).or_log("forgo a core dump");
            take_default_action(signal);
            // If this process survives the signal, it reports it as a shell does.
            Some(128 + signal)
        }
        None => status.code(),
    };
    code.and_then(|code| u8::try_from(code).ok()).unwrap_or(OWN_FAILURE).into()
}

/// The outer error is our own, and the inner one is a failure to start the command.
fn run_wrapped(global: &Global, args: &RunArgs) -> Result<io::Result<ExitStatus>> {
    let program = &args.command[0];
    let workload =
        args.name.clone().unwrap_or_else(|| Workload::Command(command::default_name(program)));
    let mut wrapped = Command::new(program);
    wrapped.args(&args.command[1..]);
    let options = RunOptions { user: args.user.as_deref(), is_own_only: args.own_files };
    let named = args.mount.iter().map(|path| {
        let path = std::path::absolute(path)?;
        FilePath::root().join(path.as_os_str().as_encoded_bytes()).context("--mount is too long")
    });
    let named = named.collect::<Result<Vec<_>>>()?;
    let open = || {
        let mut setup = global.setup(workload.clone())?;
        Arc::make_mut(&mut setup.settings).remote_mounts.extend_from_slice(&named);
        Ok(setup)
    };
    command::run(&open, wrapped, &options)
}
