//! What we need to know of an ELF file. Any user may have written its bytes.

use elf::abi::{EI_NIDENT, ELFCLASS32, ELFCLASS64, ELFMAGIC, PF_W, PT_INTERP, PT_LOAD};
use elf::endian::{AnyEndian, EndianParse};
use elf::file::{Class, FileHeader};
use elf::parse::ParseAt;
use elf::segment::{ProgramHeader, SegmentTable};
use model::plan::pages::PageSet;
use model::units::{Bytes, PageRange};

pub use elf::abi::{EM_AARCH64, EM_ARM, EM_X86_64};

/// The processor that this program is built for, if it is one that images are known to be made for.
pub const OWN_MACHINE: Option<u16> = match std::env::consts::ARCH.as_bytes() {
    b"x86_64" => Some(EM_X86_64),
    b"aarch64" => Some(EM_AARCH64),
    b"arm" => Some(EM_ARM),
    _ => None,
};

/// A view of an ELF file's headers. It uses the `elf` crate's header parsers directly, because
/// `elf::ElfBytes` needs the whole file.
pub struct Elf<'a> {
    bytes: &'a [u8],
    /// None if the bytes end before the header does.
    header: Option<FileHeader<AnyEndian>>,
}

impl<'a> Elf<'a> {
    /// `bytes` are the file, or its beginning. None if it is not an ELF file.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        // `elf::file::parse_ident` would refuse a wrong version byte, which the kernel ignores.
        let (class, byte_order) = match *bytes.strip_prefix(&ELFMAGIC)? {
            [ELFCLASS32, byte_order, ..] => (Class::ELF32, byte_order),
            [ELFCLASS64, byte_order, ..] => (Class::ELF64, byte_order),
            _ => return None,
        };
        let ident = (AnyEndian::from_ei_data(byte_order).ok()?, class, 0, 0);
        let tail = bytes.get(EI_NIDENT..).unwrap_or_default();
        Some(Self { bytes, header: FileHeader::parse_tail(ident, tail).ok() })
    }

    /// The processor that it is built for.
    pub fn machine(&self) -> Option<u64> {
        Some(self.header?.e_machine.into())
    }

    /// The contents of a section. This needs the whole file.
    pub fn section(&self, name: &str) -> Option<&'a [u8]> {
        let file = elf::ElfBytes::<AnyEndian>::minimal_parse(self.bytes).ok()?;
        Some(file.section_data(&file.section_header_by_name(name).ok()??).ok()?.0)
    }

    /// Whether it runs without a dynamic loader. None if the headers are cut short.
    pub fn is_static(&self) -> Option<bool> {
        let segments = self.segments()?;
        if segments.len() < usize::from(self.header?.e_phnum) {
            return None;
        }
        Some(segments.iter().all(|segment| segment.p_type != PT_INTERP))
    }

    /// The pages that the loader writes to. A write makes a private copy, so the use probe would
    /// never see the file's own pages as used.
    pub fn writable_pages(&self) -> PageSet {
        let Some(segments) = self.segments() else { return PageSet::default() };
        segments
            .iter()
            .filter(|segment| segment.p_type == PT_LOAD && segment.p_flags & PF_W != 0)
            .filter(|segment| segment.p_filesz > 0)
            .map(|segment| {
                let end = segment.p_offset.saturating_add(segment.p_filesz);
                PageRange::new(Bytes(segment.p_offset).pages_floor(), Bytes(end).pages_ceil())
            })
            .collect()
    }

    /// The part of the program header table that lies within the bytes.
    fn segments(&self) -> Option<SegmentTable<'a, AnyEndian>> {
        let FileHeader { class, endianness, e_phoff, e_phentsize, e_phnum, .. } = self.header?;
        let entry_size = ProgramHeader::validate_entsize(class, e_phentsize.into()).ok()?;
        let table = self.bytes.get(usize::try_from(e_phoff).ok()?..)?;
        let length = table.len().min(entry_size * usize::from(e_phnum));
        Some(SegmentTable::new(endianness, class, &table[..length]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_32_bit_big_endian_program_gives_its_writable_segment_only() {
        let mut head = vec![0; 256];
        head[..6].copy_from_slice(b"\x7fELF\x01\x02");
        let mut put = |offset: usize, value: u32| {
            head[offset..offset + 4].copy_from_slice(&value.to_be_bytes())
        };
        put(0x1c, 64);
        put(0x2a, 32 << 16 | 2);
        for (entry, offset, size, flags) in [(64, 0, 0x5000, 5), (96, 0x5f00, 0x200, 6)] {
            for (field, value) in [(0, 1), (4, offset), (16, size), (24, flags)] {
                put(entry + field, value);
            }
        }
        let writable_pages = |head| Elf::parse(head).map(|elf| elf.writable_pages());
        assert_eq!(writable_pages(&head), Some((5..7).into()));
        assert_eq!(writable_pages(&head[..100]), Some(PageSet::default()));
        assert_eq!(writable_pages(b"#!/bin/sh\n"), None);

        let is_static = |head| Elf::parse(head).unwrap().is_static();
        assert_eq!(is_static(&head), Some(true));
        for length in 6..128 {
            assert_eq!(is_static(&head[..length]), None);
        }
    }
}
