//! The kinds of disk, and their parameters.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskModel {
    /// 7200 rpm, with a queue of 32 served nearest first.
    Hdd,
    /// An A1 card on a high-speed bus, with no queue.
    Sd,
    /// A network volume limited to 3,000 requests a second.
    Cloud,
    /// A cloud volume still backed by its snapshot: 30 ms a request, 64 at once.
    Lazy,
    /// A `Cloud` volume that fetches 512 KiB chunks from its snapshot as `Lazy` does, and keeps them.
    Chunked,
    /// A SATA SSD.
    Ssd,
    /// A laptop's: 5400 rpm and 70 MB/s.
    Hdd2,
    /// A cheap eMMC, with no queue: faster for long reads, and slower for short ones.
    Sd2,
    /// A small network volume, limited to 500 requests a second.
    Cloud2,
    /// A lazy volume with quicker answers, and less of them at once.
    Lazy2,
    /// An SSD behind USB.
    Ssd2,
    /// Unthrottled.
    None,
}

/// Times are in seconds.
#[derive(Clone, Copy)]
pub(crate) struct Parameters {
    pub bytes_per_second: f64,
    /// Occupies the device, on top of the transfer.
    pub overhead: f64,
    /// A request occupies the device for at least this long, which caps the requests a second.
    pub min_cost: f64,
    /// Overlaps between requests.
    pub latency: f64,
    /// How many latencies can overlap.
    pub max_in_flight: Option<usize>,
    /// One turn of the platter, if it has one.
    pub revolution: Option<f64>,
}

impl DiskModel {
    pub const ALL: [Self; 12] = [
        Self::Hdd,
        Self::Sd,
        Self::Cloud,
        Self::Lazy,
        Self::Chunked,
        Self::Ssd,
        Self::Hdd2,
        Self::Sd2,
        Self::Cloud2,
        Self::Lazy2,
        Self::Ssd2,
        Self::None,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Hdd => "hdd",
            Self::Sd => "sd",
            Self::Cloud => "cloud",
            Self::Lazy => "lazy",
            Self::Chunked => "chunked",
            Self::Ssd => "ssd",
            Self::Hdd2 => "hdd2",
            Self::Sd2 => "sd2",
            Self::Cloud2 => "cloud2",
            Self::Lazy2 => "lazy2",
            Self::Ssd2 => "ssd2",
            Self::None => "none",
        }
    }

    pub fn is_rotational(self) -> bool {
        self.parameters().revolution.is_some()
    }

    pub fn bytes_per_second(self) -> f64 {
        self.parameters().bytes_per_second
    }

    pub(crate) fn parameters(self) -> Parameters {
        let plain = |bytes_per_second| Parameters {
            bytes_per_second,
            overhead: 0.0,
            min_cost: 0.0,
            latency: 0.0,
            max_in_flight: None,
            revolution: None,
        };
        match self {
            Self::Hdd => {
                Parameters { overhead: 30e-6, revolution: Some(60.0 / 7200.0), ..plain(120e6) }
            }
            Self::Sd => Parameters { overhead: 0.5e-3, ..plain(23e6) },
            Self::Cloud | Self::Chunked => {
                Parameters { min_cost: 1.0 / 3000.0, latency: 1e-3, ..plain(125e6) }
            }
            Self::Lazy => Parameters { latency: 30e-3, max_in_flight: Some(64), ..plain(125e6) },
            Self::Ssd => Parameters { overhead: 10e-6, latency: 100e-6, ..plain(520e6) },
            Self::Hdd2 => {
                Parameters { overhead: 30e-6, revolution: Some(60.0 / 5400.0), ..plain(70e6) }
            }
            Self::Sd2 => Parameters { overhead: 0.9e-3, ..plain(42e6) },
            Self::Cloud2 => Parameters { min_cost: 1.0 / 500.0, latency: 2.5e-3, ..plain(100e6) },
            Self::Lazy2 => Parameters { latency: 8e-3, max_in_flight: Some(16), ..plain(80e6) },
            Self::Ssd2 => Parameters { overhead: 60e-6, latency: 250e-6, ..plain(280e6) },
            Self::None => plain(1e12),
        }
    }
}

impl fmt::Display for DiskModel {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for DiskModel {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|model| model.name() == name);
        found.ok_or_else(|| format!("the models are {}", Self::ALL.map(Self::name).join(", ")))
    }
}
