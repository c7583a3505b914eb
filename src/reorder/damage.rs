//! What the disk has done to files that were moved. It is stored for `doctor` and `report`, since
//! nobody reads the messages of a run at shutdown or at boot.

use super::spare::{self, SpareCopy, SpareState};
use anyhow::{Result, bail};
use engine::store::{MAX_FILE_SIZE, STATE, Writer, atomic};
use linux::Host;
use linux::files::lookup::Resolver;
use linux::files::root::Root;
use linux::logging::OrLog;
use linux::mounts::volume::{Volume, Volumes};
use model::plan::path::FilePath;
use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::Arc;

/// A text file in the state directory, with the latest line for each path. The administrator
/// removes it after dealing with the damage.
const LOG: &str = "damage";

#[derive(Debug)]
pub(super) struct FileDamage {
    pub path: FilePath,
    pub cause: String,
    /// How the file was put right, or why it was not.
    pub outcome: Result<&'static str>,
}

/// The error that ends a run once the disk has spoilt a write.
#[derive(Debug)]
pub(super) struct SpoiltWrites(pub Vec<FileDamage>);

/// A problem that the administrator has to deal with.
pub(crate) struct DamageNotice {
    pub finding: String,
    pub remedy: String,
}

impl SpoiltWrites {
    /// The disk spoilt a copy, and that was noticed before any file depended on it.
    pub(super) fn of_a_copy(volume: &Volume) -> Self {
        let cause = "the copy of a batch was not stored as it was written".into();
        let outcome = Ok("its files were not moved");
        Self(vec![FileDamage { path: volume.point.clone(), cause, outcome }])
    }

    /// An indented line for each file, to follow a message.
    pub(super) fn listing(&self) -> String {
        self.0.iter().map(|file| format!("\n  {file}")).collect()
    }

    pub(super) fn store(&self, root: &Root, writer: &Writer) -> io::Result<()> {
        let keys: Vec<_> = self.0.iter().map(|file| format!("{}: ", file.path)).collect();
        let mut lines = read_log(root).or_log("read the earlier damage").unwrap_or_default();
        lines.retain(|line| !keys.iter().any(|key| line.starts_with(key)));
        lines.extend(self.0.iter().map(FileDamage::to_string));
        atomic::replace(&writer.dir, LOG.as_ref(), (lines.join("\n") + "\n").as_bytes())
    }
}

/// The stored damage, and the spare copies that are left. It changes nothing.
pub(crate) fn notices(root: &Root) -> Vec<DamageNotice> {
    let log = root.outside(format!("{STATE}/{LOG}"));
    let lines = match read_log(root) {
        Ok(lines) => lines,
        // A user who is not root gets a clear error later, when the plan or the history is read.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => return Vec::new(),
        Err(error) => vec![format!("{} cannot be read: {error}", log.display())],
    };
    let remedy = format!("Check the disk and that file, then remove {}.", log.display());
    let notice =
        |line| DamageNotice { finding: format!("reorder: {line}"), remedy: remedy.clone() };
    let mut notices: Vec<_> = lines.into_iter().map(notice).collect();
    if let Some(host) = Host::open(&root.outside("/")).or_log("look for spare copies")
        && let Some(volumes) = Volumes::scan(&host).or_log("look for spare copies")
    {
        notices.extend(volumes.iter().filter_map(|volume| leftover(&host, volume, true)));
    }
    notices
}

/// Fails if a mount has something left that recovery could not deal with.
pub(crate) fn ensure_no_leftover(host: &Host) -> Result<()> {
    let left = Volumes::scan(host)?.iter().find_map(|volume| leftover(host, volume, true));
    left.map_or(Ok(()), |left| bail!("{left}"))
}

/// Looks for a spare copy at the top of a mount, if it is of a kind that can have one.
pub(super) fn find_spare(host: &Host, volume: &Arc<Volume>) -> Result<SpareState> {
    // A mount that has gone, or is out of reach, cannot be reordered either.
    match volume.may_have_spare_copy().then(|| Resolver::new(host).enter(volume)) {
        Some(Ok(mount)) => SpareCopy::find(host, mount.top()),
        _ => Ok(SpareState::Absent),
    }
}

/// Reports what an earlier run has left on this mount. An intact spare copy is reported only if
/// `with_sound` is true.
pub(super) fn leftover(
    host: &Host,
    volume: &Arc<Volume>,
    with_sound: bool,
) -> Option<DamageNotice> {
    let path = host.root.outside(format!("{}/{}", volume.point.to_text(), spare::NAME));
    let path = path.display();
    let (finding, first_step) = match find_spare(host, volume) {
        Ok(SpareState::Unchecked(_)) if with_sound => (
            format!("{path} holds pages of files whose move has not passed its check"),
            "Run `bootprefetch reorder --recover`. If it names files, check them",
        ),
        Ok(SpareState::Absent | SpareState::InUse | SpareState::Unchecked(_)) => return None,
        Ok(SpareState::Foreign) => (
            format!("an earlier move went wrong, and left {path}"),
            "Check the disk, restore the files that it named",
        ),
        Err(error) if error.downcast_ref().is_some_and(is_denied) => return None,
        Err(error) => (
            format!("a move was interrupted, and {path} cannot be used to check it: {error:#}"),
            "Check the disk and the planned files",
        ),
    };
    Some(DamageNotice { finding, remedy: format!("{first_step}, and remove {path}.") })
}

fn is_denied(error: &io::Error) -> bool {
    error.kind() == ErrorKind::PermissionDenied
}

fn read_log(root: &Root) -> io::Result<Vec<String>> {
    let bytes = root.read(&format!("{STATE}/{LOG}"), MAX_FILE_SIZE)?.unwrap_or_default();
    let lines = bytes.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let text = |line| String::from_utf8_lossy(line).replace(char::is_control, "?");
    Ok(lines.map(text).collect())
}

impl fmt::Display for FileDamage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}: ", self.path, self.cause)?;
        match &self.outcome {
            Ok(how) => write!(f, "{how}"),
            Err(why) => write!(f, "IT MAY BE DAMAGED, as {why:#}"),
        }
    }
}

impl fmt::Display for SpoiltWrites {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stopped, because a move went wrong: check the disk{}", self.listing())
    }
}

impl std::error::Error for SpoiltWrites {}

impl fmt::Display for DamageNotice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. {}", self.finding, self.remedy)
    }
}
