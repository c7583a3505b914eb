use super::run::exit_code;
use super::{Global, need_root};
use crate::command::watch;
use crate::eventlog::{BUFFER_BYTES, EventLogger};
use crate::host::Host;
use crate::settings::parse_size;
use anyhow::{Context, Result};
use std::ffi::OsString;
use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::sync::Arc;

#[derive(clap::Args)]
pub struct Args {
    /// Write the log here. Otherwise it goes to standard output, and the command's to standard error
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The kernel's buffer, for all processors together [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    buffer: Option<u64>,
    /// Log while this runs [default: until interrupted]
    #[arg(trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(global: &Global, args: &Args) -> Result<ExitCode> {
    need_root("to use the kernel's tracepoints")?;
    let buffer_bytes = args.buffer.unwrap_or(BUFFER_BYTES);
    anyhow::ensure!(buffer_bytes <= 1 << 30, "the buffer is limited to 1G");
    let host = Arc::new(Host::open(&global.root)?);
    let output = match &args.output {
        Some(path) => {
            let created =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(path);
            created.and_then(private).with_context(|| format!("cannot write {}", path.display()))?
        }
        None => io::stdout().as_fd().try_clone_to_owned()?.into(),
    };
    let command = args.command.split_first().map(|(program, arguments)| {
        let mut command = Command::new(program);
        command.args(arguments);
        args.output.is_none().then(|| command.stdout(io::stderr()));
        command
    });
    let events = watch::events(&host)?;
    let logger = EventLogger::start(&host, output, buffer_bytes)?;
    let status = match command {
        Some(command) => Some(watch::run_to_end(command, &events)),
        None => {
            log::info!("logging until interrupted");
            watch::await_signal(&events, || logger.has_ended());
            None
        }
    };
    match logger.finish() {
        Ok(totals) => log::info!("{totals}"),
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|io: &io::Error| io.kind() == io::ErrorKind::BrokenPipe) => {}
        Err(error) => return Err(error.context("the log is incomplete")),
    }
    Ok(status.map_or(ExitCode::SUCCESS, |status| exit_code(&args.command[0], status)))
}

/// The log names users' files, and a file that was there before keeps its mode.
fn private(file: File) -> io::Result<File> {
    let is_file = file.metadata()?.is_file();
    // Some file systems have no modes to set.
    if is_file && let Err(error) = file.set_permissions(Permissions::from_mode(0o600)) {
        log::warn!("others may be able to read the log: {error}");
    }
    Ok(file)
}
