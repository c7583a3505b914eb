//! What an installation consists of. The files are embedded, so the bare binary is enough.

use super::change::{Change, Content};
use super::generator::Generator;
use super::tree::Tree;

pub use crate::store::BINARY;

/// Shipped by packages: the files under `/usr` are then the package manager's to change.
const PACKAGE_MARK: &str = "/usr/lib/bootprefetch/packaged";
const MAIN_UNIT: &str = "/usr/lib/systemd/system/bootprefetch.service";
/// The link that `systemctl enable` would make. The initramfs hooks look for it too.
pub const ENABLED: &str = "/etc/systemd/system/sysinit.target.wants/bootprefetch.service";

const APPS_UNIT: &str = "/usr/lib/systemd/system/bootprefetch-apps.service";
pub const APPS_ENABLED: &str =
    "/etc/systemd/system/multi-user.target.wants/bootprefetch-apps.service";
/// Comes before the main preset, which says that launch prefetch is off.
const APPS_PRESET: &str = "/etc/systemd/system-preset/49-bootprefetch-apps.preset";

pub struct File {
    pub path: &'static str,
    text: &'static str,
    mode: u32,
    /// The generator that needs it; `None` if every system does.
    generator: Option<Generator>,
}

impl File {
    pub fn to_write(&self) -> Change {
        Change::new(self.path, Content::File(self.text.as_bytes().into(), self.mode))
    }
}

macro_rules! file {
    ($source:expr, $path:expr, $mode:expr, $generator:expr) => {
        File {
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
const FILES: [File; 15] = [
    unit!("bootprefetch.service"),
    unit!("bootprefetch-initrd.service"),
    unit!("bootprefetch-mounts.service"),
    unit!("bootprefetch-gui.service"),
    unit!("bootprefetch-finish.service"),
    unit!("bootprefetch-merge.service"),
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

pub fn is_packaged(tree: &Tree) -> bool {
    tree.has(PACKAGE_MARK)
}

/// The files that a system with this generator needs.
pub fn needed(generator: Option<Generator>) -> impl Iterator<Item = &'static File> {
    FILES.iter().filter(move |file| file.generator.is_none() || file.generator == generator)
}

/// What is left to do to install `binary`. The switch comes last, when all else is in place.
pub fn to_install(tree: &Tree, generator: Option<Generator>, binary: Vec<u8>) -> Vec<Change> {
    let mut changes = vec![Change::new(BINARY, Content::File(binary.into(), 0o755))];
    changes.extend(needed(generator).map(File::to_write));
    if !tree.has(ENABLED) {
        changes.push(Change::new(ENABLED, Content::Link(MAIN_UNIT.into())));
    }
    outstanding(tree, changes)
}

/// What is left to do to turn launch prefetch on.
pub fn to_enable_apps(tree: &Tree) -> Vec<Change> {
    let preset = Content::File(b"enable bootprefetch-apps.service\n".as_slice().into(), 0o644);
    let link = Change::new(APPS_ENABLED, Content::Link(APPS_UNIT.into()));
    let link = Some(link).filter(|_| !tree.has(APPS_ENABLED));
    outstanding(tree, [Change::new(APPS_PRESET, preset)].into_iter().chain(link).collect())
}

/// What is left to remove, whichever generator it was installed for. The switch goes first.
pub fn to_remove(tree: &Tree) -> Vec<Change> {
    let paths = [ENABLED, APPS_ENABLED, APPS_PRESET]
        .into_iter()
        .chain(FILES.iter().map(|file| file.path))
        .chain([BINARY]);
    outstanding(tree, paths.map(|path| Change::new(path, Content::Absent)).collect())
}

fn outstanding(tree: &Tree, mut changes: Vec<Change>) -> Vec<Change> {
    let packaged = is_packaged(tree);
    changes
        .retain(|change| !(packaged && change.path.starts_with("/usr/") || change.is_done(tree)));
    changes
}
