//! Pages, bytes, disk addresses and milliseconds, as types that the compiler tells apart.
//!
//! Their arithmetic saturates. The values come from stored files and from the kernel's counters,
//! and neither a forged one nor a counter that went backwards may end a boot in a panic.

use serde::{Deserialize, Serialize};
use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Range, Sub, SubAssign};
use std::time::Duration;

/// The page size of every plan, whatever the machine's own, so that plans are portable.
pub const PAGE_SIZE: Bytes = Bytes(4096);
/// No page lies beyond this, so sums of byte counts stay far from overflow.
pub const MAX_PAGES: Pages = Pages(1 << 36);
/// A fault maps every cached page in a window of this size. The kernel calls that fault-around.
pub const FAULT_WINDOW: Pages = Pages(16);

macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident($number:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $number);

        impl $name {
            pub const ZERO: Self = Self(0);
            pub const MAX: Self = Self(<$number>::MAX);

            pub fn as_f64(self) -> f64 {
                self.0 as f64
            }

            /// Rounds down.
            pub fn from_f64(value: f64) -> Self {
                Self(whole(value).try_into().unwrap_or(<$number>::MAX))
            }

            pub fn abs_diff(self, other: Self) -> Self {
                Self(self.0.abs_diff(other.0))
            }

            pub fn mul_f64(self, factor: f64) -> Self {
                Self::from_f64(self.as_f64() * factor)
            }
        }

        impl Add for $name {
            type Output = Self;
            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        impl Sub for $name {
            type Output = Self;
            fn sub(self, other: Self) -> Self {
                Self(self.0.saturating_sub(other.0))
            }
        }

        impl Mul<$number> for $name {
            type Output = Self;
            fn mul(self, factor: $number) -> Self {
                Self(self.0.saturating_mul(factor))
            }
        }

        impl Div<$number> for $name {
            type Output = Self;
            fn div(self, divisor: $number) -> Self {
                Self(self.0 / divisor)
            }
        }

        impl AddAssign for $name {
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }

        impl SubAssign for $name {
            fn sub_assign(&mut self, other: Self) {
                *self = *self - other;
            }
        }

        impl Sum for $name {
            fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
                parts.fold(Self::ZERO, Add::add)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

quantity! {
    /// A length, or an offset into a file or a device, in pages of `PAGE_SIZE`.
    Pages(u64)
}

quantity! {
    /// A length, or an offset into a file.
    Bytes(u64)
}

quantity! {
    /// A duration, or a time since the start of a boot or of a phase.
    Millis(u32)
}

/// A position on a block device, in bytes from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct DiskAddr(pub u64);

/// Consecutive pages of one file or device. `end` is not included.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageRange {
    pub start: Pages,
    pub end: Pages,
}

impl Pages {
    pub const ONE: Self = Self(1);

    pub const fn bytes(self) -> Bytes {
        Bytes(self.0.saturating_mul(PAGE_SIZE.0))
    }
}

impl Bytes {
    pub const fn kib(count: u64) -> Self {
        Self(count.saturating_mul(1 << 10))
    }

    pub const fn mib(count: u64) -> Self {
        Self(count.saturating_mul(1 << 20))
    }

    /// Rounds up.
    pub const fn as_mib(self) -> u64 {
        self.0.div_ceil(1 << 20)
    }

    /// The pages that a file of this size occupies, up to `MAX_PAGES`.
    pub fn pages_ceil(self) -> Pages {
        Pages(self.0.div_ceil(PAGE_SIZE.0)).min(MAX_PAGES)
    }

    /// The pages that fit into this size, which is also the page that this offset lies in.
    pub const fn pages_floor(self) -> Pages {
        Pages(self.0 / PAGE_SIZE.0)
    }
}

impl Millis {
    pub fn as_secs_f64(self) -> f64 {
        self.as_f64() / 1e3
    }
}

impl From<Duration> for Millis {
    fn from(duration: Duration) -> Self {
        Self(duration.as_millis().try_into().unwrap_or(u32::MAX))
    }
}

impl From<Millis> for Duration {
    fn from(millis: Millis) -> Self {
        Self::from_millis(millis.0.into())
    }
}

impl DiskAddr {
    /// Its distance from the start of the device.
    pub const fn offset(self) -> Bytes {
        Bytes(self.0)
    }

    /// The device's pages that `length` bytes from here touch. None if they pass `MAX_PAGES`.
    pub fn pages(self, length: Bytes) -> Option<PageRange> {
        let end = self.offset() + length;
        if end > MAX_PAGES.bytes() {
            return None;
        }
        Some(PageRange::new(self.offset().pages_floor(), end.pages_ceil()))
    }

    /// None if `earlier` lies further on.
    pub fn distance_from(self, earlier: Self) -> Option<Bytes> {
        self.0.checked_sub(earlier.0).map(Bytes)
    }
}

impl Add<Bytes> for DiskAddr {
    type Output = Self;
    fn add(self, length: Bytes) -> Self {
        Self(self.0.saturating_add(length.0))
    }
}

impl PageRange {
    pub const fn new(start: Pages, end: Pages) -> Self {
        Self { start, end }
    }

    pub fn with_len(start: Pages, len: Pages) -> Self {
        Self::new(start, start + len)
    }

    /// The range from page 0 up to `end`.
    pub const fn up_to(end: Pages) -> Self {
        Self::new(Pages::ZERO, end)
    }

    pub fn single(page: Pages) -> Self {
        Self::with_len(page, Pages::ONE)
    }

    pub fn len(self) -> Pages {
        self.end - self.start
    }

    pub fn bytes(self) -> Bytes {
        self.len().bytes()
    }

    pub fn is_empty(self) -> bool {
        self.end <= self.start
    }

    /// Returns true if a stored file may hold this range.
    pub fn is_valid(self) -> bool {
        !self.is_empty() && self.end <= MAX_PAGES
    }

    pub fn contains(self, page: Pages) -> bool {
        self.start <= page && page < self.end
    }

    /// The result is empty if the two ranges share no page.
    pub fn intersection(self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = Pages> + Clone {
        (self.start.0..self.end.0).map(Pages)
    }

    /// Consecutive ranges of at most `max` pages.
    pub fn chunks(self, max: Pages) -> impl Iterator<Item = Self> {
        let max = max.max(Pages::ONE);
        let starts = self.iter().step_by(to_usize(max.0));
        starts.map(move |start| Self::with_len(start, max).intersection(self))
    }
}

impl From<Range<u64>> for PageRange {
    fn from(numbers: Range<u64>) -> Self {
        Self::new(Pages(numbers.start), Pages(numbers.end))
    }
}

impl fmt::Debug for PageRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}..{}", self.start, self.end)
    }
}

/// Rounds down, and saturates at both ends.
#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "that is its job")]
pub fn whole(value: f64) -> u64 {
    value as u64
}

/// Saturates on a 32-bit machine, where no list can be that long anyway.
pub fn to_usize(count: u64) -> usize {
    count.try_into().unwrap_or(usize::MAX)
}
