//! The little of an ELF header that tells whether a binary can run in an initramfs.

const PT_INTERP: u64 = 3;

pub struct Elf<'a> {
    bytes: &'a [u8],
}

impl<'a> Elf<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        (bytes.len() >= 64 && bytes.starts_with(b"\x7fELF")).then_some(Self { bytes })
    }

    fn number(&self, offset: u64, size: usize) -> Option<u64> {
        let field = self.bytes.get(usize::try_from(offset).ok()?..)?.get(..size)?;
        let push = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
        let big_endian = self.bytes[5] == 2;
        Some(if big_endian { field.iter().fold(0, push) } else { field.iter().rfold(0, push) })
    }

    /// The processor that it is built for.
    pub fn machine(&self) -> Option<u64> {
        self.number(18, 2)
    }

    /// Whether it runs without a dynamic loader. `None` if the header is cut short.
    pub fn is_static(&self) -> Option<bool> {
        let wide = self.bytes[4] == 2;
        let (table, sizes) =
            if wide { (self.number(32, 8)?, 54) } else { (self.number(28, 4)?, 42) };
        let (entry_size, entries) = (self.number(sizes, 2)?, self.number(sizes + 2, 2)?);
        for index in 0..entries {
            if self.number(table.checked_add(index * entry_size)?, 4)? == PT_INTERP {
                return Some(false);
            }
        }
        Some(true)
    }
}
