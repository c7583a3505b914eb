use super::run::exit_code;
use super::{Global, print_to_stderr, require_root};
use crate::command::{self, HelperJob, HelperLink};
use anyhow::{Context, Result};
use engine::eventlog::{DEFAULT_BUFFER, EventLogger};
use engine::settings::parse_size;
use linux::Host;
use linux::process::events::{Event, Events};
use model::units::Bytes;
use nix::sys::signal::Signal::{self, SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use std::ffi::OsString;
use std::fs::{File, Permissions};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::time::Duration;

const MAX_BUFFER: Bytes = Bytes::mib(1024);
const INTERRUPTIONS: [Signal; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM];
const CHECK_PERIOD: Duration = Duration::from_millis(200);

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
    let root = &global.root;
    // The root is checked first, so that a wrong one does not truncate an earlier log.
    Host::open(root)?;
    let output = match &args.output {
        Some(path) => {
            create_private(path).with_context(|| format!("cannot write {}", path.display()))?
        }
        None => io::stdout().as_fd().try_clone_to_owned()?.into(),
    };
    let job = LogJob { root, output, buffer_size };
    let Some((program, arguments)) = args.command.split_first() else {
        return job.log_until_interrupted().map(|()| ExitCode::SUCCESS);
    };
    let mut wrapped = Command::new(program);
    wrapped.args(arguments);
    if args.output.is_none() {
        wrapped.stdout(io::stderr());
    }
    let inherited = command::prepare(&mut wrapped);
    let outcome = command::wrap(&mut wrapped, inherited, job)?;
    if outcome.has_job_failed {
        return Ok(ExitCode::FAILURE);
    }
    Ok(exit_code(program, outcome.status()))
}

struct LogJob<'a> {
    root: &'a Path,
    output: File,
    buffer_size: Bytes,
}

impl LogJob<'_> {
    fn log_until_interrupted(self) -> Result<()> {
        let host = Arc::new(Host::open(self.root)?);
        let events = Events::new(&host, &INTERRUPTIONS)?;
        let logger = EventLogger::start(&host, self.output, self.buffer_size)?;
        log::info!("logging until interrupted");
        while !logger.has_ended() {
            if let Event::Signal { .. } = events.next(None, CHECK_PERIOD) {
                break;
            }
        }
        finish(logger)
    }

    fn log_command(self, link: &HelperLink) -> Result<()> {
        let host = Arc::new(Host::open(self.root)?);
        let logger = EventLogger::start(&host, self.output, self.buffer_size)?;
        link.start_command();
        link.wait_for_command();
        finish(logger)
    }
}

impl HelperJob for LogJob<'_> {
    fn patience(&self) -> Option<Duration> {
        None
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.output.as_fd())
    }

    fn run(self, link: &HelperLink) -> bool {
        // This error is printed whatever the log level is, as the error of any other command would
        // be.
        let print = |error: &_| print_to_stderr(format_args!("bootprefetch: {error:#}\n"));
        self.log_command(link).inspect_err(print).is_ok()
    }
}

fn finish(logger: EventLogger) -> Result<()> {
    match logger.finish() {
        Ok(totals) => log::info!("{totals}"),
        Err(error) if is_broken_pipe(&error) => {}
        Err(error) => return Err(error.context("the log is incomplete")),
    }
    Ok(())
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
