//! The results as an SVG: a panel of bars for each table, each panel on a scale of its own.

use super::{NO_PREFETCH, Results, Series, Table, WARM};

const PANEL_WIDTH: usize = 480;
const LABEL_WIDTH: f64 = 180.0;
const MAX_BAR_WIDTH: f64 = 240.0;
const ROW_HEIGHT: usize = 22;
const HEADER_HEIGHT: usize = 60;
const LEGEND: &str =
    "Bars are medians; lines run from the fastest boot to the slowest. Shorter is better.";

impl Results {
    /// A column for each image, and a line of panels for each disk.
    pub fn chart(&self) -> String {
        let columns: Vec<_> = self.tables.chunk_by(|a, b| a.image == b.image).collect();
        let max_rows = self.tables.iter().map(|table| table.measured().count()).max();
        let panel_height = (max_rows.unwrap_or(0) + 3) * ROW_HEIGHT;
        let width = (columns.len() * PANEL_WIDTH).max(720);
        let height = HEADER_HEIGHT + panel_height * columns.first().map_or(0, |first| first.len());
        let caption = self.caption().replace('&', "&amp;").replace('<', "&lt;");
        let mut svg = format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="#1f2328">
<rect width="100%" height="100%" fill="white"/>
<text x="16" y="26" font-size="14" font-weight="bold">{caption}</text>
<text x="16" y="44" fill="#59636e">{LEGEND}</text>
"##
        );
        for (column, tables) in columns.iter().enumerate() {
            for (line, table) in tables.iter().enumerate() {
                let (x, y) = (column * PANEL_WIDTH, HEADER_HEIGHT + line * panel_height);
                svg += &format!("<g transform=\"translate({x} {y})\">\n{}</g>\n", panel(table));
            }
        }
        svg + "</svg>\n"
    }
}

fn panel(table: &Table) -> String {
    let mut bars: Vec<_> = (table.measured())
        .map(|row| (row.label(), row.seconds().unwrap_or_default(), row.spread(), colour(row)))
        .collect();
    if let Some(limit) = table.limit() {
        bars.push(("limit".into(), limit, (limit, limit), "#b7dfc0"));
    }
    let scale = MAX_BAR_WIDTH / bars.iter().map(|bar| bar.2.1).fold(f64::MIN_POSITIVE, f64::max);
    let title = format!("{}, {} image", table.disk, table.image);
    let mut svg = format!("<text x=\"16\" y=\"16\" font-weight=\"bold\">{title}</text>\n");
    for (index, (label, seconds, (fastest, slowest), colour)) in bars.into_iter().enumerate() {
        let (y, length) = ((index + 1) * ROW_HEIGHT + 12, seconds * scale);
        let (from, to) = (fastest * scale, slowest * scale);
        svg += &format!(
            r##"<g transform="translate({LABEL_WIDTH} {y})"><text x="-8" y="4" text-anchor="end">{label}</text><rect y="-8" width="{length:.1}" height="16" fill="{colour}"/><path d="M{from:.1} 0H{to:.1}" stroke="#1f2328"/><text x="{to:.1}" dx="6" y="4">{seconds:.2}</text></g>
"##
        );
    }
    svg
}

fn colour(row: &Series) -> &'static str {
    if row.boots.iter().any(|boot| boot.recorder.is_some()) {
        "#2f81f7"
    } else if row.name == WARM {
        "#b7dfc0"
    } else if row.name.ends_with(NO_PREFETCH) {
        "#afb8c1"
    } else {
        "#e3a857"
    }
}
