//! Times cold launches of two applications, with and without launch prefetch.

mod layout;
mod overhead;
mod system;

use crate::report::median;
use anyhow::{Context, Result};
use layout::SystemLayout;
use slowdisk::{DiskModel, Image};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use system::{Booted, INKSCAPE, WRITER, boot, seconds};

const LEARNING_LAUNCHES: usize = 3;
const SERVICE_START: Duration = Duration::from_millis(500);
/// From one launch to the next: the recording's ten seconds, and time to load the guess.
const BETWEEN_LAUNCHES: Duration = Duration::from_secs(16);
const PEER_LEARNING: Duration = Duration::from_secs(65);
const PEER_IDLE: Duration = Duration::from_secs(25);

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Row {
    None,
    /// The service, with no plan yet
    First,
    Service,
    /// The same after `reorder`
    Reordered,
    Run,
    /// The other application was launched before it
    Predicted,
    Peer,
    Warm,
    /// What the service costs warm programs
    Overhead,
}

#[derive(clap::Parser)]
#[command(name = "scripts/bench launches")]
pub struct LaunchesArgs {
    #[arg(long, default_value = "hdd")]
    model: DiskModel,
    #[arg(long, value_enum, default_value = "plain")]
    layout: SystemLayout,
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    rows: Vec<Row>,
    /// Timed launches of each row
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// Leave the second application out
    #[arg(long)]
    writer_only: bool,
    /// Another launch prefetcher: a shell command that runs until SIGTERM, given $ROOT and $STATE
    #[arg(long, value_name = "COMMAND")]
    peer: Option<String>,
    /// The static bootprefetch to measure [default: built from the tree]
    #[arg(long)]
    binary: Option<PathBuf>,
}

struct LaunchBench<'a> {
    args: &'a LaunchesArgs,
    binary: &'a Path,
    app: &'a str,
    other: &'a str,
    peer_state: tempfile::TempDir,
}

pub fn run(args: &LaunchesArgs) -> Result<()> {
    slowdisk::private_mounts()?;
    let binary = &match &args.binary {
        Some(binary) => binary.canonicalize()?,
        None => kit::release_binary()?.canonicalize()?,
    };
    let plain = Image::overlay(&system::image()?)?;
    let is_sorted = args.layout == SystemLayout::SortedSquashfs;
    let order = if is_sorted { order_of_use(&plain, binary)? } else { String::new() };
    let base = crate::images::edit(&plain, |top| {
        if is_sorted {
            fs::write(top.join(layout::ORDER), order)?;
        }
        args.layout.convert(top)
    })?;
    let mut rows = <Row as clap::ValueEnum>::value_variants().to_vec();
    rows.retain(|row| {
        if args.rows.is_empty() {
            *row != Row::Peer || args.peer.is_some()
        } else {
            args.rows.contains(row)
        }
    });
    let wants_overhead = rows.pop_if(|row| *row == Row::Overhead).is_some();
    if !rows.is_empty() {
        let apps = [(WRITER, INKSCAPE), (INKSCAPE, WRITER)];
        for (app, other) in apps.into_iter().take(if args.writer_only { 1 } else { 2 }) {
            let bench = LaunchBench { args, binary, app, other, peer_state: tempfile::tempdir()? };
            bench.print_table(&rows, &base)?;
        }
    }
    if wants_overhead {
        overhead::run(&plain, binary)?;
    }
    Ok(())
}

/// Writer's files, as `mksquashfs -sort` takes them.
fn order_of_use(plain: &Image, binary: &Path) -> Result<String> {
    let learn = |system: &Booted| {
        let (chroot, mut run) = (system.chroot(WRITER), system.bootprefetch(binary, "run"));
        seconds(run.args(["--name", "writer"]).arg(chroot.get_program()).args(chroot.get_args()))?;
        kit::run(system.bootprefetch(binary, "show").args(["--name", "writer", "--mksquashfs"]))
    };
    Ok(boot(plain, DiskModel::None, SystemLayout::Plain, learn)?.0)
}

impl LaunchBench<'_> {
    fn print_table(&self, rows: &[Row], base: &Image) -> Result<()> {
        let images = rows.iter().map(|&row| self.prepare(row, base)).collect::<Result<Vec<_>>>()?;
        let mut times = vec![Vec::new(); rows.len()];
        for _ in 0..self.args.runs {
            for ((&row, image), times) in rows.iter().zip(&images).zip(&mut times) {
                times.push(self.launch(row, image)?.0);
            }
        }
        println!(
            "\n`{}` on the modelled {}, layout {:?}\n\n| Row | Seconds | Range |\n|---|--:|--:|",
            self.app, self.args.model, self.args.layout
        );
        for (row, mut times) in rows.iter().zip(times) {
            let middle = median(&mut times).context("no runs")?;
            println!("| {row:?} | {middle:.2} | {:.2}–{:.2} |", times[0], times[times.len() - 1]);
        }
        Ok(())
    }

    /// The image as it is after the row's learning.
    fn prepare(&self, row: Row, base: &Image) -> Result<Image> {
        match row {
            Row::Service | Row::Run | Row::Predicted => {
                let mut image = base.clone();
                for _ in 0..LEARNING_LAUNCHES {
                    image = self.launch(row, &image)?.1;
                }
                Ok(image)
            }
            Row::Reordered => {
                let reorder = |system: &Booted| {
                    system.disk.set_model(DiskModel::None);
                    kit::run(&mut system.bootprefetch(self.binary, "reorder"))
                };
                let (said, image) = boot(
                    &self.prepare(Row::Service, base)?,
                    self.args.model,
                    self.args.layout,
                    reorder,
                )?;
                eprint!("{said}");
                Ok(image)
            }
            Row::Peer => {
                let launch_often = |system: &Booted| {
                    let began = Instant::now();
                    system.with_service(
                        &self.peer(system, self.peer_state.path())?,
                        Duration::ZERO,
                        |_| {
                            while began.elapsed() < PEER_LEARNING {
                                system.time(self.app)?;
                            }
                            Ok(())
                        },
                    )
                };
                boot(base, self.args.model, self.args.layout, launch_often)?;
                Ok(base.clone())
            }
            _ => Ok(base.clone()),
        }
    }

    fn launch(&self, row: Row, image: &Image) -> Result<(f64, Image)> {
        let launched = boot(image, self.args.model, self.args.layout, |system| {
            let service = system.bootprefetch(self.binary, "apps");
            match row {
                Row::None | Row::Overhead => system.time(self.app),
                Row::Warm => {
                    system.disk.set_model(DiskModel::None);
                    system.time(self.app)?;
                    system.time(self.app)
                }
                Row::First | Row::Service | Row::Reordered => {
                    system.with_service(&service, SERVICE_START, |_| system.time(self.app))
                }
                Row::Predicted => system.with_service(&service, SERVICE_START, |_| {
                    let first_s = system.time(self.other)?;
                    std::thread::sleep(
                        BETWEEN_LAUNCHES.saturating_sub(Duration::from_secs_f64(first_s)),
                    );
                    system.time(self.app)
                }),
                Row::Run => {
                    let chroot = system.chroot(self.app);
                    seconds(
                        system
                            .bootprefetch(self.binary, "run")
                            .arg(chroot.get_program())
                            .args(chroot.get_args()),
                    )
                }
                Row::Peer => {
                    // Each timed launch starts from what was learned, as ours do.
                    let state = tempfile::tempdir()?;
                    for entry in fs::read_dir(self.peer_state.path())?.flatten() {
                        fs::copy(entry.path(), state.path().join(entry.file_name()))?;
                    }
                    system.with_service(&self.peer(system, state.path())?, PEER_IDLE, |_| {
                        system.time(self.app)
                    })
                }
            }
        })?;
        eprintln!("{row:?}: {:.2} s", launched.0);
        Ok(launched)
    }

    fn peer(&self, system: &Booted, state: &Path) -> Result<Command> {
        let mut command = Command::new("sh");
        command.args(["-c", self.args.peer.as_ref().context("the row `peer` needs --peer")?]);
        command.env("ROOT", system.root).env("STATE", state);
        Ok(command)
    }
}
