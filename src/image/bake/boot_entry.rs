//! What an image's boot loader would start: the kernel, its initramfs and its arguments.

use crate::install::kernels::{self, InstalledKernel};
use crate::install::{UnpackedInitramfs, boot_files, unified};
use anyhow::Result;
use linux::files::root::Root;
use std::collections::HashSet;
use std::path::{Path, PathBuf};

/// Where boot loaders keep the arguments, each with the first word of the line that has them.
const CONFIGS: [(&str, &str); 6] = [
    ("/boot/firmware/cmdline.txt", ""),
    ("/boot/cmdline.txt", ""),
    ("/boot/grub/grub.cfg", "linux"),
    ("/boot/grub2/grub.cfg", "linux"),
    ("/boot/extlinux/extlinux.conf", "append"),
    ("/etc/kernel/cmdline", ""),
];
const ENTRY_DIRS: [&str; 3] =
    ["/boot/loader/entries", "/efi/loader/entries", "/boot/efi/loader/entries"];
/// These are about hardware that the virtual machine lacks, hide its console, or start a first boot
/// that only prepares the next one.
const DROPPED_ARGUMENTS: &str = "console earlycon earlyprintk init quiet resume root splash \
    systemd.run systemd.run_success_action systemd.unit";
/// The Raspberry Pi 5's kernel needs a processor with 16 KiB pages. Its images have another too.
const PI_5: &str = "rpi-2712";

pub(super) struct BootEntry {
    pub release: String,
    pub kernel: Vec<u8>,
    pub initramfs: Option<Vec<u8>>,
    pub arguments: Vec<String>,
    /// The drivers that are there before the root is mounted. None if they cannot be listed.
    pub drivers: Option<HashSet<String>>,
}

impl BootEntry {
    /// None if the image has no kernel.
    pub(super) fn of(root: &Root) -> Result<Option<Self>> {
        let Some(InstalledKernel { release, package, file: Some(file), .. }) = newest_kernel(root)
        else {
            return Ok(None);
        };
        let names_it = |image: &&PathBuf| {
            let is_in_name = |word| image.to_string_lossy().contains(word);
            is_in_name(&release) || package.as_ref().is_some_and(is_in_name)
        };
        let images = boot_files::images(root);
        let only_unified = || images.iter().find(|image| unified::is_unified(image));
        let image = images.iter().find(names_it).or_else(only_unified);

        let built_in = text(root, format!("/lib/modules/{release}/modules.builtin"));
        let in_initramfs = image.map_or(Some(Vec::new()), |image| {
            UnpackedInitramfs::read(root, image).and_then(|unpacked| unpacked.names()).ok()
        });
        let drivers = in_initramfs.map(|files| {
            files
                .iter()
                .map(String::as_str)
                .chain(built_in.lines())
                .filter_map(module_name)
                .collect()
        });
        Ok(Some(Self {
            kernel: root.read_file(file)?,
            initramfs: image.map(|image| read_initramfs(root, image)).transpose()?,
            arguments: arguments(root),
            drivers,
            release,
        }))
    }
}

pub(super) fn newest_kernel(root: &Root) -> Option<InstalledKernel> {
    let whole = kernels::installed(root).into_iter().filter(|kernel| kernel.file.is_some());
    whole
        .max_by_key(|kernel| (!kernel.release.contains(PI_5), kernels::numbers_in(&kernel.release)))
}

/// The name of the module in this file, or None if it holds none.
pub(super) fn module_name(path: &str) -> Option<String> {
    Some(path.rsplit('/').next()?.split_once(".ko")?.0.replace('-', "_"))
}

fn read_initramfs(root: &Root, image: &Path) -> Result<Vec<u8>> {
    let bytes = root.read_file(image)?;
    Ok(if unified::is_unified(image) { unified::initramfs_in(&bytes)?.to_vec() } else { bytes })
}

fn arguments(root: &Root) -> Vec<String> {
    let entries = ENTRY_DIRS.iter().flat_map(|dir| root.list(dir).into_iter().rev());
    let entries = entries.map(|path| (path, "options"));
    let mut configs = entries.chain(CONFIGS.map(|(path, keyword)| (path.into(), keyword)));
    configs.find_map(|(path, keyword)| arguments_in(&text(root, path), keyword)).unwrap_or_default()
}

/// The first entry is taken for the default one. GRUB's variables cannot be expanded here.
fn arguments_in(config: &str, keyword: &str) -> Option<Vec<String>> {
    let mut words = config.lines().filter(|line| !line.trim().is_empty()).find_map(|line| {
        let mut words = line.split_whitespace();
        (keyword.is_empty() || words.next()?.eq_ignore_ascii_case(keyword)).then_some(words)
    })?;
    if keyword == "linux" {
        words.next();
    }
    let is_dropped = |word: &str| {
        word.contains('$')
            || DROPPED_ARGUMENTS.split(' ').any(|key| word.split('=').next() == Some(key))
    };
    Some(words.filter(|word| !is_dropped(word)).map(String::from).collect())
}

fn text(root: &Root, path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&root.read_file(path).unwrap_or_default()).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_entrys_arguments_are_kept_without_those_for_its_hardware() {
        for (config, keyword) in [
            ("menuentry {\n\tlinux\t/vmlinuz root=UUID=1 ro $vt a=1 quiet\n}\nlinux /b b", "linux"),
            ("console=serial0 root=PARTUUID=1-02 ro a=1 init=/usr/lib/firstboot\r\n", ""),
            ("title x\nlinux /vmlinuz\noptions ro a=1\n", "options"),
            ("LABEL l0\n  APPEND ro a=1\n", "append"),
        ] {
            assert_eq!(arguments_in(config, keyword).unwrap(), ["ro", "a=1"], "{config}");
        }
        assert_eq!(arguments_in("", ""), None);
    }
}
