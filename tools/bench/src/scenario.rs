//! Rows about the boots that follow a change.

use crate::args::Scenario;
use crate::boot::TimedBoot;
use crate::container::ContainerWorkload;
use crate::images::{churn, edit};
use crate::prefetcher::Contender;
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
        let boot = TimedBoot::with(Contender::Bootprefetch(variant.clone()));
        let mut chains = Vec::new();
        let (name, boots, start) = match self {
            Self::Upgrade => {
                if bench.must_measure(UPGRADED) {
                    let upgraded = edit(bench.base, churn::upgrade_a_fifth)?;
                    chains.push(Chain::single(UPGRADED, &upgraded, TimedBoot::default()));
                }
                bench.table.row(UPGRADED).baseline = UPGRADED.into();
                ("upgrade", 2, edit(learned, churn::upgrade_a_fifth)?)
            }
            Self::Adapt => (
                "adapt",
                3,
                bench.learn("without Writer", variant, ContainerWorkload::DesktopOnly)?,
            ),
            Self::Indexer => {
                let image = edit(learned, churn::add_documents)?;
                let busy = TimedBoot {
                    workload: ContainerWorkload::WriterAndIndexer,
                    ..boot.clone().kept()
                };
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
