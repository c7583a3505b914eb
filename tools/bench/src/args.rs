//! The command line.

use crate::images::{BenchImage, FileSystem};
use crate::peer::Peer;
use crate::variant::Variant;
use anyhow::{Result, ensure};
use slowdisk::DiskModel;
use std::collections::HashSet;
use std::path::PathBuf;

/// Times the boots of Debian systems on modelled disks
#[derive(clap::Parser)]
#[command(name = "scripts/bench")]
pub struct BenchArgs {
    /// Disk models; `none` is unthrottled
    #[arg(long, value_delimiter = ',', default_value = "hdd,sd,cloud,lazy,ssd")]
    pub models: Vec<DiskModel>,
    /// Images to boot
    #[arg(long, value_delimiter = ',', default_value = "fresh,aged")]
    pub images: Vec<BenchImage>,
    /// File systems to put each image on
    #[arg(long, value_delimiter = ',', default_value = "ext4")]
    pub file_systems: Vec<FileSystem>,
    /// Kinds of row to measure, beside the warm boot
    #[arg(long, value_delimiter = ',', default_value = "none,vmtouch,peers,first,bootprefetch")]
    pub rows: Vec<RowKind>,
    /// Timed boots of each row
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub runs: u32,
    /// Learning boots before bootprefetch is timed
    #[arg(long, default_value_t = 5)]
    pub learn: u32,
    /// Save time: run the first learning boot, the peers' recordings and each `then` unthrottled
    #[arg(long, conflicts_with = "device")]
    pub quick: bool,
    /// The static bootprefetch binary [default: built from this tree]
    #[arg(long)]
    pub binary: Option<PathBuf>,
    /// A further bootprefetch row, such as 'plain:engine="fadvise";SOME_VARIABLE=1'
    #[arg(long = "variant", value_name = "NAME:ITEM;…")]
    pub variants: Vec<Variant>,
    /// Further rows, about what happens after a change
    #[arg(long, value_delimiter = ',')]
    pub scenarios: Vec<Scenario>,
    /// After each timed boot, also time further work in Writer, which the learning boots then do too
    #[arg(long)]
    pub work: bool,
    /// Memory limit for the prefetcher and the boot together, such as 384M
    #[arg(long, value_parser = parse_size)]
    pub memory: Option<u64>,
    /// What the modelled disks claim in sysfs [default: true for hard disks only]
    #[arg(long)]
    pub rotational: Option<bool>,
    /// The modelled disk's readahead [default: 128]
    #[arg(long, value_name = "KB")]
    pub read_ahead_kb: Option<u32>,

    /// A TOML file that describes another prefetcher
    #[arg(long = "peer-file", value_name = "FILE")]
    peer_files: Vec<PathBuf>,
    /// The name of another prefetcher, given by --record and --replay
    #[arg(long, value_name = "NAME", requires_all = ["record", "replay"])]
    peer: Option<String>,
    /// Prints a line once it records, and saves under $STATE when its input ends
    #[arg(long, value_name = "CMD", requires = "peer")]
    record: Option<String>,
    /// Loads what was recorded
    #[arg(long, value_name = "CMD", requires = "peer")]
    replay: Option<String>,
    /// The models on which the boot waits for --replay
    #[arg(long, value_name = "MODELS", value_delimiter = ',', requires = "peer")]
    wait_on: Vec<String>,

    /// Take the peers' recordings from this earlier output directory
    #[arg(long, value_name = "DIR")]
    pub reuse_packs: Option<PathBuf>,
    /// Take the rows without bootprefetch from this earlier output directory, marked as reused
    #[arg(long, value_name = "DIR")]
    pub reuse_results: Option<PathBuf>,
    /// Boot from this real block device instead of the models. Its contents are destroyed
    #[arg(long, conflicts_with_all = ["models", "rotational"])]
    pub device: Option<PathBuf>,
    /// Confirm that --device may be overwritten
    #[arg(long, requires = "device")]
    pub overwrite_device: bool,
    /// A new or empty directory for the results [default: target/bench/TIME]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum RowKind {
    None,
    Vmtouch,
    Peers,
    First,
    Bootprefetch,
    /// The first boots of clones whose plans were learned elsewhere
    Clones,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Scenario {
    /// After learning, a fifth of the files are replaced
    Upgrade,
    /// Writer joins the start-up only after learning
    Adapt,
    /// In one more learning boot, a service reads gigabytes
    Indexer,
}

impl BenchArgs {
    pub(crate) fn wants(&self, kind: RowKind) -> bool {
        self.rows.contains(&kind)
    }

    pub(crate) fn peers(&self) -> Result<Vec<Peer>> {
        let mut peers: Vec<_> = self.peer_files.iter().map(Peer::load).collect::<Result<_>>()?;
        if let (Some(name), Some(record), Some(replay)) = (&self.peer, &self.record, &self.replay) {
            let (name, record, replay) = (name.clone(), record.clone(), replay.clone());
            peers.push(Peer {
                name,
                record,
                replay,
                wait_on: self.wait_on.clone(),
                ..Peer::default()
            });
        }
        let mut taken = HashSet::from(["bootprefetch", "vmtouch", "warm", "limit"]);
        for name in peers.iter().map(|p| &p.name).chain(self.variants.iter().map(|v| &v.name)) {
            let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
            ensure!(plain && !name.is_empty(), "the name {name:?} must be letters, digits, - or _");
            ensure!(taken.insert(name), "two rows are named {name}");
        }
        for disk in peers.iter().flat_map(|peer| &peer.wait_on) {
            let known = disk == "device" || disk.parse::<DiskModel>().is_ok();
            ensure!(known, "cannot wait on {disk:?}: it is neither a model nor `device`");
        }
        Ok(peers)
    }
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    let scaled = |unit, scale| text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(scale);
    let bytes = scaled('M', 1 << 20).or_else(|| scaled('G', 1 << 30));
    bytes.filter(|&bytes| bytes > 0).ok_or("expected a size such as 256M or 2G")
}
