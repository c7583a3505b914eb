//! The results, as they are stored in results.json.

mod chart;
mod markdown;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::fs;
use std::path::Path;

pub const NO_PREFETCH: &str = "no prefetch";
pub const WARM: &str = "warm";

/// One boot, from the prefetcher's start until the window showed.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Measured {
    pub seconds: f64,
    /// The part before the container could start.
    pub waited_seconds: f64,
    pub requests: u64,
    pub bytes: u64,
    pub busy_seconds: f64,
    /// Of the container and the prefetcher together.
    pub cpu_seconds: f64,
    pub recorder: Option<RecorderCost>,
    pub work_seconds: Option<f64>,
    /// Pages that the kernel reclaimed, anywhere on the host, while the boot or the work was timed.
    #[serde(default)]
    pub reclaimed_pages: u64,
}

/// bootprefetch's background process, replay included, until just before `finish`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RecorderCost {
    pub cpu_seconds: f64,
    pub peak_rss_bytes: u64,
}

/// The boots of one row, in the order in which they ran.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Series {
    pub name: String,
    /// The row that boots the same image with no prefetch.
    pub baseline: String,
    pub reused: bool,
    pub reused_pack: bool,
    pub boots: Vec<Measured>,
}

impl Series {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), baseline: NO_PREFETCH.into(), ..Self::default() }
    }

    fn label(&self) -> String {
        match (self.reused, self.reused_pack) {
            (true, _) => format!("{} (reused)", self.name),
            (false, true) => format!("{} (pack reused)", self.name),
            (false, false) => self.name.clone(),
        }
    }

    fn median(&self, figure: impl Fn(&Measured) -> Option<f64>) -> Option<f64> {
        median(&mut self.boots.iter().filter_map(figure).collect::<Vec<_>>())
    }

    fn seconds(&self) -> Option<f64> {
        self.median(|boot| Some(boot.seconds))
    }

    /// The fastest and the slowest boot.
    fn spread(&self) -> (f64, f64) {
        let seconds = || self.boots.iter().map(|boot| boot.seconds);
        (seconds().fold(f64::INFINITY, f64::min), seconds().fold(0.0, f64::max))
    }
}

/// One image on one disk.
#[derive(Default, Serialize, Deserialize)]
pub struct Table {
    pub disk: String,
    pub image: String,
    pub conditions: Vec<String>,
    pub needed_bytes: u64,
    pub bytes_per_second: f64,
    pub rows: Vec<Series>,
    /// Learning and recording boots.
    pub preparations: Vec<Series>,
}

impl Table {
    pub fn dir(&self) -> String {
        format!("{}-{}", self.disk, self.image)
    }

    /// The row, if it has any boots.
    pub fn find(&self, name: &str) -> Option<&Series> {
        self.measured().find(|series| series.name == name)
    }

    /// The row, added at the end if it is new.
    pub fn row(&mut self, name: &str) -> &mut Series {
        entry(&mut self.rows, name)
    }

    pub fn preparation(&mut self, name: &str) -> &mut Series {
        entry(&mut self.preparations, name)
    }

    fn measured(&self) -> impl Iterator<Item = &Series> {
        self.rows.iter().filter(|series| !series.boots.is_empty())
    }

    fn seconds(&self, name: &str) -> Option<f64> {
        self.find(name)?.seconds()
    }

    /// The best that a perfect layout allows.
    fn limit(&self) -> Option<f64> {
        Some(self.seconds(WARM)?.max(self.needed_bytes as f64 / self.bytes_per_second))
    }
}

fn entry<'a>(list: &'a mut Vec<Series>, name: &str) -> &'a mut Series {
    let index = list.iter().position(|series| series.name == name).unwrap_or(list.len());
    if index == list.len() {
        list.push(Series::named(name));
    }
    &mut list[index]
}

#[derive(Serialize, Deserialize)]
pub struct Results {
    pub host: String,
    /// The peer that the ratios refer to.
    pub peer: Option<String>,
    pub tables: Vec<Table>,
}

impl Results {
    pub fn new(peer: Option<String>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let kernel = rustix::system::uname().release().to_string_lossy().into_owned();
        Self { host: format!("{cores} cores, Linux {kernel}"), peer, tables: Vec::new() }
    }

    pub fn load(dir: &Path) -> Result<Self> {
        let file = dir.join("results.json");
        let read = || anyhow::Ok(serde_json::from_slice(&fs::read(&file)?)?);
        read().with_context(|| format!("cannot read {}", file.display()))
    }

    pub fn save(&self, dir: &Path) -> Result<()> {
        fs::write(dir.join("results.json"), serde_json::to_string_pretty(self)?)?;
        fs::write(dir.join("results.md"), self.markdown())?;
        Ok(fs::write(dir.join("chart.svg"), self.chart())?)
    }

    /// The table that was measured under the same conditions as `other`.
    pub fn comparable_table(&self, other: &Table) -> Option<&Table> {
        self.tables.iter().find(|t| t.dir() == other.dir() && t.conditions == other.conditions)
    }

    fn caption(&self) -> String {
        let real = self.tables.iter().any(|table| table.disk == "device");
        let disks = if real { "a real device" } else { "modelled disks" };
        format!("Seconds until ready, on {disks} ({})", self.host)
    }
}

/// Sorts `values` in place.
pub fn median(values: &mut [f64]) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    let upper = values.get(values.len() / 2)?;
    Some((values[(values.len() - 1) / 2] + upper) / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_has_medians_ratios_reuse_marks_and_the_limit() {
        let mut table = Table { needed_bytes: 300, bytes_per_second: 100.0, ..Table::default() };
        let rows: [(_, &[f64]); 4] = [
            (NO_PREFETCH, &[30.0, 10.0, 20.0]),
            ("peer", &[7.0, 9.0]),
            ("idle", &[]),
            (WARM, &[2.0]),
        ];
        for (name, times) in rows {
            let boots = times.iter().map(|&seconds| Measured { seconds, ..Measured::default() });
            table.row(name).boots.extend(boots);
        }
        table.row("peer").reused = true;
        let mut results = Results::new(Some("peer".into()));
        results.tables.push(table);
        let text = results.markdown();
        assert!(text.contains("| no prefetch | 20.00 | 10.00–30.00 | 1.00 | 2.50 |"), "{text}");
        assert!(text.contains("| peer (reused) | 8.00 | 7.00–9.00 | 0.40 | 1.00 |"), "{text}");
        assert!(text.contains("| limit | 3.00 |  | 0.15 | 0.38 |"), "{text}");
        assert!(!text.contains("idle"));
    }
}
