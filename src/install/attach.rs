//! `plans attach` and `plans detach`: capture and replay for a service, as files for systemd.
//!
//! A drop-in can add an `ExecStop=` only after the service's own, when the service has gone. So the
//! capture has a unit of its own, which is ordered after the service and therefore stops before it.

use super::InstallOptions;
use super::change::FileChange;
use super::files::BINARY;
use super::output::{say, shown};
use super::rebuild::Rebuild;
use super::transaction::InstallTransaction;
use anyhow::{Context, Result, ensure};
use engine::store::STATE;
use engine::workload::Workload;
use linux::files::root::Root;
use linux::logging::OrLog;
use linux::process::systemd::Properties;
use linux::sys::deferral::DeferredSignals;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const UNITS: &str = "/etc/systemd/system";
const UNIT_DIRS: [&str; 4] =
    [UNITS, "/usr/local/lib/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system"];
const CAPTURE_PREFIX: &str = "bootprefetch-capture-";
const DROP_IN: &str = "bootprefetch-plan.conf";
const HEADER: &str = "# Written by `bootprefetch plans attach`, and removed by `plans detach`.";
const FOR_REAL: InstallOptions =
    InstallOptions { dry_run: false, no_rebuild: true, brings_plan: false };

/// A service's name without `.service`. Its plan has that name too.
pub(crate) struct AttachedService(String);

impl AttachedService {
    /// Like systemctl, it takes a name with or without the suffix.
    pub(crate) fn named(name: &str) -> Result<Self> {
        const OTHER_TYPES: [&str; 10] = [
            "automount",
            "device",
            "mount",
            "path",
            "scope",
            "slice",
            "socket",
            "swap",
            "target",
            "timer",
        ];
        let stem = name.strip_suffix(".service").unwrap_or(name);
        ensure!(
            stem.chars().all(|c| c.is_ascii_alphanumeric() || ":_.@-\\".contains(c))
                && !name.rsplit_once('.').is_some_and(|(_, kind)| OTHER_TYPES.contains(&kind)),
            "{name:?} is not the name of a service"
        );
        ensure!(!stem.ends_with('@'), "{name} is a template: name one of its instances");
        Workload::named(stem)?;
        Ok(Self(stem.into()))
    }

    pub(crate) fn plan_name(&self) -> &str {
        &self.0
    }

    pub(crate) fn unit(&self) -> String {
        format!("{}.service", self.0)
    }

    /// The service under its own name, since `name` may be an alias.
    fn resolve(root: &Root, name: &str) -> Result<Self> {
        let given = Self::named(name)?;
        let unit = given.unit();
        let own_name = if root.is_managed_by_systemd() {
            let properties = Properties::of(Some(&unit), "Id,LoadState")?;
            let is_loaded = properties.text("LoadState") == Some("loaded");
            properties.text("Id").filter(|_| is_loaded).map(str::to_owned)
        } else {
            given.name_in_files(root)
        };
        Self::named(&own_name.with_context(|| format!("there is no {unit}, or it is masked"))?)
    }

    fn name_in_files(&self, root: &Root) -> Option<String> {
        let template = self.0.split_once('@').map(|(prefix, _)| format!("{prefix}@.service"));
        let names = [Some(self.unit()), template].into_iter().flatten();
        let mut paths = names.flat_map(|name| UNIT_DIRS.map(|dir| Path::new(dir).join(&name)));
        let path = paths.find(|path| root.exists(path)).filter(|path| root.is_file(path))?;
        let file = root.read_link(&path).unwrap_or(path);
        let instance = self.0.split_once('@').map_or("", |(_, instance)| instance);
        Some(file.file_name()?.to_str()?.replace("@.service", &format!("@{instance}.service")))
    }

    fn capture_unit(&self) -> String {
        format!("{CAPTURE_PREFIX}{}", self.unit())
    }

    fn capture_path(&self) -> PathBuf {
        Path::new(UNITS).join(self.capture_unit())
    }

    fn drop_in_dir(&self) -> PathBuf {
        Path::new(UNITS).join(self.unit() + ".d")
    }

    fn to_write(&self, paths: &[PathBuf]) -> Vec<FileChange> {
        let (unit, capture) = (self.unit(), self.capture_unit());
        let (name, quoted) = (quote(self.0.as_bytes()), quote(unit.as_bytes()));
        let paths: String =
            paths.iter().map(|path| format!(" {}", quote(path.as_os_str().as_bytes()))).collect();
        // Default dependencies would make a cycle with a service that starts early in the boot.
        let capture_text = format!(
            "{HEADER}\n\n[Unit]\nDescription=Boot prefetch: the hot pages of {unit}\n\
             Documentation=man:bootprefetch(8)\nDefaultDependencies=no\n\
             PartOf={unit}\nAfter={unit}\nRequiresMountsFor={STATE}\n\
             Conflicts=shutdown.target\nBefore=shutdown.target\n\n\
             [Service]\nType=oneshot\nRemainAfterExit=yes\n\
             ExecStop=-{BINARY} plans capture --name={name} --unit={quoted}{paths}\n\
             TimeoutStopSec=45s\n\n{CONFINEMENT}"
        );
        let drop_in_text = format!(
            "{HEADER}\n\n[Unit]\nWants={capture}\n\n\
             [Service]\nExecStartPre=-+{BINARY} plans preload -- {quoted}\n"
        );
        vec![
            FileChange::write(self.capture_path(), capture_text.into_bytes(), 0o644),
            FileChange::write(self.drop_in_dir().join(DROP_IN), drop_in_text.into_bytes(), 0o644),
        ]
    }

    pub(super) fn paths(&self) -> [PathBuf; 2] {
        [self.drop_in_dir().join(DROP_IN), self.capture_path()]
    }

    pub(super) fn to_remove(&self, root: &Root) -> Vec<FileChange> {
        self.paths().into_iter().filter(|path| root.exists(path)).map(FileChange::remove).collect()
    }

    /// The directory stays if it holds other drop-ins.
    pub(super) fn remove_drop_in_dir(&self, root: &Root) {
        root.remove_dir(&self.drop_in_dir()).or_log("remove a directory of drop-ins");
    }
}

/// The capture reads other users' processes and files, and asks systemd for the control group.
const CONFINEMENT: &str = "\
CapabilityBoundingSet=CAP_SYS_ADMIN CAP_DAC_READ_SEARCH CAP_FOWNER CAP_SYS_NICE CAP_SYS_PTRACE
NoNewPrivileges=yes
RestrictAddressFamilies=AF_UNIX
SystemCallArchitectures=native
SystemCallErrorNumber=EPERM
SystemCallFilter=@system-service mincore cachestat open_tree fsopen fsconfig fsmount
";

/// Every service that has either of our two files.
pub(super) fn attached(root: &Root) -> Vec<AttachedService> {
    let mut stems = Vec::new();
    for path in root.list(UNITS) {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let by_unit = name.strip_prefix(CAPTURE_PREFIX).and_then(|it| it.strip_suffix(".service"));
        let by_drop_in =
            name.strip_suffix(".service.d").filter(|_| root.exists(path.join(DROP_IN)));
        stems.extend(by_unit.or(by_drop_in).map(str::to_owned));
    }
    stems.sort();
    stems.dedup();
    stems.into_iter().map(AttachedService).collect()
}

pub(crate) fn attach(root_dir: &Path, name: &str, paths: &[PathBuf]) -> Result<()> {
    let root = Root::open(root_dir)?;
    root.require_openat2()?;
    ensure!(root.is_file(BINARY), "there is no {BINARY}: run `bootprefetch install` first");
    let service = AttachedService::resolve(&root, name)?;
    let paths = paths.iter().map(|path| checked(&root, path)).collect::<Result<Vec<_>>>()?;
    let mut changes = service.to_write(&paths);
    changes.retain(|change| !change.is_done(&root));

    let _deferred = DeferredSignals::new()?;
    InstallTransaction { changes, rebuild: Rebuild::default() }.run(&root, FOR_REAL)?;
    if root.is_managed_by_systemd() {
        systemctl(&root, &["daemon-reload"])?;
        if Properties::of(Some(&service.unit()), "ActiveState")?.text("ActiveState")
            != Some("inactive")
        {
            // Otherwise the first capture would be at the stop after the next start.
            systemctl(&root, &["start", "--no-block", &service.capture_unit()])?;
        }
    }
    say(format_args!(
        "The pages that {} uses are captured before it stops, and loaded before it starts.",
        service.unit()
    ));
    Ok(())
}

pub(crate) fn detach(root_dir: &Path, name: &str) -> Result<()> {
    let root = Root::open(root_dir)?;
    root.require_openat2()?;
    // The service itself may have been removed since.
    let mut service = AttachedService::named(name)?;
    if service.to_remove(&root).is_empty() {
        service = AttachedService::resolve(&root, name)?;
    }
    let changes = service.to_remove(&root);
    if changes.is_empty() {
        say(format_args!("Nothing is attached to {}; nothing to change.", service.unit()));
        return Ok(());
    }
    let _deferred = DeferredSignals::new()?;
    InstallTransaction { changes, rebuild: Rebuild::default() }.run(&root, FOR_REAL)?;
    service.remove_drop_in_dir(&root);
    if root.is_managed_by_systemd() {
        // After the reload the unit has no command left, so stopping it captures nothing.
        systemctl(&root, &["daemon-reload"])?;
        let capture = service.capture_unit();
        if Properties::of(Some(&capture), "ActiveState")?.text("ActiveState") == Some("active") {
            systemctl(&root, &["stop", &capture])?;
        }
    }
    if root.exists(Workload::named(&service.0)?.plan()) {
        say(format_args!("Its plan stays; `bootprefetch plans delete {}` removes it.", service.0));
    }
    Ok(())
}

fn systemctl(root: &Root, args: &[&str]) -> Result<()> {
    let output = root.run("systemctl", args, &[])?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`systemctl {}` failed: {}", args.join(" "), complaint.trim());
    Ok(())
}

/// Refuses now what every capture would refuse later, when nobody is looking.
fn checked(root: &Root, path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path)?;
    ensure!(root.exists(&path), "there is no {}", shown(&path));
    if root.is_own() {
        return Ok(path.canonicalize()?);
    }
    ensure!(
        path.ancestors().all(|part| part.file_name().is_some() || part == Path::new("/"))
            && path.ancestors().all(|part| root.read_link(part).is_err()),
        "{} leads through a link or `..`: give the path that it stands for",
        shown(&path)
    );
    Ok(path)
}

/// One word of a command line in a unit file.
fn quote(word: &[u8]) -> String {
    let quote_byte = |&byte: &u8| match byte {
        b'%' => "%%".into(),
        b'$' => "$$".into(),
        _ if byte.is_ascii_alphanumeric() || b"/._-:@".contains(&byte) => char::from(byte).into(),
        _ => format!("\\x{byte:02x}"),
    };
    word.iter().map(quote_byte).collect::<Vec<String>>().concat()
}
