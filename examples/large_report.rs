//! Times each form of the report on 100,000 files, and leaves the state and the page in a directory.
//!
//! cargo run --release --example large_report -- DIR

use anyhow::{Context, Result};
use bootprefetch::report::{self, Report, page, text};
use engine::store::{self, Writer};
use engine::workload::Workload;
use linux::files::root::Root;
use model::history::{Tally, synthetic};
use model::plan::path::FilePath;
use model::plan::placement::{Extent, Placement};
use model::plan::span::{Moment, Recurrence, Span};
use model::plan::{FileKind, Plan, PlannedFile};
use model::units::{Bytes, DiskAddr, Pages};
use std::path::PathBuf;
use std::time::Instant;

const FILES: u64 = 100_000;

fn make_up_state(root: &Root) -> Result<()> {
    let mut history = synthetic::history(&[30_000, 31_000], &[12_000, 12_500]);
    let mut plan = Plan { phases: vec!["root".into()], ..Plan::default() };
    for index in 0..FILES {
        let name = format!("/usr/share/package-{:04}/data/file-{index:06}.bin", index / 50);
        let path = FilePath::new(name.as_bytes()).context("not a plain path")?;
        let [hit, wasted, missed] =
            [97, 89, 83].map(|modulus| Pages(index * 7919 % modulus).bytes());
        history.detail.files.push((path.clone(), Tally { hit, late: Bytes::ZERO, wasted, missed }));
        let extents =
            vec![Extent { pages: (0..8).into(), address: DiskAddr((index * 7919 % FILES) << 16) }];
        plan.files.push(PlannedFile {
            spans: vec![Span {
                pages: (0..8).into(),
                time: Moment::default(),
                info: Recurrence::Once,
            }],
            placement: Some(Placement { stamp: Default::default(), extents }),
            ..PlannedFile::new(path, FileKind::Read, Moment::default())
        });
    }
    let writer = Writer::lock(root)?;
    writer.save(&Workload::Boot.history(), &history)?;
    writer.save(&Workload::Boot.plan(), &plan)
}

fn main() -> Result<()> {
    let dir = PathBuf::from(std::env::args_os().nth(1).context("usage: large_report DIR")?);
    std::fs::create_dir_all(&dir)?;
    let root = Root::open(&dir)?;
    make_up_state(&root)?;
    for form in ["text", "json", "html"] {
        let (began, mut output) = (Instant::now(), Vec::new());
        let (history, _) = report::load_history(&root, &Workload::Boot, &dir)?;
        let report = Report::of(&history, &Workload::Boot, true);
        match form {
            "text" => text::write(&mut output, &report, false)?,
            "json" => report::write_json(&mut output, &report)?,
            _ => {
                let (plan, _) = store::load_plan(&root, &Workload::Boot)?.context("no plan")?;
                output = page::render(&report, &history, &plan, "example")?.into_bytes();
            }
        }
        std::fs::write(dir.join(format!("report.{form}")), &output)?;
        println!("{form}: {} ms, {} bytes", began.elapsed().as_millis(), output.len());
    }
    Ok(())
}
