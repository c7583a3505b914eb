//! What the boot partitions hold: the initramfs images, their copies, and signatures.

use super::kernels::{self, InstalledKernel};
use super::{generator, unified};
use linux::files::root::Root;
use std::path::{Path, PathBuf};

const USUAL_PARTITIONS: [&str; 3] = ["/boot", "/efi", "/boot/efi"];
/// Enough for /boot/efi/TOKEN/RELEASE/linux and /boot/efi/EFI/VENDOR/DIRECTORY/FILE.
const MAX_DEPTH: usize = 5;
const SECURE_BOOT: &str =
    "/sys/firmware/efi/efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c";

/// The initramfs images that ordinary boots use, without links, backups, rescue and kdump images.
pub(crate) fn images(root: &Root) -> Vec<PathBuf> {
    if generator::is_ostree(root) {
        let modules = root.list("/usr/lib/modules").into_iter();
        return modules
            .map(|dir| dir.join("initramfs.img"))
            .filter(|path| root.exists(path))
            .collect();
    }
    let mut images = plain_images(root);
    for kernel in kernels::installed(root) {
        images.extend(entry_dirs(root, &kernel).iter().flat_map(|dir| images_in(root, dir)));
    }
    images.extend(unified_images(root));
    images
}

/// Those directly in /boot.
pub(crate) fn plain_images(root: &Root) -> Vec<PathBuf> {
    images_in(root, Path::new("/boot"))
}

/// The images that `kernel-install` has made or copied for this kernel.
pub(crate) fn images_of_kernel_install(root: &Root, kernel: &InstalledKernel) -> Vec<PathBuf> {
    let stems: Vec<_> =
        entry_tokens(root).iter().map(|token| format!("{token}-{}", kernel.release)).collect();
    let mut images = unified_images(root);
    images.retain(|image| {
        let stem = image.file_stem().unwrap_or_default().to_string_lossy();
        // A boot counter, such as `+2-1`, may follow. A release may have a `+` of its own.
        let uncounted = stem.rsplit_once('+').map_or(&*stem, |(rest, _)| rest);
        stems.iter().any(|ours| *ours == stem || ours == uncounted)
    });
    images.extend(entry_dirs(root, kernel).iter().flat_map(|dir| images_in(root, dir)));
    images
}

/// The files with the same bytes as `image`, which is among them. Firmware and boot loaders often
/// read a copy, such as a Raspberry Pi's /boot/firmware/initramfs8.
pub(crate) fn copies(root: &Root, image: &Path) -> Vec<PathBuf> {
    let bytes = root.read_file(image).unwrap_or_default();
    let mut files = all_files(root);
    files.retain(|path| {
        root.symlink_metadata(path).is_ok_and(|metadata| metadata.len() == bytes.len() as u64)
            && !is_special(&file_name(path))
            && !is_checked_at_boot(root, path)
            && root.read_file(path).is_ok_and(|other| other == bytes)
    });
    files
}

/// Whether a boot loader checks this file: GRUB by a detached signature, or Limine by a hash.
pub(crate) fn is_checked_at_boot(root: &Root, path: &Path) -> bool {
    let with_hash = format!("/{}#", file_name(path));
    let has_hash = |config: &PathBuf| {
        matches!(&*file_name(config), "limine.conf" | "limine.cfg")
            && String::from_utf8_lossy(&root.read_file(config).unwrap_or_default())
                .contains(&with_hash)
    };
    root.exists(path.with_file_name(file_name(path) + ".sig"))
        || all_files(root).iter().any(has_hash)
}

/// A file that a rebuild may replace, and that would not boot until it is signed again.
pub(crate) fn signed_file(root: &Root) -> Option<PathBuf> {
    let is_enforced = root.read_file(SECURE_BOOT).is_ok_and(|variable| variable.ends_with(&[1]));
    let unified = all_files(root).into_iter().find(|path| {
        // One that Secure Boot accepts without a signature is enrolled by its hash.
        unified::describe(root, path)
            .is_some_and(|efi| efi.is_unified && (efi.is_signed || is_enforced))
    });
    let checked = || images(root).into_iter().find(|image| is_checked_at_boot(root, image));
    let kernel = || kernels::installed(root).iter().find_map(|kernel| signed_copy(root, kernel));
    unified.or_else(checked).or_else(kernel)
}

/// `kernel-install` copies the kernel again, which would drop a signature that only the copy has.
fn signed_copy(root: &Root, kernel: &InstalledKernel) -> Option<PathBuf> {
    let original = kernel.file.as_ref()?;
    entry_dirs(root, kernel).iter().map(|dir| dir.join("linux")).find(|copy| {
        unified::describe(root, copy).is_some_and(|efi| efi.is_signed)
            && root.read_file(copy).ok() != root.read_file(original).ok()
    })
}

/// The usual mount points, and any other EFI system partition in the fstab.
fn partitions(root: &Root) -> Vec<PathBuf> {
    let mut points = USUAL_PARTITIONS.map(PathBuf::from).to_vec();
    for line in String::from_utf8_lossy(&root.read_file("/etc/fstab").unwrap_or_default()).lines() {
        if let [source, point, "vfat", ..] = line.split_whitespace().collect::<Vec<_>>()[..]
            && !source.starts_with('#')
            && root.exists(Path::new(point).join("EFI"))
            && !points.contains(&point.into())
        {
            points.push(point.into());
        }
    }
    points
}

fn all_files(root: &Root) -> Vec<PathBuf> {
    let (mut dirs, mut files) = (partitions(root), Vec::new());
    for _ in 0..MAX_DEPTH {
        for path in std::mem::take(&mut dirs).iter().flat_map(|dir| root.list(dir)) {
            match root.symlink_metadata(&path) {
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

fn unified_images(root: &Root) -> Vec<PathBuf> {
    let files = partitions(root).into_iter().flat_map(|top| root.list(top.join("EFI/Linux")));
    files.filter(|path| unified::is_unified(path) && !file_name(path).contains("rescue")).collect()
}

/// The names under which `kernel-install` may file this system's kernels.
fn entry_tokens(root: &Root) -> Vec<String> {
    let text =
        |path| String::from_utf8_lossy(&root.read_file(path).unwrap_or_default()).into_owned();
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

fn entry_dirs(root: &Root, kernel: &InstalledKernel) -> Vec<PathBuf> {
    let (tops, tokens) = (partitions(root), entry_tokens(root));
    let dirs = tops.iter().flat_map(|top| tokens.iter().map(move |token| top.join(token)));
    dirs.map(|dir| dir.join(&kernel.release)).filter(|dir| root.exists(dir)).collect()
}

fn images_in(root: &Root, dir: &Path) -> Vec<PathBuf> {
    let mut paths = root.list(dir);
    paths.retain(|path| {
        let name = file_name(path);
        let is_initramfs = name == "initrd"
            || name.starts_with("initrd.img-")
            || name.starts_with("initrd-")
            || (name.starts_with("initramfs-") && name.ends_with(".img"));
        is_initramfs
            && !is_special(&name)
            && root.symlink_metadata(path).is_ok_and(|metadata| metadata.is_file())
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
