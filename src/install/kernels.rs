//! The kernels that are installed, and what each lacks.

use linux::files::editing::MIN_KERNEL;
use linux::files::root::Root;
use std::fmt;
use std::path::Path;

const MODULES: &str = "/lib/modules";
const MERGED_MODULES: &str = "/usr/lib/modules";

pub(crate) struct InstalledKernel {
    pub release: String,
    /// Arch's name for its package, which its images are named after.
    pub package: Option<String>,
    /// The kernel's own file, if it is still there. Modules that were built by hand or by DKMS can
    /// outlast it.
    pub file: Option<String>,
    pub flaw: Option<KernelFlaw>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum KernelFlaw {
    TooOld,
    NoFanotify,
    NoPermissionEvents,
}

impl fmt::Display for KernelFlaw {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::TooOld => {
                write!(out, "is older than Linux {MIN_KERNEL}, so it boots without prefetch")
            }
            Self::NoPermissionEvents => out.write_str(
                "lacks CONFIG_FANOTIFY_ACCESS_PERMISSIONS, so `reorder` leaves programs in place",
            ),
            Self::NoFanotify => {
                out.write_str("lacks CONFIG_FANOTIFY, so it can replay a plan but learn none")
            }
        }
    }
}

pub(crate) fn installed(root: &Root) -> Vec<InstalledKernel> {
    let dirs = root.list(if root.exists(MERGED_MODULES) { MERGED_MODULES } else { MODULES });
    let text =
        |path: &Path| Some(String::from_utf8_lossy(&root.read_file(path).ok()?).into_owned());
    let mut kernels = Vec::new();
    // A removed kernel often leaves its directory behind.
    for dir in dirs
        .iter()
        .filter(|dir| root.exists(dir.join("kernel")) || root.exists(dir.join("vmlinuz")))
    {
        let release = dir.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let config = text(Path::new(&format!("/boot/config-{release}")))
            .or_else(|| text(&dir.join("config")));
        let lacks =
            |option| config.as_ref().is_some_and(|all| !all.lines().any(|line| line == option));
        let flaw = if numbers_in(&release) < numbers_in(MIN_KERNEL) {
            Some(KernelFlaw::TooOld)
        } else if lacks("CONFIG_FANOTIFY=y") {
            Some(KernelFlaw::NoFanotify)
        } else if lacks("CONFIG_FANOTIFY_ACCESS_PERMISSIONS=y") {
            Some(KernelFlaw::NoPermissionEvents)
        } else {
            None
        };
        let package = text(&dir.join("pkgbase")).map(|name| name.trim().to_owned());
        let in_boot = ["vmlinuz", "vmlinux", "Image", "zImage", "kernel"]
            .map(|name| format!("/boot/{name}-{release}"));
        let mut files = [format!("{}/vmlinuz", dir.display())].into_iter().chain(in_boot);
        let file = files.find(|file| root.is_file(file));
        kernels.push(InstalledKernel { release, package, file, flaw });
    }
    kernels
}

/// The numbers in a version string. Such lists compare as the versions do.
pub(crate) fn numbers_in(name: &str) -> Vec<u64> {
    name.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse).collect()
}
