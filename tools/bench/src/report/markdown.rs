//! The results as Markdown tables.

use super::{Measured, NO_PREFETCH, Results, Series, Table};

type Column = fn(&Measured) -> Option<f64>;

/// Heading, decimals and source of the columns that are plain medians.
const COLUMNS: [(&str, usize, Column); 9] = [
    ("Waited s", 2, |boot| Some(boot.waited_seconds)),
    ("Requests", 0, |boot| Some(boot.requests as f64)),
    ("MB", 0, |boot| Some(boot.bytes as f64 / 1e6)),
    ("Disk busy s", 2, |boot| Some(boot.busy_seconds)),
    ("CPU s", 2, |boot| Some(boot.cpu_seconds)),
    ("Recorder CPU s", 2, |boot| Some(boot.recorder?.cpu_seconds)),
    ("Recorder MB", 1, |boot| Some(boot.recorder?.peak_rss_bytes as f64 / 1e6)),
    ("Work s", 2, |boot| boot.work_seconds),
    ("Reclaimed pages", 0, |boot| Some(boot.reclaimed_pages as f64)),
];

impl Results {
    pub fn markdown(&self) -> String {
        let mut text = format!("# {}\n", self.caption());
        for table in &self.tables {
            text += &format!("\n## {}, {}\n\n", table.disk, table.image);
            text += &format!("Medians; {}. ", table.conditions.join(", "));
            text += &format!("The boot needs {:.0} MB.\n\n", table.needed_bytes as f64 / 1e6);
            text += &self.grid(table);
            for series in &table.preparations {
                let times: Vec<_> =
                    series.boots.iter().map(|b| format!("{:.2}", b.seconds)).collect();
                text += &format!("\n{}, boot by boot: {}\n", series.name, times.join(", "));
            }
        }
        text
    }

    fn grid(&self, table: &Table) -> String {
        let mut headings = ["Row", "Seconds", "Range", "÷ no prefetch"].map(String::from).to_vec();
        headings.extend(self.peer.iter().map(|peer| format!("÷ {peer}")));
        headings.extend(COLUMNS.iter().map(|figure| figure.0.to_owned()));
        let mut text = line(&headings) + "|---|" + &"--:|".repeat(headings.len() - 1) + "\n";
        for series in table.measured() {
            text += &line(&self.cells(table, series));
        }
        if let Some(limit) = table.limit() {
            let mut cells = vec!["limit".into(), number(Some(limit), 2), String::new()];
            cells.extend(self.ratios(table, limit, NO_PREFETCH));
            cells.resize(headings.len(), String::new());
            text += &line(&cells);
        }
        text
    }

    fn cells(&self, table: &Table, series: &Series) -> Vec<String> {
        let (seconds, (fastest, slowest)) = (series.seconds(), series.spread());
        let mut cells =
            vec![series.label(), number(seconds, 2), format!("{fastest:.2}–{slowest:.2}")];
        cells.extend(self.ratios(table, seconds.unwrap_or_default(), &series.baseline));
        cells.extend(COLUMNS.map(|(_, decimals, figure)| number(series.median(figure), decimals)));
        cells
    }

    fn ratios(&self, table: &Table, seconds: f64, baseline: &str) -> Vec<String> {
        let ratio = |row: &str| number(table.seconds(row).map(|other| seconds / other), 2);
        // The peer boots the unchanged image, so rows on a changed one get no ratio to it.
        let to_peer = |peer| if baseline == NO_PREFETCH { ratio(peer) } else { String::new() };
        std::iter::once(ratio(baseline)).chain(self.peer.as_deref().map(to_peer)).collect()
    }
}

fn number(value: Option<f64>, decimals: usize) -> String {
    value.map_or_else(String::new, |value| format!("{value:.decimals$}"))
}

fn line(cells: &[String]) -> String {
    format!("| {} |\n", cells.join(" | "))
}
