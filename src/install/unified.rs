//! Unified kernel images: EFI programs that hold a kernel and its initramfs.

use super::tree::Tree;
use anyhow::{Context, Result};
use object::LittleEndian;
use object::pe::{ImageDosHeader, ImageNtHeaders64};
use object::read::pe::ImageNtHeaders;
use rustix::fs::{MemfdFlags, memfd_create};
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

pub(crate) const BOOT_PARTITIONS: [&str; 3] = ["/boot", "/efi", "/boot/efi"];

pub(crate) fn images(tree: &Tree) -> Vec<PathBuf> {
    let files = BOOT_PARTITIONS.iter().flat_map(|top| tree.list(format!("{top}/EFI/Linux")));
    files.filter(|path| is_unified(path) && !path.to_string_lossy().contains("rescue")).collect()
}

pub(crate) fn is_unified(image: &Path) -> bool {
    image.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("efi"))
}

/// A copy of the image's initramfs, in a nameless file.
pub(crate) fn initramfs_of(tree: &Tree, image: &Path) -> Result<File> {
    let mut copy = File::from(memfd_create("initrd", MemfdFlags::CLOEXEC)?);
    copy.write_all(initramfs_in(&tree.read(image)?)?)?;
    Ok(copy)
}

pub fn initramfs_in(bytes: &[u8]) -> Result<&[u8]> {
    let sections = || {
        let mut offset = ImageDosHeader::parse(bytes)?.nt_headers_offset().into();
        ImageNtHeaders64::parse(bytes, &mut offset)?.0.sections(bytes, offset)
    };
    let sections = sections().context("it is no 64-bit EFI program")?;
    let initrd = sections.iter().find(|section| section.raw_name() == b".initrd");
    let initrd = initrd.filter(|section| section.virtual_size.get(LittleEndian) > 0);
    Ok(initrd.context("it holds no initramfs")?.pe_data(bytes)?)
}
