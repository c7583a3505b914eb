//! Parses the pages of the kernel's trace ring buffer, and the `format` files that describe them.
//!
//! The kernel documents the encoding in `include/linux/ring_buffer.h`.

/// A flag in a page's `commit` field: events were lost before this page.
const MISSED_EVENTS: u64 = 1 << 31;
/// Another flag: the number of lost events follows the page's data.
const MISSED_COUNT_STORED: u64 = 1 << 30;
/// The bits below the flags are the length of the page's data.
const DATA_LENGTH_MASK: u64 = MISSED_COUNT_STORED - 1;

// Each event begins with a 32-bit word that holds its type and the time since the last event.
const TYPE_BITS: u32 = 5;
const DELTA_BITS: u32 = 27;
/// An event whose length is in its second word. Types 1 to 28 are the data's length in words.
const TYPE_LONG_DATA: u64 = 0;
const TYPE_PADDING: u64 = 29;
const TYPE_TIME_EXTEND: u64 = 30;
const TYPE_TIME_STAMP: u64 = 31;

const PAGE_TIMESTAMP: TraceField = TraceField { offset: 0, size: 8 };

/// Where a value lies in an event, or in the header of a page.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TraceField {
    offset: usize,
    size: usize,
}

/// The layout of a page of the buffer.
pub struct BufferLayout {
    commit: TraceField,
    data_offset: usize,
    pub page_bytes: usize,
}

#[derive(Debug, PartialEq)]
pub enum BufferEntry<'a> {
    Event { time_ns: u64, data: &'a [u8] },
    Lost { time_ns: u64, events: u64 },
}

impl TraceField {
    /// Looks a field up in the text of a `format` file.
    pub fn find(format: &str, name: &str) -> Option<Self> {
        let mut fields = format.lines().filter_map(Self::parse_line);
        fields.find(|(found, _)| *found == name).map(|(_, field)| field)
    }

    /// Parses `field:TYPE NAME; offset:N; size:N; …`. The name of an array ends in `[N]`.
    fn parse_line(line: &str) -> Option<(&str, Self)> {
        let mut parts = line.split(';').map(str::trim);
        let declaration = parts.next()?.strip_prefix("field:")?;
        let name = declaration.rsplit(' ').next()?.split('[').next()?;
        let offset = parts.next()?.strip_prefix("offset:")?.parse().ok()?;
        let size = parts.next()?.strip_prefix("size:")?.parse().ok()?;
        Some((name, Self { offset, size }))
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

impl BufferLayout {
    /// From the text of `events/header_page`.
    pub fn parse(header_page: &str) -> Option<Self> {
        let commit = TraceField::find(header_page, "commit")?;
        let data = TraceField::find(header_page, "data")?;
        let page_bytes = data.offset.checked_add(data.size)?;
        Some(Self { commit, data_offset: data.offset, page_bytes })
    }
}

/// Calls `visit` for each entry of one page. At a malformed one it stops and returns None.
pub fn entries<'a>(
    page: &'a [u8],
    layout: &BufferLayout,
    visit: &mut impl FnMut(BufferEntry<'a>),
) -> Option<()> {
    let time_ns = PAGE_TIMESTAMP.number(page)?;
    let commit = layout.commit.number(page)?;
    let length = usize::try_from(commit & DATA_LENGTH_MASK).ok()?;
    let (data, after_data) = page.get(layout.data_offset..)?.split_at_checked(length)?;
    if commit & MISSED_EVENTS != 0 {
        // A full page has no room for the count, and then only one event is known to be lost.
        let events = match (TraceField { offset: 0, ..layout.commit }).number(after_data) {
            Some(count) if commit & MISSED_COUNT_STORED != 0 => count,
            _ => 1,
        };
        visit(BufferEntry::Lost { time_ns, events });
    }
    visit_events(data, time_ns, visit)
}

fn visit_events<'a>(
    mut rest: &'a [u8],
    mut time_ns: u64,
    visit: &mut impl FnMut(BufferEntry<'a>),
) -> Option<()> {
    while !rest.is_empty() {
        let word = |index: usize| TraceField { offset: 4 * index, size: 4 }.number(rest);
        let (event_type, delta) = split_event_header(word(0)?);
        let (length, data_offset) = match event_type {
            // The rest of the page is unused.
            TYPE_PADDING if delta == 0 => break,
            TYPE_PADDING => (4 + word(1)?, None),
            TYPE_TIME_EXTEND => {
                time_ns = time_ns.wrapping_add(word(1)? << DELTA_BITS | delta);
                (8, None)
            }
            TYPE_TIME_STAMP => {
                time_ns = word(1)? << DELTA_BITS | delta;
                (8, None)
            }
            TYPE_LONG_DATA => (4 + word(1)?, Some(8)),
            words => (4 + 4 * words, Some(4)),
        };
        let (event, after_event) = rest.split_at_checked(usize::try_from(length).ok()?)?;
        if let Some(offset) = data_offset {
            time_ns = time_ns.wrapping_add(delta);
            visit(BufferEntry::Event { time_ns, data: event.get(offset..)? });
        }
        rest = after_event;
    }
    Some(())
}

/// Returns the type and the time delta. They are C bit fields, so their order is the machine's.
fn split_event_header(header: u64) -> (u64, u64) {
    if cfg!(target_endian = "little") {
        (header % (1 << TYPE_BITS), header >> TYPE_BITS)
    } else {
        (header >> DELTA_BITS, header % (1 << DELTA_BITS))
    }
}
