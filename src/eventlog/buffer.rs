//! Parses the pages of the kernel's trace buffer, and the descriptions that come with them.

const MISSED_EVENTS: u64 = 1 << 31;
const MISSED_COUNT_STORED: u64 = 1 << 30;
const DELTA_BITS: u32 = 27;
const PADDING: u64 = 29;
const TIME_EXTEND: u64 = 30;
const TIME_STAMP: u64 = 31;

/// Where a value lies in a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Field {
    offset: usize,
    size: usize,
}

pub struct Layout {
    commit: Field,
    data_offset: usize,
    pub page_bytes: usize,
}

#[derive(Debug, PartialEq)]
pub enum Entry<'a> {
    Event { time_ns: u64, data: &'a [u8] },
    Lost { time_ns: u64, events: u64 },
}

impl Field {
    /// From a `format` file, whose lines read `field:TYPE NAME; offset:N; size:N; …`.
    pub fn find(format: &str, name: &str) -> Option<Self> {
        format.lines().find_map(|line| {
            let mut parts = line.split(';').map(str::trim);
            let declared = parts.next()?.strip_prefix("field:")?.rsplit(' ').next()?;
            let mut number = |key| parts.next()?.strip_prefix(key)?.parse().ok();
            let field = Self { offset: number("offset:")?, size: number("size:")? };
            (declared.split('[').next() == Some(name)).then_some(field)
        })
    }

    pub fn bytes(self, data: &[u8]) -> Option<&[u8]> {
        data.get(self.offset..)?.get(..self.size)
    }

    pub fn number(self, data: &[u8]) -> Option<u64> {
        let bytes = self.bytes(data)?;
        match self.size {
            1 => Some(bytes[0].into()),
            2 => Some(u16::from_ne_bytes(bytes.try_into().ok()?).into()),
            4 => Some(u32::from_ne_bytes(bytes.try_into().ok()?).into()),
            _ => Some(u64::from_ne_bytes(bytes.try_into().ok()?)),
        }
    }
}

impl Layout {
    pub fn parse(header_page: &str) -> Option<Self> {
        let (commit, data) =
            (Field::find(header_page, "commit")?, Field::find(header_page, "data")?);
        Some(Self {
            commit,
            data_offset: data.offset,
            page_bytes: data.offset.checked_add(data.size)?,
        })
    }
}

/// Gives `take` what one page holds. It stops where the page stops making sense.
pub fn entries<'a>(
    page: &'a [u8],
    layout: &Layout,
    take: &mut impl FnMut(Entry<'a>),
) -> Option<()> {
    let mut time_ns = Field { offset: 0, size: 8 }.number(page)?;
    let commit = layout.commit.number(page)?;
    let (mut rest, after) = page
        .get(layout.data_offset..)?
        .split_at_checked((commit % MISSED_COUNT_STORED) as usize)?;
    if commit & MISSED_EVENTS != 0 {
        let count = Field { offset: 0, ..layout.commit }.number(after);
        // A full page has no room for the count.
        take(Entry::Lost {
            time_ns,
            events: count.filter(|_| commit & MISSED_COUNT_STORED != 0).unwrap_or(1),
        });
    }
    while !rest.is_empty() {
        let word = |index: usize| Field { offset: 4 * index, size: 4 }.number(rest);
        let (kind, delta) = match word(0)? {
            header if cfg!(target_endian = "little") => (header & 31, header >> 5),
            header => (header >> DELTA_BITS, header % (1 << DELTA_BITS)),
        };
        let (data_at, length) = match kind {
            PADDING if delta == 0 => break,
            PADDING => (None, 4 + word(1)?),
            TIME_EXTEND | TIME_STAMP => {
                let time = word(1)? << DELTA_BITS | delta;
                time_ns = if kind == TIME_STAMP { time } else { time_ns.wrapping_add(time) };
                (None, 8)
            }
            0 => (Some(8), 4 + word(1)?),
            words => (Some(4), 4 + 4 * words),
        };
        let event;
        (event, rest) = rest.split_at_checked(usize::try_from(length).ok()?)?;
        if let Some(at) = data_at {
            time_ns = time_ns.wrapping_add(delta);
            take(Entry::Event { time_ns, data: event.get(at..)? });
        }
    }
    Some(())
}
