use super::{Global, WorkloadArgs, print};
use crate::host::root::Root;
use crate::plan::cost::{Class, Model};
use crate::plan::pages::PAGE_BYTES;
use crate::predict::MAX_DEPTH;
use crate::report::{simulation::Simulation, write_json};
use crate::settings::parse_size;
use crate::simulate::policy::Replacement;
use crate::simulate::readahead::{Kind, Tuning};
use crate::simulate::{self, Trial, guessing};
use crate::store;
use anyhow::{Context, Result, ensure};
use clap::value_parser;
use std::fs::File;
use std::io::{self, BufReader, Seek};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const MAX_CACHE_PAGES: u64 = 1 << 31;
const MAX_TRIALS: usize = 100;
const SWEPT_MIB: [u64; 5] = [64, 128, 256, 512, 1024];
const SWEPT_KB: [u64; 6] = [16, 32, 64, 128, 512, 2048];

#[derive(clap::Args)]
pub struct Args {
    /// What `log` wrote, or - for standard input
    #[arg(required_unless_present = "predict", conflicts_with = "predict")]
    log: Option<PathBuf>,
    /// The size of the cache in pages. This and the next two take lists, as in 256,512
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u64).range(1..=MAX_CACHE_PAGES))]
    cache_pages: Vec<u64>,
    /// The same as a size, such as 512M [default: 1G]
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = memory_pages)]
    memory: Vec<u64>,
    /// The most that is read ahead at once [default: 128]
    #[arg(long, value_name = "KB", value_delimiter = ',', value_parser = value_parser!(u64).range(0..=65536))]
    readahead_kb: Vec<u64>,
    /// Try a range of sizes wherever none is given, and recommend one
    #[arg(long)]
    sweep: bool,
    /// Which page gives way
    #[arg(long, value_enum, ignore_case = true, default_value = "lru")]
    policy: Replacement,
    /// [default: none, or context with --sweep or --readahead-kb]
    #[arg(long, value_enum, ignore_case = true)]
    readahead: Option<Kind>,
    /// The least that is read for a stream
    #[arg(long, value_name = "KB", default_value_t = 16, value_parser = value_parser!(u64).range(4..=65536))]
    readahead_min_kb: u64,
    /// For `context`: how much of the thrashing threshold to read
    #[arg(long, value_name = "PERCENT", default_value_t = 50, value_parser = value_parser!(u64).range(1..=200))]
    readahead_ratio: u64,
    /// For `context`: a stream counts if it uses one page in N
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u64).range(1..=64))]
    readahead_hit_rate: u64,
    /// Load this exported plan first. `--readahead plan` alone takes the boot's
    #[arg(long, value_name = "FILE", conflicts_with = "predict")]
    plan: Option<PathBuf>,
    /// The disk to estimate the time on
    #[arg(long, value_enum, ignore_case = true, default_value = "hdd")]
    device: Device,
    /// Also draw a chart
    #[arg(long, value_name = "FILE", conflicts_with = "predict")]
    svg: Option<PathBuf>,
    /// Instead, score the predictor on a file with one event a line
    #[arg(long, value_name = "FILE")]
    predict: Option<PathBuf>,
    /// How many events the predictor looks back
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u8).range(1..=i64::from(MAX_DEPTH)))]
    depth: u8,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Device {
    Hdd,
    Sd,
    #[value(alias = "flash")]
    Ssd,
    #[value(alias = "network")]
    Cloud,
}

pub fn run(global: &Global, args: &Args) -> Result<ExitCode> {
    let Some(path) = args.log.as_ref().or(args.predict.as_ref()) else {
        return Ok(ExitCode::from(2));
    };
    let named = || path.display().to_string();
    let mut input = open(path).with_context(named)?;
    if args.predict.is_some() {
        let score = guessing::score(BufReader::new(input), args.depth).with_context(named)?;
        let share = 100.0 * score.correct as f64 / score.events.max(1) as f64;
        return print(|output| match args.json {
            true => write_json(output, &score),
            false => writeln!(
                output,
                "{} of {} events were guessed ({share:.1}%).",
                score.correct, score.events
            ),
        });
    }
    let trials = args.trials()?;
    let plan = match &args.plan {
        _ if trials[0].readahead != Kind::Plan => None,
        Some(file) => Some(store::load_path(file)?),
        None => Some(WorkloadArgs::default().plan(&Root::open(&global.root)?)?),
    };
    if trials.iter().any(Trial::needs_preview) && input.stream_position().ok() != Some(0) {
        input = spool(input).with_context(named)?;
    }
    let outcome = simulate::simulate(input, &trials, &args.device.model(), plan.as_ref())
        .with_context(named)?;
    let simulation =
        Simulation::of(&trials, &outcome, &format!("{:?}", args.device).to_lowercase());
    if let Some(file) = &args.svg {
        std::fs::write(file, simulation.chart())
            .with_context(|| format!("cannot write {}", file.display()))?;
    }
    print(
        |output| {
            if args.json { write_json(output, &simulation) } else { simulation.write_text(output) }
        },
    )
}

impl Args {
    fn trials(&self) -> Result<Vec<Trial>> {
        let sizes = |given: Vec<u64>, swept: &[u64], usual: u64| {
            let mut sizes = if !given.is_empty() {
                given
            } else if self.sweep {
                swept.into()
            } else {
                vec![usual]
            };
            sizes.sort_unstable();
            sizes.dedup();
            sizes
        };
        let readahead = match self.readahead {
            Some(kind) => kind,
            None if self.plan.is_some() => Kind::Plan,
            None if self.sweep || !self.readahead_kb.is_empty() => Kind::Context,
            None => Kind::None,
        };
        ensure!(
            self.plan.is_none() || readahead == Kind::Plan,
            "--plan goes with `--readahead plan` only"
        );
        let pages = |kb: u64| kb * 1024 / PAGE_BYTES;
        let caches = sizes(
            [&*self.cache_pages, &self.memory].concat(),
            &SWEPT_MIB.map(|mib| pages(mib << 10)),
            pages(1 << 20),
        );
        let windows = if readahead == Kind::None {
            vec![0]
        } else {
            sizes(self.readahead_kb.clone(), &SWEPT_KB, 128)
        };
        ensure!(
            caches.len() * windows.len() <= MAX_TRIALS,
            "a sweep is limited to {MAX_TRIALS} runs"
        );
        let trial = |cache_pages, kb| Trial {
            cache_pages,
            replacement: self.policy,
            readahead,
            tuning: Tuning {
                least_pages: pages(self.readahead_min_kb),
                most_pages: pages(kb),
                ratio: self.readahead_ratio,
                hit_rate: self.readahead_hit_rate,
                depth: self.depth,
            },
        };
        Ok(caches
            .iter()
            .flat_map(|&cache| windows.iter().map(move |&kb| trial(cache, kb)))
            .collect())
    }
}

impl Device {
    fn model(self) -> Model {
        match self {
            Self::Hdd => Model::typical(Class::Hdd),
            Self::Sd => Model::CARD,
            Self::Ssd => Model::typical(Class::Flash),
            Self::Cloud => Model::typical(Class::Network),
        }
    }
}

fn memory_pages(typed: &str) -> Result<u64, &'static str> {
    let pages = Some(parse_size(typed)? / PAGE_BYTES);
    pages.filter(|pages| (1..=MAX_CACHE_PAGES).contains(pages)).ok_or("it must be from 4K to 8T")
}

fn open(path: &Path) -> io::Result<File> {
    if path == Path::new("-") {
        Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
    } else {
        File::open(path)
    }
}

/// A pipe cannot be read twice, so it is copied to a nameless file.
fn spool(mut pipe: File) -> io::Result<File> {
    use rustix::fs::{Mode, OFlags};
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let mut copy =
        File::from(rustix::fs::open(std::env::temp_dir(), flags, Mode::RUSR | Mode::WUSR)?);
    io::copy(&mut pipe, &mut copy)?;
    copy.rewind().map(|()| copy)
}
