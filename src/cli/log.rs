use super::run::exit_code;
use super::{Global, require_root};
use crate::command::watch;
use crate::eventlog::{DEFAULT_BUFFER, EventLogger};
use crate::host::Host;
use crate::settings::parse_size;
use crate::units::Bytes;
use anyhow::{Context, Result};
use std::ffi::OsString;
use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::Arc;

const MAX_BUFFER: Bytes = Bytes::mib(1024);

#[derive(clap::Args)]
pub(crate) struct LogArgs {
    /// Write the log here. Otherwise it goes to standard output, and the command's to standard error
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The kernel's buffer, for all processors together [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    buffer: Option<Bytes>,
    /// Log while this runs [default: until interrupted]
    #[arg(trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub(crate) fn run(global: &Global, args: &LogArgs) -> Result<ExitCode> {
    require_root("to use the kernel's tracepoints")?;
    let buffer_size = args.buffer.unwrap_or(DEFAULT_BUFFER);
    anyhow::ensure!(buffer_size <= MAX_BUFFER, "the buffer is limited to 1G");
    let host = Arc::new(Host::open(&global.root)?);
    let output = match &args.output {
        Some(path) => {
            create_private(path).with_context(|| format!("cannot write {}", path.display()))?
        }
        None => io::stdout().as_fd().try_clone_to_owned()?.into(),
    };
    let events = watch::events(&host)?;
    let logger = EventLogger::start(&host, output, buffer_size)?;
    let status = match args.command.split_first() {
        Some((program, arguments)) => {
            let mut command = Command::new(program);
            command.args(arguments);
            if args.output.is_none() {
                command.stdout(io::stderr());
            }
            Some(watch::run_to_end(command, &events))
        }
        None => {
            log::info!("logging until interrupted");
            watch::await_signal(&events, || logger.has_ended());
            None
        }
    };
    match logger.finish() {
        Ok(totals) => log::info!("{totals}"),
        Err(error) if is_broken_pipe(&error) => {}
        Err(error) => return Err(error.context("the log is incomplete")),
    }
    match status {
        Some(status) => Ok(exit_code(&args.command[0], status)),
        None => Ok(ExitCode::SUCCESS),
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// The log names users' files, so only its owner may read it.
fn create_private(path: &Path) -> io::Result<File> {
    let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    // A file that already existed has kept its mode. Some file systems cannot change it.
    if file.metadata()?.is_file()
        && let Err(error) = file.set_permissions(Permissions::from_mode(0o600))
    {
        log::warn!("others may be able to read the log: {error}");
    }
    Ok(file)
}
