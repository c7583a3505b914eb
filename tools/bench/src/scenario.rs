//! Rows about the boots that follow a change.

use crate::args::Scenario;
use crate::boot::Boot;
use crate::container::Workload;
use crate::desktop::{churn, edit};
use crate::prefetcher::Prefetcher;
use crate::rows::{Bench, Chain};
use crate::variant::Variant;
use anyhow::Result;
use slowdisk::Image;

const UPGRADED: &str = "upgrade, no prefetch";

impl Scenario {
    /// `learned` is the image after the variant's ordinary learning boots.
    pub fn chains(
        self,
        bench: &mut Bench,
        variant: &Variant,
        learned: &Image,
    ) -> Result<Vec<Chain>> {
        let boot = Boot::with(Prefetcher::Bootprefetch(variant.clone()));
        let mut chains = Vec::new();
        let (name, boots, start) = match self {
            Self::Upgrade => {
                if bench.must_measure(UPGRADED) {
                    let upgraded = edit(bench.base, churn::upgrade_a_fifth)?;
                    chains.push(Chain::single(UPGRADED, &upgraded, Boot::default()));
                }
                bench.table.row(UPGRADED).baseline = UPGRADED.into();
                ("upgrade", 2, edit(learned, churn::upgrade_a_fifth)?)
            }
            Self::Adapt => {
                ("adapt", 3, bench.learn("without Writer", variant, Workload::DesktopOnly)?)
            }
            Self::Indexer => {
                let image = edit(learned, churn::add_documents)?;
                let busy = Boot { workload: Workload::WriterAndIndexer, ..boot.clone().kept() };
                bench.progress.inc_length(1);
                // The fourth boot is the first whose last three traces are all ordinary.
                ("indexer", 4, bench.boot("with the indexer", &image, busy, true)?)
            }
        };
        let rows: Vec<_> = (1..=boots).map(|number| format!("{name}, boot {number}")).collect();
        for row in &rows {
            let series = bench.table.row(row);
            if self == Self::Upgrade {
                series.baseline = UPGRADED.into();
            }
        }
        chains.push(Chain { rows, start, boot });
        Ok(chains)
    }
}
