//! The little of an ELF header that we need. Its bytes may be anyone's.

use crate::plan::pages::{PAGE_BYTES, PageSet, pages_in};

const PT_LOAD: u64 = 1;
const PT_INTERP: u64 = 3;
const PF_W: u64 = 2;

pub struct Elf<'a> {
    bytes: &'a [u8],
    is_wide: bool,
    is_big_endian: bool,
}

struct Segment {
    kind: u64,
    flags: u64,
    offset: u64,
    size: u64,
}

impl<'a> Elf<'a> {
    /// `bytes` are the file, or its beginning.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let [0x7f, b'E', b'L', b'F', class @ (1 | 2), order @ (1 | 2), ..] = *bytes else {
            return None;
        };
        Some(Self { bytes, is_wide: class == 2, is_big_endian: order == 2 })
    }

    /// The processor that it is built for.
    pub fn machine(&self) -> Option<u64> {
        self.number(18, 2)
    }

    /// Whether it runs without a dynamic loader. None if the header is cut short.
    pub fn is_static(&self) -> Option<bool> {
        self.segments()?
            .try_fold(true, |so_far, segment| Some(so_far && segment?.kind != PT_INTERP))
    }

    /// The pages that the loader writes to. It copies them, so the use probe never sees them.
    pub fn writable_pages(&self) -> PageSet {
        let segments = self.segments().into_iter().flatten().map_while(|segment| segment);
        segments
            .filter(|at| at.kind == PT_LOAD && at.flags & PF_W != 0 && at.size > 0)
            .map(|at| at.offset / PAGE_BYTES..pages_in(at.offset.saturating_add(at.size)))
            .collect()
    }

    /// None stands for one that lies beyond the bytes.
    fn segments(&self) -> Option<impl Iterator<Item = Option<Segment>>> {
        let (word, table_at, sizes_at, [flags_at, offset_at, size_at]) =
            if self.is_wide { (8, 0x20, 0x36, [4, 8, 32]) } else { (4, 0x1c, 0x2a, [24, 4, 16]) };
        let table = self.number(table_at, word)?;
        let (stride, count) = (self.number(sizes_at, 2)?, self.number(sizes_at + 2, 2)?);
        Some((0..count.min(PAGE_BYTES)).map(move |index| {
            let field = |at, width| self.number(table.checked_add(index * stride + at)?, width);
            Some(Segment {
                kind: field(0, 4)?,
                flags: field(flags_at, 4)?,
                offset: field(offset_at, word)?,
                size: field(size_at, word)?,
            })
        }))
    }

    fn number(&self, offset: u64, width: usize) -> Option<u64> {
        let field = self.bytes.get(usize::try_from(offset).ok()?..)?.get(..width)?.iter();
        let append = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
        Some(if self.is_big_endian { field.fold(0, append) } else { field.rfold(0, append) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_32_bit_big_endian_program_gives_its_writable_segment_only() {
        let mut head = vec![0; 256];
        head[..6].copy_from_slice(b"\x7fELF\x01\x02");
        let mut put =
            |at: usize, value: u32| head[at..at + 4].copy_from_slice(&value.to_be_bytes());
        put(0x1c, 64);
        put(0x2a, 32 << 16 | 2);
        for (entry, offset, size, flags) in [(64, 0, 0x5000, 5), (96, 0x5f00, 0x200, 6)] {
            for (at, value) in [(0, 1), (4, offset), (16, size), (24, flags)] {
                put(entry + at, value);
            }
        }
        let writable_pages = |head| Elf::parse(head).map(|elf| elf.writable_pages());
        assert_eq!(writable_pages(&head), Some((5..7).into()));
        assert_eq!(writable_pages(&head[..100]), Some(PageSet::default()));
        assert_eq!(writable_pages(b"#!/bin/sh\n"), None);
    }
}
