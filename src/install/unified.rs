//! Unified kernel images: EFI programs that hold a kernel and its initramfs.

use anyhow::{Context, Result};
use linux::files::root::Root;
use object::LittleEndian;
use object::pe::ImageNtHeaders64;
use object::pe::{IMAGE_DIRECTORY_ENTRY_SECURITY, ImageDosHeader, ImageNtHeaders32};
use object::read::pe::ImageNtHeaders;
use rustix::fs::{MemfdFlags, memfd_create};
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

/// The headers of an EFI program take a page or two.
const MAX_HEADERS_SIZE: u64 = 64 << 10;

pub(crate) struct EfiProgram {
    /// It has a kernel in a section of its own.
    pub is_unified: bool,
    pub is_signed: bool,
}

/// `None` if the file is no EFI program.
pub(crate) fn describe(root: &Root, path: &Path) -> Option<EfiProgram> {
    let mut headers = Vec::new();
    root.open_file(path).ok()?.take(MAX_HEADERS_SIZE).read_to_end(&mut headers).ok()?;
    describe_as::<ImageNtHeaders64>(&headers).or_else(|| describe_as::<ImageNtHeaders32>(&headers))
}

fn describe_as<Headers: ImageNtHeaders>(bytes: &[u8]) -> Option<EfiProgram> {
    let mut offset = ImageDosHeader::parse(bytes).ok()?.nt_headers_offset().into();
    let (headers, directories) = Headers::parse(bytes, &mut offset).ok()?;
    let sections = headers.sections(bytes, offset).ok()?;
    Some(EfiProgram {
        is_unified: sections.iter().any(|section| section.raw_name() == b".linux"),
        is_signed: directories.get(IMAGE_DIRECTORY_ENTRY_SECURITY).is_some(),
    })
}

pub(crate) fn is_unified(image: &Path) -> bool {
    image.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("efi"))
}

/// A copy of the image's initramfs, in a nameless file.
pub(crate) fn initramfs_of(root: &Root, image: &Path) -> Result<File> {
    let mut copy = File::from(memfd_create("initrd", MemfdFlags::CLOEXEC)?);
    copy.write_all(initramfs_in(&root.read_file(image)?)?)?;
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
