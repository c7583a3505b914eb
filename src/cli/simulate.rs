//! `bootprefetch simulate`

use super::{Global, WorkloadArgs, print};
use crate::report::simulation::SimulationReport;
use crate::report::write_json;
use crate::simulate::policy::Replacement;
use crate::simulate::readahead::{ReadaheadKind, ReadaheadTuning};
use crate::simulate::{CacheConfig, guessing, simulate};
use anyhow::{Context, Result, ensure};
use clap::value_parser;
use engine::settings::parse_size;
use engine::store;
use linux::files::root::Root;
use model::plan::Plan;
use model::plan::cost::{Class, Model};
use model::predict::MAX_DEPTH;
use model::units::{Bytes, Pages};
use rustix::fs::{Mode, OFlags};
use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const MAX_CACHE: Pages = Pages(1 << 31);
const MAX_RUNS: usize = 100;
const DEFAULT_CACHE: Bytes = Bytes::mib(1024);
const DEFAULT_READAHEAD_KB: u64 = 128;
const SWEEP_CACHE_MIB: [u64; 5] = [64, 128, 256, 512, 1024];
const SWEEP_READAHEAD_KB: [u64; 6] = [16, 32, 64, 128, 512, 2048];

#[derive(clap::Args)]
pub(crate) struct SimulateArgs {
    /// What `log` wrote, or - for standard input
    #[arg(required_unless_present = "predict", conflicts_with = "predict")]
    log: Option<PathBuf>,
    /// The size of the cache in pages. This and the next two take lists, as in 256,512
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u64).range(1..=MAX_CACHE.0))]
    cache_pages: Vec<u64>,
    /// The same as a size, such as 512M [default: 1G]
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = parse_cache_size)]
    memory: Vec<Pages>,
    /// The most that is read ahead at once [default: 128]
    #[arg(long, value_name = "KB", value_delimiter = ',', value_parser = value_parser!(u64).range(0..=65536))]
    readahead_kb: Vec<u64>,
    /// Try a range of sizes wherever none is given, and recommend one
    #[arg(long)]
    sweep: bool,
    /// Which page is evicted
    #[arg(long, value_enum, ignore_case = true, default_value = "lru")]
    policy: Replacement,
    /// [default: none, or context with --sweep or --readahead-kb]
    #[arg(long, value_enum, ignore_case = true)]
    readahead: Option<ReadaheadKind>,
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
    device: SimulatedDevice,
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
enum SimulatedDevice {
    Hdd,
    Sd,
    #[value(alias = "flash")]
    Ssd,
    #[value(alias = "network")]
    Cloud,
}

pub(crate) fn run(global: &Global, args: &SimulateArgs) -> Result<ExitCode> {
    match (&args.log, &args.predict) {
        (Some(log), _) => simulate_log(global, args, log),
        (None, Some(events)) => score_predictor(args, events),
        // clap has already refused this.
        (None, None) => Ok(ExitCode::from(2)),
    }
}

fn simulate_log(global: &Global, args: &SimulateArgs, path: &Path) -> Result<ExitCode> {
    let name = || path.display().to_string();
    let mut log = open(path).with_context(name)?;
    let configs = args.configs()?;
    let plan = args.load_plan(global)?;
    let can_rewind = matches!(log.stream_position(), Ok(0));
    if !can_rewind && configs.iter().any(CacheConfig::needs_first_pass) {
        log = copy_to_temporary_file(log).with_context(name)?;
    }
    let result = simulate(log, &configs, &args.device.model(), plan.as_ref()).with_context(name)?;

    let report = SimulationReport::new(&configs, &result, args.device.name());
    if let Some(svg) = &args.svg {
        std::fs::write(svg, report.chart())
            .with_context(|| format!("cannot write {}", svg.display()))?;
    }
    print(|output| if args.json { write_json(output, &report) } else { report.write_text(output) })
}

fn score_predictor(args: &SimulateArgs, path: &Path) -> Result<ExitCode> {
    let name = || path.display().to_string();
    let input = open(path).with_context(name)?;
    let score = guessing::score(input, args.depth).with_context(name)?;
    if args.json {
        return print(|output| write_json(output, &score));
    }
    let (correct, events) = (score.correct, score.events);
    let percent = 100.0 * correct as f64 / events.max(1) as f64;
    print(|output| writeln!(output, "{correct} of {events} events were guessed ({percent:.1}%)."))
}

impl SimulateArgs {
    /// Each cache size with each readahead size.
    fn configs(&self) -> Result<Vec<CacheConfig>> {
        let readahead = self.readahead_kind();
        ensure!(
            self.plan.is_none() || readahead == ReadaheadKind::Plan,
            "--plan goes with `--readahead plan` only"
        );
        let (capacities, readahead_sizes) = (self.capacities(), self.readahead_sizes_kb());
        ensure!(
            capacities.len() * readahead_sizes.len() <= MAX_RUNS,
            "a sweep is limited to {MAX_RUNS} runs"
        );
        let mut configs = Vec::new();
        for capacity in capacities {
            for &kb in &readahead_sizes {
                let tuning = self.tuning(Bytes::kib(kb));
                configs.push(CacheConfig { capacity, replacement: self.policy, readahead, tuning });
            }
        }
        Ok(configs)
    }

    fn readahead_kind(&self) -> ReadaheadKind {
        match self.readahead {
            Some(kind) => kind,
            None if self.plan.is_some() => ReadaheadKind::Plan,
            None if self.sweep || !self.readahead_kb.is_empty() => ReadaheadKind::Context,
            None => ReadaheadKind::None,
        }
    }

    fn capacities(&self) -> Vec<Pages> {
        let mut given = self.memory.clone();
        given.extend(self.cache_pages.iter().copied().map(Pages));
        let sweep = SWEEP_CACHE_MIB.map(|mib| Bytes::mib(mib).pages_floor());
        self.sizes_to_try(given, &sweep, DEFAULT_CACHE.pages_floor())
    }

    fn readahead_sizes_kb(&self) -> Vec<u64> {
        if self.readahead_kind() == ReadaheadKind::None {
            return vec![0];
        }
        self.sizes_to_try(self.readahead_kb.clone(), &SWEEP_READAHEAD_KB, DEFAULT_READAHEAD_KB)
    }

    /// In ascending order. Sizes that were `given` take precedence over `--sweep`.
    fn sizes_to_try<T: Ord + Copy>(&self, mut given: Vec<T>, sweep: &[T], default: T) -> Vec<T> {
        if given.is_empty() {
            return if self.sweep { sweep.to_vec() } else { vec![default] };
        }
        given.sort_unstable();
        given.dedup();
        given
    }

    fn tuning(&self, max_readahead: Bytes) -> ReadaheadTuning {
        ReadaheadTuning {
            min_pages: Bytes::kib(self.readahead_min_kb).pages_floor(),
            max_pages: max_readahead.pages_floor(),
            ratio: self.readahead_ratio,
            hit_rate: self.readahead_hit_rate,
            depth: self.depth,
        }
    }

    fn load_plan(&self, global: &Global) -> Result<Option<Plan>> {
        if self.readahead_kind() != ReadaheadKind::Plan {
            return Ok(None);
        }
        let plan = match &self.plan {
            Some(file) => store::load_path(file)?,
            None => WorkloadArgs::default().plan(&Root::open(&global.root)?)?,
        };
        Ok(Some(plan))
    }
}

impl SimulatedDevice {
    fn name(self) -> &'static str {
        match self {
            Self::Hdd => "hdd",
            Self::Sd => "sd",
            Self::Ssd => "ssd",
            Self::Cloud => "cloud",
        }
    }

    fn model(self) -> Model {
        match self {
            Self::Hdd => Model::typical(Class::Hdd),
            Self::Sd => Model::CARD,
            Self::Ssd => Model::typical(Class::Flash),
            Self::Cloud => Model::typical(Class::Network),
        }
    }
}

fn parse_cache_size(text: &str) -> Result<Pages, &'static str> {
    let pages = parse_size(text)?.pages_floor();
    if pages == Pages::ZERO || pages > MAX_CACHE {
        return Err("it must be from 4K to 8T");
    }
    Ok(pages)
}

fn open(path: &Path) -> io::Result<File> {
    if path == Path::new("-") {
        Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
    } else {
        File::open(path)
    }
}

/// A pipe cannot be read twice, but its copy can. The copy has no name, so it is never left behind.
fn copy_to_temporary_file(mut pipe: File) -> io::Result<File> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let mode = Mode::RUSR | Mode::WUSR;
    let mut copy = File::from(rustix::fs::open(std::env::temp_dir(), flags, mode)?);
    io::copy(&mut pipe, &mut copy)?;
    copy.rewind()?;
    Ok(copy)
}
