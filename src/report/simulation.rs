//! What `simulate` prints: a table, JSON and a chart.

use super::words::size;
use crate::simulate::policy::Replacement;
use crate::simulate::readahead::ReadaheadKind;
use crate::simulate::{CacheConfig, CacheCounts, SimulationResult, sweep};
use model::units::{Bytes, Pages};
use serde::Serialize;
use std::fmt::Display;
use std::io::{self, Write};

const HEADINGS: [&str; 8] =
    ["Cache", "Readahead", "Misses", "Requests", "Read", "In vain", "Lost unused", "Seconds"];
const COLOURS: [&str; 6] = ["#2f81f7", "#d1242f", "#1a7f37", "#9a6700", "#8250df", "#59636e"];
const PLOT_WIDTH: f64 = 480.0;
const PLOT_HEIGHT: f64 = 280.0;
/// The origin is the plot's top left corner, and the labels lie around the plot.
const SVG_START: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="-70 -50 760 420" font-family="sans-serif" font-size="12">
<rect x="-70" y="-50" width="760" height="420" fill="white"/>
"#;

#[derive(Serialize)]
pub(crate) struct SimulationReport {
    /// The only run, or the recommended one.
    #[serde(flatten)]
    best: SimulationRun,
    device: &'static str,
    lost_events: u64,
    runs: Vec<SimulationRun>,
    recommendation: Option<String>,
}

#[derive(Clone, Copy, Serialize)]
struct SimulationRun {
    cache_pages: Pages,
    policy: Replacement,
    readahead: ReadaheadKind,
    readahead_kb: u64,
    #[serde(flatten)]
    counts: CacheCounts,
}

/// A chart being drawn, with a column for each readahead size.
struct SweepChart {
    svg: String,
    columns: usize,
    max_seconds: f64,
}

impl SimulationReport {
    /// `configs` must not be empty.
    pub(crate) fn new(
        configs: &[CacheConfig],
        result: &SimulationResult,
        device: &'static str,
    ) -> Self {
        let runs: Vec<_> = std::iter::zip(configs, &result.counts)
            .map(|(config, &counts)| SimulationRun::new(config, counts))
            .collect();
        let best = runs[sweep::recommend(configs, &result.counts).unwrap_or(0)];
        let largest = runs.iter().max_by_key(|run| run.cache_pages).filter(|_| runs.len() > 1);
        let recommendation = largest.map(|largest| best.recommendation(device, largest));
        Self { best, device, lost_events: result.lost_events, runs, recommendation }
    }

    pub(crate) fn write_text(&self, output: &mut dyn Write) -> io::Result<()> {
        let Self { best, device, lost_events, .. } = self;
        let accesses = best.counts.accesses;
        writeln!(output, "{accesses} accesses, in pages; times are estimates for {device}.")?;
        if *lost_events > 0 {
            writeln!(output, "The log lacks {lost_events} events, so the figures are too low.")?;
        }
        write_row(output, &HEADINGS)?;
        for run in &self.runs {
            write_row(output, &run.cells())?;
        }
        if let Some(recommendation) = &self.recommendation {
            writeln!(output, "\n{recommendation}")?;
        }
        Ok(())
    }

    /// An SVG of seconds against readahead, with a line for each size of the cache.
    pub(crate) fn chart(&self) -> String {
        let lines: Vec<_> = self.runs.chunk_by(|a, b| a.cache_pages == b.cache_pages).collect();
        let seconds = self.runs.iter().map(|run| run.counts.estimated_seconds);
        let mut chart = SweepChart {
            svg: SVG_START.into(),
            columns: lines[0].len(),
            max_seconds: seconds.fold(1e-3, f64::max),
        };
        let title = format!("Estimated seconds of disk time on {}", self.device);
        chart.label(0.0, -25.0, "start", &title);
        chart.axes(lines[0]);
        for (number, runs) in lines.iter().enumerate() {
            chart.line(number, runs);
        }
        let caption = self.recommendation.as_deref().unwrap_or_default();
        chart.label(-60.0, PLOT_HEIGHT + 72.0, "start", caption);
        chart.svg + "</svg>\n"
    }
}

fn write_row(output: &mut dyn Write, cells: &[impl Display]) -> io::Result<()> {
    for cell in cells {
        write!(output, "{cell:>12}")?;
    }
    writeln!(output)
}

impl SimulationRun {
    fn new(config: &CacheConfig, counts: CacheCounts) -> Self {
        let readahead_kb = match config.readahead {
            ReadaheadKind::None => 0,
            _ => config.tuning.max_pages.bytes().0 / 1024,
        };
        Self {
            cache_pages: config.capacity,
            policy: config.replacement,
            readahead: config.readahead,
            readahead_kb,
            counts,
        }
    }

    fn cache_size(&self) -> String {
        size(self.cache_pages.bytes())
    }

    fn cells(&self) -> [String; HEADINGS.len()] {
        [
            self.cache_size(),
            size(Bytes::kib(self.readahead_kb)),
            self.counts.misses.to_string(),
            self.counts.requests.to_string(),
            size(self.counts.read_bytes),
            size(self.counts.wasted_bytes),
            self.counts.evicted_before_use.to_string(),
            format!("{:.2}", self.counts.estimated_seconds),
        ]
    }

    fn recommendation(&self, device: &str, largest: &Self) -> String {
        let beyond = if self.cache_pages < largest.cache_pages {
            format!("More memory, up to the {} tried, gains 5% at most.", largest.cache_size())
        } else {
            "No larger size was tried.".into()
        };
        format!(
            "On {device}, choose {} for the page cache and read_ahead_kb={}: \
             about {:.1} s of disk time. {beyond}",
            self.cache_size(),
            self.readahead_kb,
            self.counts.estimated_seconds
        )
    }
}

impl SweepChart {
    fn x(&self, column: usize) -> f64 {
        PLOT_WIDTH * (column as f64 + 0.5) / self.columns as f64
    }

    fn y(&self, seconds: f64) -> f64 {
        PLOT_HEIGHT * (1.0 - seconds / self.max_seconds)
    }

    fn label(&mut self, x: f64, y: f64, anchor: &str, text: &str) {
        self.svg +=
            &format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{text}</text>\n");
    }

    /// Draws the grid lines, and labels the columns with the readahead sizes of `runs`.
    fn axes(&mut self, runs: &[SimulationRun]) {
        for quarter in 0..=4 {
            let seconds = self.max_seconds * f64::from(quarter) / 4.0;
            let y = self.y(seconds);
            self.svg += &format!("<path d=\"M0 {y:.1}h{PLOT_WIDTH}\" stroke=\"#d0d7de\"/>\n");
            self.label(-8.0, y + 4.0, "end", &format!("{seconds:.2}"));
        }
        for (column, run) in runs.iter().enumerate() {
            self.label(self.x(column), PLOT_HEIGHT + 18.0, "middle", &run.readahead_kb.to_string());
        }
        self.label(PLOT_WIDTH / 2.0, PLOT_HEIGHT + 38.0, "middle", "read_ahead_kb");
    }

    /// Draws the runs of one cache size, and their entry in the legend.
    fn line(&mut self, number: usize, runs: &[SimulationRun]) {
        let colour = COLOURS[number % COLOURS.len()];
        let (mut points, mut dots) = (String::new(), String::new());
        for (column, run) in runs.iter().enumerate() {
            let (x, y) = (self.x(column), self.y(run.counts.estimated_seconds));
            points += &format!("{x:.1},{y:.1} ");
            dots += &format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"3\"/>\n");
        }
        self.svg += &format!(
            "<g fill=\"{colour}\"><polyline points=\"{points}\" fill=\"none\" \
             stroke=\"{colour}\" stroke-width=\"2\"/>\n{dots}"
        );
        let legend = format!("{} of cache", runs[0].cache_size());
        self.label(PLOT_WIDTH + 16.0, 18.0 * number as f64, "start", &legend);
        self.svg += "</g>\n";
    }
}
