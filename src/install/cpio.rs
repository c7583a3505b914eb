//! The "newc" cpio format, in which the kernel takes an initramfs.
//!
//! An entry is a header of hexadecimal fields, a name and the data. The name and the data are each
//! padded to four bytes. Several archives may follow each other, with zeros between them.

use anyhow::{Context, Result};
use rustix::fs::FileType;

const MAGICS: [&[u8]; 2] = [b"070701", b"070702"];
const HEADER_LEN: usize = 110;
const MODE_FIELD: usize = 1;
const FILE_SIZE_FIELD: usize = 6;
const NAME_SIZE_FIELD: usize = 11;

pub(crate) struct CpioEntry<'a> {
    /// Without a leading `./` or `/`.
    pub name: &'a [u8],
    pub mode: u32,
    pub data: &'a [u8],
    /// The entry as it is in the archive, with any zeros that follow it.
    pub raw: &'a [u8],
}

impl CpioEntry<'_> {
    pub(crate) fn is_trailer(&self) -> bool {
        self.name == b"TRAILER!!!"
    }

    pub(crate) fn is_dir(&self) -> bool {
        FileType::from_raw_mode(self.mode) == FileType::Directory
    }
}

/// The entries of all the archives at the start of `bytes`, and whatever follows them.
pub(crate) fn parse(mut bytes: &[u8]) -> Result<(Vec<CpioEntry<'_>>, &[u8])> {
    let mut entries = Vec::new();
    while MAGICS.iter().any(|magic| bytes.starts_with(magic)) {
        let entry = first_entry(bytes).context("its cpio archive is damaged")?;
        bytes = &bytes[entry.raw.len()..];
        entries.push(entry);
    }
    Ok((entries, bytes))
}

fn first_entry(bytes: &[u8]) -> Option<CpioEntry<'_>> {
    let field = |index: usize| {
        let digits = bytes.get(MAGICS[0].len() + 8 * index..)?.get(..8)?;
        u32::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    let padded_name = bytes.get(HEADER_LEN..)?.get(..field(NAME_SIZE_FIELD)? as usize)?;
    let start = (HEADER_LEN + padded_name.len()).next_multiple_of(4);
    let data = bytes.get(start..)?.get(..field(FILE_SIZE_FIELD)? as usize)?;
    let end = (start + data.len()).next_multiple_of(4);
    let zeros = bytes.get(end..)?.iter().take_while(|&&byte| byte == 0).count();
    let name = padded_name.split(|&byte| byte == 0).next()?;
    let name = name.strip_prefix(b"./").or(name.strip_prefix(b"/")).unwrap_or(name);
    Some(CpioEntry { name, mode: field(MODE_FIELD)?, data, raw: &bytes[..end + zeros] })
}

/// Adds an entry that belongs to root. It has no date, so that an image's build is reproducible.
pub(crate) fn append(archive: &mut Vec<u8>, name: &[u8], mode: u32, data: &[u8]) {
    const LINK_COUNT_FIELD: usize = 4;
    let mut fields = [0; 13];
    fields[MODE_FIELD] = mode as usize;
    fields[LINK_COUNT_FIELD] = 1;
    fields[FILE_SIZE_FIELD] = data.len();
    fields[NAME_SIZE_FIELD] = name.len() + 1;
    archive.extend(MAGICS[0]);
    archive.extend(fields.map(|field| format!("{field:08X}")).concat().bytes());
    for part in [&[name, b"\0"].concat(), data] {
        archive.extend(part);
        archive.resize(archive.len().next_multiple_of(4), 0);
    }
}
