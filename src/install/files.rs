//! What an installation consists of. The files are embedded, so the bare binary is enough.

use super::boot_program;
use super::change::FileChange;
use super::generator::Generator;
use super::init::Init;
use super::inittab;
use anyhow::Result;
use linux::files::root::Root;
use std::path::Path;

pub(crate) use engine::store::{BINARY, BOOT_PROGRAM};

/// Packages ship this file. Where it exists, only the package manager changes files under `/usr`.
const PACKAGE_MARKER: &str = "/usr/lib/bootprefetch/packaged";
const MAIN_UNIT: &str = "/usr/lib/systemd/system/bootprefetch.service";
/// The link that `systemctl enable` would make. The initramfs hooks look for it too.
pub(crate) const ENABLED: &str = "/etc/systemd/system/sysinit.target.wants/bootprefetch.service";

/// The steps of a boot without systemd. Where it exists, the hooks take bootprefetch to be enabled.
pub(crate) const RC: &str = "/etc/bootprefetch/rc";
/// The links that `rc-update add` would make.
const RUNLEVEL_LINKS: [&str; 3] = [
    "/etc/runlevels/sysinit/bootprefetch",
    "/etc/runlevels/boot/bootprefetch-mounts",
    "/etc/runlevels/default/bootprefetch-gui",
];

const APPS_UNIT: &str = "/usr/lib/systemd/system/bootprefetch-apps.service";
pub(crate) const APPS_ENABLED: &str =
    "/etc/systemd/system/multi-user.target.wants/bootprefetch-apps.service";
/// Its name sorts before the main preset, so it overrides that one's `disable`.
const APPS_PRESET: &str = "/etc/systemd/system-preset/49-bootprefetch-apps.preset";

/// What starts us inside each kind of initramfs.
pub(crate) const INITRD_UNIT: &str =
    include_str!("../../systemd-units/bootprefetch-initrd.service");
pub(crate) const TOOLS_SCRIPT: &str = include_str!("../../initramfs/init-bottom");
pub(crate) const DRACUT_SCRIPT: &str = include_str!("../../dracut/bootprefetch.sh");
pub(crate) const MKINITCPIO_SCRIPT: &str = include_str!("../../mkinitcpio/hook");

pub(crate) struct EmbeddedFile {
    pub path: &'static str,
    text: &'static str,
    mode: u32,
    user: User,
}

/// The systems that need a file.
#[derive(Clone, Copy, PartialEq)]
enum User {
    Init(Init),
    AllButSystemd,
    Generator(Generator),
}

impl EmbeddedFile {
    pub(crate) fn to_write(&self) -> FileChange {
        FileChange::write(self.path, self.text.as_bytes(), self.mode)
    }
}

macro_rules! file {
    ($source:expr, $path:expr, $mode:expr, $user:expr) => {
        EmbeddedFile {
            path: $path,
            text: include_str!(concat!("../../", $source)),
            mode: $mode,
            user: $user,
        }
    };
}

macro_rules! unit {
    ($name:literal) => {
        file!(
            concat!("systemd-units/", $name),
            concat!("/usr/lib/systemd/system/", $name),
            0o644,
            SYSTEMD
        )
    };
}

const SYSTEMD: User = User::Init(Init::Systemd);
const OPENRC: User = User::Init(Init::OpenRc);
const TOOLS: User = User::Generator(Generator::InitramfsTools);
const DRACUT: User = User::Generator(Generator::Dracut);
const MKINITCPIO: User = User::Generator(Generator::Mkinitcpio);

#[rustfmt::skip]
const FILES: [EmbeddedFile; 21] = [
    unit!("bootprefetch.service"),
    unit!("bootprefetch-initrd.service"),
    unit!("bootprefetch-mounts.service"),
    unit!("bootprefetch-gui.service"),
    unit!("bootprefetch-finish.service"),
    unit!("bootprefetch-later.service"),
    unit!("bootprefetch-merge.service"),
    unit!("bootprefetch-reorder.service"),
    unit!("bootprefetch-apps.service"),
    file!("systemd-units/bootprefetch.preset", "/etc/systemd/system-preset/50-bootprefetch.preset", 0o644, SYSTEMD),
    file!("init/rc", RC, 0o755, User::AllButSystemd),
    file!("init/openrc/bootprefetch", "/etc/init.d/bootprefetch", 0o755, OPENRC),
    file!("init/openrc/bootprefetch-mounts", "/etc/init.d/bootprefetch-mounts", 0o755, OPENRC),
    file!("init/openrc/bootprefetch-gui", "/etc/init.d/bootprefetch-gui", 0o755, OPENRC),
    file!("initramfs/hook", "/usr/share/initramfs-tools/hooks/bootprefetch", 0o755, TOOLS),
    file!("initramfs/init-bottom", "/usr/share/initramfs-tools/scripts/init-bottom/bootprefetch", 0o755, TOOLS),
    file!("dracut/module-setup.sh", "/usr/lib/dracut/modules.d/50bootprefetch/module-setup.sh", 0o755, DRACUT),
    file!("dracut/bootprefetch.sh", "/usr/lib/dracut/modules.d/50bootprefetch/bootprefetch.sh", 0o755, DRACUT),
    file!("mkinitcpio/install", "/usr/lib/initcpio/install/bootprefetch", 0o644, MKINITCPIO),
    file!("mkinitcpio/hook", "/usr/lib/initcpio/hooks/bootprefetch", 0o644, MKINITCPIO),
    file!("mkinitcpio/drop-in.conf", "/etc/mkinitcpio.conf.d/zz-bootprefetch.conf", 0o644, MKINITCPIO),
];

pub(crate) fn is_packaged(root: &Root) -> bool {
    root.exists(PACKAGE_MARKER)
}

pub(crate) fn belongs_to_package(root: &Root, path: impl AsRef<Path>) -> bool {
    path.as_ref().starts_with("/usr") && is_packaged(root)
}

/// Every path that an installation may have.
pub(crate) fn all_paths() -> impl Iterator<Item = &'static str> {
    let links = [ENABLED, APPS_ENABLED, APPS_PRESET].into_iter().chain(RUNLEVEL_LINKS);
    links.chain(FILES.iter().map(|file| file.path)).chain([BOOT_PROGRAM, BINARY])
}

pub(crate) fn units() -> impl Iterator<Item = &'static str> {
    FILES.iter().filter_map(|file| file.path.strip_prefix("/usr/lib/systemd/system/"))
}

pub(crate) fn is_enabled(root: &Root) -> bool {
    root.exists(ENABLED) || root.exists(RC)
}

/// The files that a system with this init and this generator needs.
pub(crate) fn needed(
    init: Init,
    generator: Option<Generator>,
) -> impl Iterator<Item = &'static EmbeddedFile> {
    FILES.iter().filter(move |file| match file.user {
        User::Init(its) => its == init,
        User::AllButSystemd => init != Init::Systemd,
        User::Generator(its) => Some(its) == generator,
    })
}

/// What is left to do to install `binary`. The init learns of it last, when all else is in place.
pub(crate) fn to_install(
    root: &Root,
    init: Init,
    generator: Option<Generator>,
    binary: Vec<u8>,
) -> Result<Vec<FileChange>> {
    let boot_program = FileChange::write(BOOT_PROGRAM, boot_program::bytes(&binary), 0o755);
    let mut changes = vec![FileChange::write(BINARY, binary, 0o755), boot_program];
    changes.extend(needed(init, generator).map(EmbeddedFile::to_write));
    changes.extend(to_enable(root, init)?);
    Ok(pending(root, changes))
}

/// What is left to do to have `init` start us.
pub(crate) fn to_enable(root: &Root, init: Init) -> Result<Vec<FileChange>> {
    let script_of = |link: &str| format!("/etc/init.d/{}", link.rsplit('/').next().unwrap_or(link));
    let mut changes = match init {
        Init::Systemd => vec![FileChange::symlink(ENABLED, MAIN_UNIT)],
        Init::OpenRc => {
            RUNLEVEL_LINKS.map(|link| FileChange::symlink(link, &script_of(link))).into()
        }
        Init::SysV | Init::Busybox => Vec::new(),
    };
    changes.retain(|link| !root.exists(&link.path));
    // A system that has changed to OpenRC must lose the lines, or each step would run twice.
    changes.extend(inittab::change(root, Some(init))?);
    Ok(changes)
}

/// What is left to do to turn launch prefetch on.
pub(crate) fn to_enable_apps(root: &Root) -> Vec<FileChange> {
    let preset = "enable bootprefetch-apps.service\n";
    let mut changes = vec![FileChange::write(APPS_PRESET, preset.as_bytes(), 0o644)];
    if !root.exists(APPS_ENABLED) {
        changes.push(FileChange::symlink(APPS_ENABLED, APPS_UNIT));
    }
    pending(root, changes)
}

/// What is left to remove, whatever it was installed for. The init forgets us first.
pub(crate) fn to_remove(root: &Root) -> Result<Vec<FileChange>> {
    let changes =
        inittab::change(root, None)?.into_iter().chain(all_paths().map(FileChange::remove));
    Ok(pending(root, changes.collect()))
}

/// Drops the changes that are already made, and those to a package's files.
fn pending(root: &Root, mut changes: Vec<FileChange>) -> Vec<FileChange> {
    changes.retain(|change| !belongs_to_package(root, &change.path) && !change.is_done(root));
    changes
}
