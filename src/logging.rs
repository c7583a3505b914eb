//! Where log lines go: standard error, the kernel's log, or back to whoever asks next.

use crate::sync::lock;
use log::{Level, LevelFilter, Log, Metadata, Record};
use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::sync::Mutex;

const MAX_LINES_KEPT: usize = 200;
/// The daemon facility at "info", which no quiet console shows.
const KERNEL_LOG_PRIORITY: &str = "<30>";

struct State {
    kernel_log: Option<File>,
    /// Some in a background process, which has no streams and hands its lines to its clients.
    undelivered: Option<Vec<String>>,
    warnings: Vec<String>,
}

static STATE: Mutex<State> =
    Mutex::new(State { kernel_log: None, undelivered: None, warnings: Vec::new() });

/// env_logger decides what is logged, and this decides where it goes.
struct Logger(env_logger::Logger);

/// `BOOTPREFETCH_LOG` overrides `level`.
pub fn init(level: LevelFilter) {
    let filter =
        env_logger::Builder::new().filter_level(level).parse_env("BOOTPREFETCH_LOG").build();
    log::set_max_level(filter.filter());
    log::set_logger(Box::leak(Box::new(Logger(filter)))).ok();
}

pub fn use_kernel_log() {
    lock(&STATE).kernel_log = File::options().write(true).open("/dev/kmsg").ok();
}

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
pub fn emit(line: &str) {
    let state = lock(&STATE);
    // One write, since each one is a record in the kernel's log.
    match state.kernel_log.as_ref() {
        Some(mut log) => {
            log.write(format!("{KERNEL_LOG_PRIORITY}bootprefetch: {line}\n").as_bytes())
        }
        None => std::io::stderr().write(format!("bootprefetch: {line}\n").as_bytes()),
    }
    .ok();
}

/// For a call whose failure changes nothing that follows.
pub trait OrLog<T> {
    /// Logs "cannot WHAT: ERROR" at debug level.
    fn or_log(self, what: impl Display) -> Option<T>;
}

impl<T, E: Display> OrLog<T> for Result<T, E> {
    fn or_log(self, what: impl Display) -> Option<T> {
        self.inspect_err(|error| log::debug!("cannot {what}: {error:#}")).ok()
    }
}

impl Log for Logger {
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
            // Each disk and each mount may meet the same trouble.
            if state.warnings.contains(&line) || state.warnings.len() >= MAX_LINES_KEPT {
                return;
            }
            state.warnings.push(line.clone());
        }
        match &mut state.undelivered {
            Some(lines) => lines.extend((lines.len() < MAX_LINES_KEPT).then_some(line)),
            None => {
                drop(state);
                emit(&line);
            }
        }
    }

    fn flush(&self) {}
}
