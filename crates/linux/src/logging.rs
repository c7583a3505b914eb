//! Where log lines go: standard error, the kernel's log, or the next client of a background process.

use crate::sync::lock;
use log::{Level, LevelFilter, Log, Metadata, Record};
use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::sync::Mutex;

const MAX_KEPT_LINES: usize = 200;
/// The daemon facility at "info", which no quiet console shows.
const KERNEL_LOG_PRIORITY: &str = "<30>";

struct LogState {
    kernel_log: Option<File>,
    /// A background process has no standard error, so it keeps its lines here for its clients.
    undelivered: Option<Vec<String>>,
    warnings: Vec<String>,
}

static STATE: Mutex<LogState> =
    Mutex::new(LogState { kernel_log: None, undelivered: None, warnings: Vec::new() });

/// Sends each record that env_logger's filter accepts to the current destination.
struct LogRouter(env_logger::Logger);

/// `BOOTPREFETCH_LOG` overrides `level`.
#[expect(clippy::unused_result_ok, reason = "it fails only if a logger is already set")]
pub fn init(level: LevelFilter) {
    let mut builder = env_logger::Builder::new();
    // That crate warns of what is usual in a FAT partition, which is no concern of our users.
    builder.filter_level(level).filter_module("fatfs", LevelFilter::Off);
    let filter = builder.parse_env("BOOTPREFETCH_LOG").build();
    log::set_max_level(filter.filter());
    log::set_logger(Box::leak(Box::new(LogRouter(filter)))).ok();
}

/// Lines still go to standard error if the kernel's log cannot be opened.
pub fn use_kernel_log() {
    lock(&STATE).kernel_log = File::options().write(true).open("/dev/kmsg").ok();
}

/// From now on, lines are kept for `take_undelivered` instead of being written.
pub fn keep_for_clients() {
    lock(&STATE).undelivered = Some(Vec::new());
}

pub fn take_undelivered() -> Vec<String> {
    lock(&STATE).undelivered.as_mut().map(std::mem::take).unwrap_or_default()
}

/// Every warning so far, for the history.
pub fn warnings() -> Vec<String> {
    lock(&STATE).warnings.clone()
}

/// Writes a line that has already passed the filter, here or in the background process.
#[expect(clippy::unused_result_ok, reason = "there is nowhere to report a failure to log")]
pub fn emit(line: &str) {
    let state = lock(&STATE);
    // A line is a single write, because the kernel's log makes a record of each write.
    let written = match state.kernel_log.as_ref() {
        Some(mut log) => {
            log.write(format!("{KERNEL_LOG_PRIORITY}bootprefetch: {line}\n").as_bytes())
        }
        None => std::io::stderr().write(format!("bootprefetch: {line}\n").as_bytes()),
    };
    written.ok();
}

/// Logs and discards the error of a call whose failure does not affect what follows.
pub trait OrLog<T> {
    /// Logs "cannot WHAT: ERROR" at debug level.
    fn or_log(self, what: impl Display) -> Option<T>;
}

impl<T, E: Display> OrLog<T> for Result<T, E> {
    fn or_log(self, what: impl Display) -> Option<T> {
        if let Err(error) = &self {
            log::debug!("cannot {what}: {error:#}");
        }
        self.ok()
    }
}

impl Log for LogRouter {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if !self.0.matches(record) {
            return;
        }
        let line = record.args().to_string().replace(char::is_control, " ");
        let mut state = lock(&STATE);
        if record.level() <= Level::Warn {
            // A warning is given once, although each disk and each mount may raise it.
            if state.warnings.contains(&line) || state.warnings.len() >= MAX_KEPT_LINES {
                return;
            }
            state.warnings.push(line.clone());
        }
        match &mut state.undelivered {
            Some(lines) if lines.len() < MAX_KEPT_LINES => lines.push(line),
            Some(_) => {}
            None => {
                drop(state);
                emit(&line);
            }
        }
    }

    fn flush(&self) {}
}
