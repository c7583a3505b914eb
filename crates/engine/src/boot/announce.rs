//! Tells the journal, and node_exporter if the settings ask for it, how a boot went.

use super::runtime;
use crate::metrics;
use crate::session::load_history;
use crate::settings::Settings;
use crate::store::atomic::{self, NewEntry};
use crate::workload::Workload;
use anyhow::{Context, Result};
use linux::files::root::Root;
use linux::logging::OrLog;
use std::io;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

const JOURNAL_SOCKET: &str = "/run/systemd/journal/socket";
const SEND_TIMEOUT: Duration = Duration::from_secs(1);

/// Does nothing unless a recorder has stored a result that nobody has announced yet.
pub(super) fn new_result(root: &Path, runtime_dir: &Path) -> Result<()> {
    if !runtime::take_new_result(runtime_dir) {
        return Ok(());
    }
    let root = Root::open(root)?;
    let (history, _) = load_history(&root, &Workload::Boot, runtime_dir)?;
    if let Some(entry) = metrics::journal_entry(&history) {
        send_to_journal(&root, &entry).or_log("write to the journal");
    }
    let Some(path) = Settings::load_what_is_valid(&root).0.prometheus_file else { return Ok(()) };
    let text = metrics::prometheus(&history, &Workload::Boot);
    let entry = NewEntry::File { bytes: text.as_bytes(), mode: Some(metrics::FILE_MODE) };
    let written = root
        .open_parent(path.as_path())
        .and_then(|(dir, name)| atomic::replace_entry(&dir, name, entry));
    written.with_context(|| format!("cannot write the prometheus_file {path}"))
}

/// The entry goes to the journal of the system that was recorded, if that has one running.
fn send_to_journal(root: &Root, entry: &str) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    socket.send_to(entry.as_bytes(), root.outside(JOURNAL_SOCKET)).map(drop)
}
