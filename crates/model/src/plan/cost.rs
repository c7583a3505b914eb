//! The cost model says how long a read takes on a given disk.
//!
//! Three numbers describe a disk: its bandwidth, the cost of one more request in a full queue, and
//! the latency of a lone request. Its class says whether distance matters too. Replay derives its
//! choices from these, such as which gaps to read across, how to order reads and how long to hold
//! the boot, so nothing is tuned to a particular device.

use crate::units::{Bytes, PAGE_SIZE, Pages};
use serde::{Deserialize, Serialize};

/// Reading across a longer gap wastes more memory and CPU than the request that it saves.
const MAX_GAP: Pages = Pages(32);
/// The block layer merges neighbours into requests of up to this size.
pub const MAX_MERGED: Pages = Pages(128);
/// The size of the kernel's readahead for a program that misses a page.
pub const TYPICAL_READ: Pages = Pages(32);
/// All disks that serve a `TYPICAL_READ` within this time count as equally fast.
const QUICK_READ_S: f64 = 1e-3;
/// One disk's timings differ by less than this factor from one measurement to the next.
const MAX_SPREAD: f64 = 2.0;
/// The distance over which a seek takes the measured `latency_s`.
pub(crate) const TYPICAL_SEEK: Bytes = Bytes::mib(1024);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Class {
    /// A spinning disk, on which the distance between reads costs time.
    Hdd,
    /// An SSD or a memory card, on which each byte and each request costs time.
    Flash,
    /// A network volume, which answers slowly but serves many requests at once.
    Network,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub class: Class,
    pub bytes_per_s: f64,
    /// The time that one more scattered request adds when the queue is full.
    pub request_s: f64,
    /// How long a lone, small, scattered read takes.
    pub latency_s: f64,
}

/// A disk that has been measured. Its identity stays the same when its device name changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KnownDisk {
    pub identity: String,
    pub model: Model,
}

/// How one disk is replayed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Strategy {
    pub model: Model,
    pub basis: Basis,
    pub wait: Wait,
}

/// Where a disk's model came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Basis {
    Measured,
    /// Guessed from what the kernel says about the disk, which is often wrong.
    Assumed,
    Setting,
}

/// Whether a phase of the boot is held until its first reads have arrived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wait {
    #[default]
    Auto,
    Always,
    Never,
}

/// The seconds that one test read of each kind took.
pub struct Timings {
    /// A lone read after a pause, so that a cloud volume's quota does not delay it.
    pub rested: f64,
    pub scattered: f64,
    pub consecutive: f64,
    pub scattered_in_parallel: f64,
    /// Parallel reads that are close together, but too far apart to merge.
    pub nearby_in_parallel: f64,
    pub per_byte: f64,
}

impl Strategy {
    /// With the model that replay's first reads gave, unless the user has named one.
    pub fn with_gauged(self, gauged: Option<&Option<Model>>) -> Self {
        match gauged {
            Some(&Some(model)) if self.basis != Basis::Setting => {
                Self { model, basis: Basis::Measured, ..self }
            }
            _ => self,
        }
    }
}

impl Class {
    pub fn name(self) -> &'static str {
        match self {
            Self::Hdd => "hdd",
            Self::Flash => "flash",
            Self::Network => "network",
        }
    }
}

impl Model {
    /// An ordinary SD card.
    pub const CARD: Self =
        Self { class: Class::Flash, bytes_per_s: 23e6, request_s: 0.5e-3, latency_s: 0.7e-3 };

    /// The model to assume for a disk that has not been measured.
    pub fn typical(class: Class) -> Self {
        let (bytes_per_s, request_s, latency_s) = match class {
            Class::Hdd => (100e6, 3e-3, 8e-3),
            Class::Flash => (200e6, 40e-6, 200e-6),
            Class::Network => (125e6, 330e-6, 2e-3),
        };
        Self { class, bytes_per_s, request_s, latency_s }
    }

    pub fn from_timings(timings: &Timings) -> Self {
        let Timings { rested, scattered, consecutive, per_byte, .. } = *timings;
        let Timings { scattered_in_parallel, nearby_in_parallel, .. } = *timings;
        // Only a quota makes a read in a full queue cost more than a lone one.
        let has_quota = scattered_in_parallel > 3.0 * rested;
        // The second test compares parallel reads, and so it works even while other readers move
        // the head.
        let distance_counts =
            consecutive < scattered / 4.0 || nearby_in_parallel < scattered_in_parallel / 3.0;
        // A volume that fetches whole blocks favours nearby reads too, but gains far more from a
        // full queue than a disk with one head can.
        let has_one_head = scattered_in_parallel > scattered / 12.0;
        let class = if has_quota {
            Class::Network
        } else if scattered > 2e-3 && distance_counts && has_one_head {
            Class::Hdd
        } else if scattered > 0.7e-3 && scattered_in_parallel < scattered / 2.0 {
            Class::Network
        } else {
            Class::Flash
        };
        let transfer = if has_quota { 0.0 } else { per_byte * PAGE_SIZE.as_f64() };
        let request_s = (scattered_in_parallel - transfer).clamp(1e-6, 10.0);
        Self {
            class,
            bytes_per_s: per_byte.recip().clamp(1e4, 1e11),
            request_s,
            // A boot uses a quota up at once, and from then on even a lone read waits its turn.
            latency_s: scattered.clamp(request_s, 10.0),
        }
    }

    /// Whether a boot without prefetch would take about as long from either disk.
    pub fn resembles(&self, other: &Self) -> bool {
        let read_s = other.demand_s(TYPICAL_READ);
        !self.is_slower_than(read_s) && !self.is_faster_than(read_s)
    }

    /// Returns true if this disk needs clearly more than `read_s` for a `TYPICAL_READ`.
    pub fn is_slower_than(&self, read_s: f64) -> bool {
        self.demand_s(TYPICAL_READ) > MAX_SPREAD * read_s.max(QUICK_READ_S)
    }

    pub fn is_faster_than(&self, read_s: f64) -> bool {
        read_s > MAX_SPREAD * self.demand_s(TYPICAL_READ).max(QUICK_READ_S)
    }

    /// Returns true if the disk has a quota, so that a short burst of reads can be far quicker than
    /// this model predicts.
    pub fn allows_bursts(&self) -> bool {
        self.latency_s <= self.request_s
    }

    pub fn seeks(&self) -> bool {
        self.class == Class::Hdd
    }

    pub fn transfer_s(&self, pages: Pages) -> f64 {
        pages.bytes().as_f64() / self.bytes_per_s
    }

    /// How long a program waits for a read that was not prefetched.
    pub fn demand_s(&self, pages: Pages) -> f64 {
        self.latency_s + self.transfer_s(pages - Pages::ONE)
    }

    /// The time that these requests take if each one waits for the one before it.
    pub fn one_by_one_s(&self, requests: u64, bytes: Bytes) -> f64 {
        self.transfer_s(bytes.pages_floor()) + requests as f64 * self.latency_s
    }

    /// The longest gap that is cheaper to read than to skip.
    pub fn max_gap(&self) -> Pages {
        // A request this cheap is never what a boot waits for.
        if self.request_s < 100e-6 {
            return Pages::ZERO;
        }
        Pages::from_f64((self.request_s / self.transfer_s(Pages::ONE)).round()).min(MAX_GAP)
    }

    /// The time for which a read occupies the disk. `gap` is its distance from the end of the
    /// previous read, if that is known.
    pub fn read_s(&self, gap: Option<Bytes>, pages: Pages) -> f64 {
        let transfer = self.transfer_s(pages);
        match (self.class, gap) {
            // Neighbours merge into one request.
            (_, Some(Bytes::ZERO)) => transfer,
            (Class::Hdd, Some(gap)) => {
                // The head either waits for the gap to pass under it or seeks across it, whichever
                // is quicker.
                let distance = (gap.as_f64() / TYPICAL_SEEK.as_f64()).min(4.0).sqrt();
                let jump = self.request_s + (self.latency_s - self.request_s).max(0.0) * distance;
                transfer + jump.min(gap.as_f64() / self.bytes_per_s)
            }
            // Volumes are limited in bytes and in requests, and only the tighter limit counts.
            (Class::Network, _) => transfer.max(self.request_s),
            _ => transfer + self.request_s,
        }
    }

    pub fn check(&self) -> Result<(), &'static str> {
        let is_valid = (1e4..=1e11).contains(&self.bytes_per_s)
            && [self.request_s, self.latency_s].iter().all(|time| (1e-6..=10.0).contains(time));
        if is_valid { Ok(()) } else { Err("a disk's timings are impossible") }
    }
}

#[cfg(test)]
mod tests;
