//! The init that a system really runs, which need not be the only one that is installed.

use anyhow::{Result, bail, ensure};
use linux::files::root::Root;
use model::plan::path::printable;
use std::fmt;
use std::path::PathBuf;

pub(super) const INITTAB: &str = "/etc/inittab";
const SYSTEMD_PATHS: [&str; 2] = ["/usr/lib/systemd/systemd", "/lib/systemd/systemd"];
const MAX_LINKS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Init {
    Systemd,
    /// It may run under either of the next two, or under an init of its own.
    OpenRc,
    SysV,
    Busybox,
}

impl fmt::Display for Init {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Systemd => "systemd",
            Self::OpenRc => "OpenRC",
            Self::SysV => "sysvinit",
            Self::Busybox => "busybox init",
        })
    }
}

impl Init {
    pub(crate) fn detect(root: &Root) -> Result<Self> {
        let place = root.path().display();
        if root.is_managed_by_systemd() {
            return Ok(Self::Systemd);
        }
        // Without /sbin/init, the kernel's arguments must name one.
        let named = || SYSTEMD_PATHS.iter().find(|path| root.is_file(path)).map(PathBuf::from);
        let Some(program) = running(root).or_else(|| installed(root)).or_else(named) else {
            bail!("the system at {place} has no systemd, and no /sbin/init");
        };
        let init = match program.file_name().unwrap_or_default().as_encoded_bytes() {
            b"systemd" => return Ok(Self::Systemd),
            b"openrc-init" => return Ok(Self::OpenRc),
            // Yocto adds a suffix to each of its alternatives.
            name if name.starts_with(b"busybox") => Self::Busybox,
            b"init" | b"init.sysvinit" => Self::SysV,
            name => bail!(
                "the system at {place} starts with {}, and only systemd, OpenRC, sysvinit and \
                 busybox init are supported",
                printable(name)
            ),
        };
        ensure!(root.is_file(INITTAB), "the system at {place} has {init}, and no {INITTAB}");
        Ok(if starts_openrc(root) { Self::OpenRc } else { init })
    }
}

/// The first process of this machine. A container's may be any program, and does not count.
fn running(root: &Root) -> Option<PathBuf> {
    let program = std::fs::read_link("/proc/1/exe").ok()?;
    let name = std::fs::read_to_string("/proc/1/comm").ok()?;
    let is_init = ["init", "openrc-init", "runit", "dinit"].contains(&name.trim_end());
    // An upgrade may have replaced its file.
    let program = program.to_string_lossy().trim_end_matches(" (deleted)").into();
    (is_init && root.has_first_process()).then_some(program)
}

/// Where /sbin/init leads.
fn installed(root: &Root) -> Option<PathBuf> {
    let path = ["/sbin/init", "/usr/sbin/init"].into_iter().find(|path| root.is_file(path))?;
    let next = |path: &PathBuf| Some(path.parent()?.join(root.read_link(path).ok()?));
    let end = std::iter::successors(Some(PathBuf::from(path)), next).take(MAX_LINKS).last()?;
    // busybox may be installed with hard links.
    let is_busybox = root
        .read_file("/bin/busybox")
        .is_ok_and(|it| root.read_file(&end).is_ok_and(|init| init == it));
    Some(if is_busybox { "busybox".into() } else { end })
}

/// Debian's inittab names a script, which OpenRC's package replaces.
fn starts_openrc(root: &Root) -> bool {
    let runs_it = |path: &str| {
        let text = root.read_file(path).unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        text.lines().any(|line| !line.trim_start().starts_with('#') && line.contains("openrc"))
    };
    root.has_program("openrc") && [INITTAB, "/etc/init.d/rcS"].into_iter().any(runs_it)
}
