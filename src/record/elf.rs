//! Finds the parts of a program that the loader writes to.
//!
//! Those pages are copied instead of mapped, so the use probe never sees them.

use crate::plan::pages::{PAGE_BYTES, PageSet, pages_in};

const PT_LOAD: u64 = 1;
const PF_W: u64 = 2;

/// The pages of the writable segments, or None if `head`, a file's first page, is no program's.
pub fn writable_pages(head: &[u8]) -> Option<PageSet> {
    let [0x7f, b'E', b'L', b'F', class @ (1 | 2), order @ (1 | 2), ..] = *head else { return None };
    let number = |at: u64, width: usize| {
        let bytes = head.get(usize::try_from(at).ok()?..)?.get(..width)?;
        let append = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        Some(if order == 1 {
            bytes.iter().rev().fold(0, append)
        } else {
            bytes.iter().fold(0, append)
        })
    };
    let (word, table_at, sizes_at, [flags_at, offset_at, size_at]) =
        if class == 1 { (4, 0x1c, 0x2a, [24, 4, 16]) } else { (8, 0x20, 0x36, [4, 8, 32]) };
    let (table, stride, count) =
        (number(table_at, word)?, number(sizes_at, 2)?, number(sizes_at + 2, 2)?);
    let segments = (0..count.min(PAGE_BYTES)).filter_map(|index| {
        let entry = table.min(PAGE_BYTES) + index * stride;
        let writable = number(entry, 4)? == PT_LOAD && number(entry + flags_at, 4)? & PF_W != 0;
        let (offset, size) = (number(entry + offset_at, word)?, number(entry + size_at, word)?);
        (writable && size > 0).then(|| offset / PAGE_BYTES..pages_in(offset.saturating_add(size)))
    });
    Some(segments.collect())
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
        assert_eq!(writable_pages(&head), Some((5..7).into()));
        assert_eq!(writable_pages(&head[..100]), Some(PageSet::default()));
        assert_eq!(writable_pages(b"#!/bin/sh\n"), None);
    }
}
