//! What `simulate` prints: a table, JSON and a chart.

use super::words::size;
use crate::plan::pages::PAGE_BYTES;
use crate::simulate::policy::Replacement;
use crate::simulate::readahead::Kind;
use crate::simulate::{Counts, Outcome, Trial, sweep};
use serde::Serialize;
use std::io::{self, Write};

const COLOURS: [&str; 6] = ["#2f81f7", "#d1242f", "#1a7f37", "#9a6700", "#8250df", "#59636e"];
const PLOT: (f64, f64) = (480.0, 280.0);

#[derive(Serialize)]
pub struct Simulation {
    /// The only run, or the recommended one.
    #[serde(flatten)]
    best: Run,
    device: String,
    lost_events: u64,
    runs: Vec<Run>,
    recommendation: Option<String>,
}

#[derive(Clone, Serialize)]
struct Run {
    cache_pages: u64,
    policy: Replacement,
    readahead: Kind,
    readahead_kb: u64,
    #[serde(flatten)]
    counts: Counts,
}

impl Simulation {
    /// There must be a trial.
    pub fn of(trials: &[Trial], outcome: &Outcome, device: &str) -> Self {
        let runs = trials.iter().zip(&outcome.counts).map(|(trial, &counts)| Run {
            cache_pages: trial.cache_pages,
            policy: trial.replacement,
            readahead: trial.readahead,
            readahead_kb: if trial.readahead == Kind::None {
                0
            } else {
                trial.tuning.most_pages * PAGE_BYTES / 1024
            },
            counts,
        });
        let runs: Vec<_> = runs.collect();
        let best = runs[sweep::recommend(trials, &outcome.counts).unwrap_or(0)].clone();
        let recommendation = (runs.len() > 1).then(|| {
            format!(
                "On {device}, choose {} for the page cache and read_ahead_kb={}: about {:.1} s of disk time. \
                 More memory gains 5% at most.",
                best.memory(), best.readahead_kb, best.counts.estimated_seconds
            )
        });
        Self { best, device: device.into(), lost_events: outcome.lost_events, runs, recommendation }
    }

    pub fn write_text(&self, output: &mut dyn Write) -> io::Result<()> {
        writeln!(
            output,
            "{} accesses, in pages; times are estimates for {}.",
            self.best.counts.accesses, self.device
        )?;
        if self.lost_events > 0 {
            writeln!(
                output,
                "The log lacks {} events, so the figures are too low.",
                self.lost_events
            )?;
        }
        let mut row = |cells: [String; 8]| {
            writeln!(output, "{}", cells.map(|cell| format!("{cell:>12}")).concat())
        };
        row([
            "Cache",
            "Readahead",
            "Misses",
            "Requests",
            "Read",
            "In vain",
            "Lost unused",
            "Seconds",
        ]
        .map(String::from))?;
        for run @ Run { counts, .. } in &self.runs {
            row([
                run.memory(),
                size(run.readahead_kb << 10),
                counts.misses.to_string(),
                counts.requests.to_string(),
                size(counts.read_bytes),
                size(counts.wasted_bytes),
                counts.evicted_before_use.to_string(),
                format!("{:.2}", counts.estimated_seconds),
            ])?;
        }
        self.recommendation.iter().try_for_each(|advice| writeln!(output, "\n{advice}"))
    }

    /// Seconds against readahead, with a line for each size of the cache.
    pub fn chart(&self) -> String {
        let (width, height) = PLOT;
        let lines: Vec<_> = self.runs.chunk_by(|a, b| a.cache_pages == b.cache_pages).collect();
        let longest = self.runs.iter().map(|run| run.counts.estimated_seconds).fold(1e-3, f64::max);
        let x = |at: usize| width * (at as f64 + 0.5) / lines[0].len() as f64;
        let y = |seconds: f64| height * (1.0 - seconds / longest);
        let label = |x: f64, y: f64, anchor: &str, text: &str| {
            format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{text}</text>\n")
        };
        let mut svg = String::from(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"-70 -50 760 420\" font-family=\"sans-serif\" font-size=\"12\">\n\
             <rect x=\"-70\" y=\"-50\" width=\"760\" height=\"420\" fill=\"white\"/>\n",
        );
        svg += &label(
            0.0,
            -25.0,
            "start",
            &format!("Estimated seconds of disk time on {}", self.device),
        );
        for seconds in (0..=4).map(|step| longest * f64::from(step) / 4.0) {
            svg += &format!("<path d=\"M0 {:.1}h{width}\" stroke=\"#d0d7de\"/>\n", y(seconds));
            svg += &label(-8.0, y(seconds) + 4.0, "end", &format!("{seconds:.2}"));
        }
        for (at, run) in lines[0].iter().enumerate() {
            svg += &label(x(at), height + 18.0, "middle", &run.readahead_kb.to_string());
        }
        svg += &label(width / 2.0, height + 38.0, "middle", "read_ahead_kb");
        for ((number, line), colour) in lines.iter().enumerate().zip(COLOURS.iter().cycle()) {
            let points =
                line.iter().enumerate().map(|(at, run)| (x(at), y(run.counts.estimated_seconds)));
            let path: String = points.clone().map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
            svg += &format!(
                "<g fill=\"{colour}\"><polyline points=\"{path}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"2\"/>\n"
            );
            svg.extend(
                points.map(|(x, y)| format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"3\"/>\n")),
            );
            svg += &label(
                width + 16.0,
                18.0 * number as f64,
                "start",
                &format!("{} of cache", line[0].memory()),
            );
            svg += "</g>\n";
        }
        svg += &label(
            -60.0,
            height + 72.0,
            "start",
            self.recommendation.as_deref().unwrap_or_default(),
        );
        svg + "</svg>\n"
    }
}

impl Run {
    fn memory(&self) -> String {
        size(self.cache_pages * PAGE_BYTES)
    }
}
