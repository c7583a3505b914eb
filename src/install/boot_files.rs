//! What the boot partitions hold: the initramfs images, their copies, and signatures.

use super::kernels::{self, InstalledKernel};
use super::tree::Tree;
use super::{generator, unified};
use std::path::{Path, PathBuf};

const USUAL_PARTITIONS: [&str; 3] = ["/boot", "/efi", "/boot/efi"];
/// Enough for /boot/efi/TOKEN/RELEASE/linux and /boot/efi/EFI/VENDOR/DIRECTORY/FILE.
const MAX_DEPTH: usize = 5;
const SECURE_BOOT: &str =
    "/sys/firmware/efi/efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c";

/// The initramfs images that ordinary boots use, without links, backups, rescue and kdump images.
pub(crate) fn images(tree: &Tree) -> Vec<PathBuf> {
    if generator::is_ostree(tree) {
        let modules = tree.list("/usr/lib/modules").into_iter();
        return modules
            .map(|dir| dir.join("initramfs.img"))
            .filter(|path| tree.has(path))
            .collect();
    }
    let mut images = plain_images(tree);
    for kernel in kernels::installed(tree) {
        images.extend(entry_dirs(tree, &kernel).iter().flat_map(|dir| images_in(tree, dir)));
    }
    images.extend(unified_images(tree));
    images
}

/// Those directly in /boot.
pub(crate) fn plain_images(tree: &Tree) -> Vec<PathBuf> {
    images_in(tree, Path::new("/boot"))
}

/// The images that `kernel-install` has made or copied for this kernel.
pub(crate) fn images_of_kernel_install(tree: &Tree, kernel: &InstalledKernel) -> Vec<PathBuf> {
    let stems: Vec<_> =
        entry_tokens(tree).iter().map(|token| format!("{token}-{}", kernel.release)).collect();
    let mut images = unified_images(tree);
    images.retain(|image| {
        let stem = image.file_stem().unwrap_or_default().to_string_lossy();
        // A boot counter, such as `+2-1`, may follow. A release may have a `+` of its own.
        let uncounted = stem.rsplit_once('+').map_or(&*stem, |(rest, _)| rest);
        stems.iter().any(|ours| *ours == stem || ours == uncounted)
    });
    images.extend(entry_dirs(tree, kernel).iter().flat_map(|dir| images_in(tree, dir)));
    images
}

/// The files with the same bytes as `image`, which is among them. Firmware and boot loaders often
/// read a copy, such as a Raspberry Pi's /boot/firmware/initramfs8.
pub(crate) fn copies(tree: &Tree, image: &Path) -> Vec<PathBuf> {
    let bytes = tree.read(image).unwrap_or_default();
    let mut files = all_files(tree);
    files.retain(|path| {
        tree.symlink_metadata(path).is_ok_and(|metadata| metadata.len() == bytes.len() as u64)
            && !is_special(&file_name(path))
            && !is_checked_at_boot(tree, path)
            && tree.read(path).is_ok_and(|other| other == bytes)
    });
    files
}

/// Whether a boot loader checks this file: GRUB by a detached signature, or Limine by a hash.
pub(crate) fn is_checked_at_boot(tree: &Tree, path: &Path) -> bool {
    let with_hash = format!("/{}#", file_name(path));
    let has_hash = |config: &PathBuf| {
        matches!(&*file_name(config), "limine.conf" | "limine.cfg")
            && String::from_utf8_lossy(&tree.read(config).unwrap_or_default()).contains(&with_hash)
    };
    tree.has(path.with_file_name(file_name(path) + ".sig")) || all_files(tree).iter().any(has_hash)
}

/// A file that a rebuild may replace, and that would not boot until it is signed again.
pub(crate) fn signed_file(tree: &Tree) -> Option<PathBuf> {
    let is_enforced = tree.read(SECURE_BOOT).is_ok_and(|variable| variable.ends_with(&[1]));
    let unified = all_files(tree).into_iter().find(|path| {
        // One that Secure Boot accepts without a signature is enrolled by its hash.
        unified::describe(tree, path)
            .is_some_and(|efi| efi.is_unified && (efi.is_signed || is_enforced))
    });
    let checked = || images(tree).into_iter().find(|image| is_checked_at_boot(tree, image));
    let kernel = || kernels::installed(tree).iter().find_map(|kernel| signed_copy(tree, kernel));
    unified.or_else(checked).or_else(kernel)
}

/// `kernel-install` copies the kernel again, which would drop a signature that only the copy has.
fn signed_copy(tree: &Tree, kernel: &InstalledKernel) -> Option<PathBuf> {
    let original = kernel.file.as_ref()?;
    entry_dirs(tree, kernel).iter().map(|dir| dir.join("linux")).find(|copy| {
        unified::describe(tree, copy).is_some_and(|efi| efi.is_signed)
            && tree.read(copy).ok() != tree.read(original).ok()
    })
}

/// The usual mount points, and any other EFI system partition in the fstab.
fn partitions(tree: &Tree) -> Vec<PathBuf> {
    let mut points = USUAL_PARTITIONS.map(PathBuf::from).to_vec();
    for line in String::from_utf8_lossy(&tree.read("/etc/fstab").unwrap_or_default()).lines() {
        if let [source, point, "vfat", ..] = line.split_whitespace().collect::<Vec<_>>()[..]
            && !source.starts_with('#')
            && tree.has(Path::new(point).join("EFI"))
            && !points.contains(&point.into())
        {
            points.push(point.into());
        }
    }
    points
}

fn all_files(tree: &Tree) -> Vec<PathBuf> {
    let (mut dirs, mut files) = (partitions(tree), Vec::new());
    for _ in 0..MAX_DEPTH {
        for path in std::mem::take(&mut dirs).iter().flat_map(|dir| tree.list(dir)) {
            match tree.symlink_metadata(&path) {
                Ok(metadata) if metadata.is_dir() => dirs.push(path),
                Ok(metadata) if metadata.is_file() => files.push(path),
                _ => {}
            }
        }
    }
    files.sort();
    files.dedup();
    files
}

fn unified_images(tree: &Tree) -> Vec<PathBuf> {
    let files = partitions(tree).into_iter().flat_map(|top| tree.list(top.join("EFI/Linux")));
    files.filter(|path| unified::is_unified(path) && !file_name(path).contains("rescue")).collect()
}

/// The names under which `kernel-install` may file this system's kernels.
fn entry_tokens(tree: &Tree) -> Vec<String> {
    let text = |path| String::from_utf8_lossy(&tree.read(path).unwrap_or_default()).into_owned();
    if let token = text("/etc/kernel/entry-token").trim()
        && !token.is_empty()
    {
        return vec![token.into()];
    }
    let mut tokens = vec![text("/etc/machine-id").trim().to_owned(), "Default".into()];
    for line in text("/etc/os-release").lines() {
        if let Some(("ID" | "IMAGE_ID", value)) = line.split_once('=') {
            tokens.push(value.trim_matches(['"', '\'']).into());
        }
    }
    tokens.retain(|token| !token.is_empty());
    tokens
}

fn entry_dirs(tree: &Tree, kernel: &InstalledKernel) -> Vec<PathBuf> {
    let (tops, tokens) = (partitions(tree), entry_tokens(tree));
    let dirs = tops.iter().flat_map(|top| tokens.iter().map(move |token| top.join(token)));
    dirs.map(|dir| dir.join(&kernel.release)).filter(|dir| tree.has(dir)).collect()
}

fn images_in(tree: &Tree, dir: &Path) -> Vec<PathBuf> {
    let mut paths = tree.list(dir);
    paths.retain(|path| {
        let name = file_name(path);
        let is_initramfs = name == "initrd"
            || name.starts_with("initrd.img-")
            || name.starts_with("initrd-")
            || (name.starts_with("initramfs-") && name.ends_with(".img"));
        is_initramfs
            && !is_special(&name)
            && tree.symlink_metadata(path).is_ok_and(|metadata| metadata.is_file())
    });
    paths
}

fn is_special(name: &str) -> bool {
    const WORDS: [&str; 3] = ["rescue", "kdump", "dpkg"];
    const SUFFIXES: [&str; 6] = [".bak", ".new", ".old", "-dkms", ".sig", ".tmp"];
    WORDS.iter().any(|word| name.contains(word))
        || SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
