//! What an installation consists of. The files are embedded, so the bare binary is enough.

use super::boot_program;
use super::change::FileChange;
use super::generator::Generator;
use linux::files::root::Root;
use std::path::Path;

pub(crate) use engine::store::{BINARY, BOOT_PROGRAM};

/// Packages ship this file. Where it exists, only the package manager changes files under `/usr`.
const PACKAGE_MARKER: &str = "/usr/lib/bootprefetch/packaged";
const MAIN_UNIT: &str = "/usr/lib/systemd/system/bootprefetch.service";
/// The link that `systemctl enable` would make. The initramfs hooks look for it too.
pub(crate) const ENABLED: &str = "/etc/systemd/system/sysinit.target.wants/bootprefetch.service";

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
    /// The generator that needs it; `None` if every system does.
    generator: Option<Generator>,
}

impl EmbeddedFile {
    pub(crate) fn to_write(&self) -> FileChange {
        FileChange::write(self.path, self.text.as_bytes(), self.mode)
    }
}

macro_rules! file {
    ($source:expr, $path:expr, $mode:expr, $generator:expr) => {
        EmbeddedFile {
            path: $path,
            text: include_str!(concat!("../../", $source)),
            mode: $mode,
            generator: $generator,
        }
    };
}

macro_rules! unit {
    ($name:literal) => {
        file!(
            concat!("systemd-units/", $name),
            concat!("/usr/lib/systemd/system/", $name),
            0o644,
            None
        )
    };
}

const TOOLS: Option<Generator> = Some(Generator::InitramfsTools);
const DRACUT: Option<Generator> = Some(Generator::Dracut);
const MKINITCPIO: Option<Generator> = Some(Generator::Mkinitcpio);

#[rustfmt::skip]
const FILES: [EmbeddedFile; 17] = [
    unit!("bootprefetch.service"),
    unit!("bootprefetch-initrd.service"),
    unit!("bootprefetch-mounts.service"),
    unit!("bootprefetch-gui.service"),
    unit!("bootprefetch-finish.service"),
    unit!("bootprefetch-later.service"),
    unit!("bootprefetch-merge.service"),
    unit!("bootprefetch-reorder.service"),
    unit!("bootprefetch-apps.service"),
    file!("systemd-units/bootprefetch.preset", "/etc/systemd/system-preset/50-bootprefetch.preset", 0o644, None),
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
    let links = [ENABLED, APPS_ENABLED, APPS_PRESET].into_iter();
    links.chain(FILES.iter().map(|file| file.path)).chain([BOOT_PROGRAM, BINARY])
}

pub(crate) fn units() -> impl Iterator<Item = &'static str> {
    FILES.iter().filter_map(|file| file.path.strip_prefix("/usr/lib/systemd/system/"))
}

/// The files that a system with this generator needs.
pub(crate) fn needed(generator: Option<Generator>) -> impl Iterator<Item = &'static EmbeddedFile> {
    FILES.iter().filter(move |file| file.generator.is_none() || file.generator == generator)
}

/// What is left to do to install `binary`. The unit is enabled last, when all else is in place.
pub(crate) fn to_install(
    root: &Root,
    generator: Option<Generator>,
    binary: Vec<u8>,
) -> Vec<FileChange> {
    let boot_program = FileChange::write(BOOT_PROGRAM, boot_program::bytes(&binary), 0o755);
    let mut changes = vec![FileChange::write(BINARY, binary, 0o755), boot_program];
    changes.extend(needed(generator).map(EmbeddedFile::to_write));
    if !root.exists(ENABLED) {
        changes.push(FileChange::symlink(ENABLED, MAIN_UNIT));
    }
    pending(root, changes)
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

/// What is left to remove, whichever generator it was installed for. The units are disabled first.
pub(crate) fn to_remove(root: &Root) -> Vec<FileChange> {
    pending(root, all_paths().map(FileChange::remove).collect())
}

/// Drops the changes that are already made, and those to a package's files.
fn pending(root: &Root, mut changes: Vec<FileChange>) -> Vec<FileChange> {
    changes.retain(|change| !belongs_to_package(root, &change.path) && !change.is_done(root));
    changes
}
