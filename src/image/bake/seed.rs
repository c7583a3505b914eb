//! Gives cloud-init a data source in a copy, without which it would do nothing.

use crate::install::{FileChange, UndoLog};
use anyhow::{Context, Result, ensure};
use linux::files::root::Root;
use std::fs::File;
use std::io::Read;
use std::path::Path;

const SEED: &str = "/var/lib/cloud/seed/nocloud";
const META_DATA: &str = "instance-id: bootprefetch\nlocal-hostname: bootprefetch\n";
const EMPTY_USER_DATA: &str = "#cloud-config\n{}\n";
/// An image for one cloud may list only that cloud's data source. The last file wins.
const SETTINGS: (&str, &str) =
    ("/etc/cloud/cloud.cfg.d/zzz-bootprefetch.cfg", "datasource_list: [ NoCloud, None ]\n");
const MAX_USER_DATA_MIB: u64 = 16;

pub(super) fn read_user_data(path: &Path) -> Result<Vec<u8>> {
    let (mut bytes, limit) = (Vec::new(), MAX_USER_DATA_MIB << 20);
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read the user-data {}", path.display()))?;
    ensure!(bytes.len() as u64 <= limit, "the user-data is larger than {MAX_USER_DATA_MIB} MiB");
    // cloud-init knows the kind of data by its first bytes, and would ignore it after such a mark.
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

pub(super) fn add(root: &Root, user_data: Option<&[u8]>) -> Result<()> {
    if !root.has_program("cloud-init") {
        ensure!(user_data.is_none(), "it has no cloud-init to give the user-data to");
        return Ok(());
    }
    let files = [
        (format!("{SEED}/meta-data"), META_DATA.as_bytes()),
        (format!("{SEED}/user-data"), user_data.unwrap_or(EMPTY_USER_DATA.as_bytes())),
        (SETTINGS.0.into(), SETTINGS.1.as_bytes()),
    ];
    files.into_iter().try_for_each(|(path, bytes)| {
        UndoLog::default().apply(root, &FileChange::write(path, bytes.to_vec(), 0o600))
    })
}
