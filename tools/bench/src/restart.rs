//! A database that is restarted on a cold volume, with and without the pages that it had in use.

use crate::context::mount_point;
use crate::images::{BenchImage, FileSystem};
use crate::report::median;
use anyhow::{Context, Result};
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_bind, unmount};
use slowdisk::{DiskModel, Image, SlowDisk};
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

const RUNS: usize = 3;
const DATA: &str = "/var/lib/postgresql";
const NAME: [&str; 2] = ["--name", "db"];
const START: &str = "pg_ctlcluster 15 main start";
const STOP: &str = "pg_ctlcluster 15 main stop";
/// 5 million accounts, in 750 MB.
const FILL: &str = "su postgres -c 'pgbench --initialize --quiet --scale 50'";
/// The usual queries ask for a tenth of the accounts, in a thousand places.
const QUERY: &str = "\\set aid random(0, 999) * 5000 + random(1, 500)\n\
    SELECT abalance FROM pgbench_accounts WHERE aid = :aid;\n";
const QUERIES_BEFORE_CAPTURE: u32 = 100_000;
const QUERIES_TIMED: u32 = 20_000;

#[derive(Clone, Copy, Debug)]
enum Loader {
    Nothing,
    Vmtouch,
    Bootprefetch,
}

/// The system, mounted cold.
struct Postgres<'a> {
    root: &'a Path,
    disk: &'a SlowDisk,
    binary: &'a Path,
}

/// Prints the table. Each run of queries has a seed of its own.
pub fn run(model: DiskModel) -> Result<()> {
    let binary = &kit::release_binary()?;
    let base = Image::overlay(&BenchImage::Server.image(FileSystem::Ext4)?)?;
    let ((), filled) = with_server(&base, DiskModel::None, binary, |server| {
        fs::write(server.root.join("srv/query"), QUERY)?;
        server.shell(&format!("{START}; {FILL}; {STOP}")).map(drop)
    })?;
    let ((), captured) = with_server(&filled, model, binary, |server| {
        server.shell(START)?;
        server.query(QUERIES_BEFORE_CAPTURE)?;
        kit::run(server.bootprefetch().args(["plans", "capture", DATA]).args(NAME))?;
        server.shell(STOP).map(drop)
    })?;
    let loaders = [Loader::Nothing, Loader::Vmtouch, Loader::Bootprefetch];
    let mut figures = loaders.map(|_| [const { Vec::new() }; 4]);
    for _ in 0..RUNS {
        for (loader, figures) in loaders.iter().zip(&mut figures) {
            let (found, _) =
                with_server(&captured, model, binary, |server| server.restart(*loader))?;
            figures.iter_mut().zip(found).for_each(|(all, one)| all.push(one));
        }
    }
    println!("| Loaded by | Loading, s | MB | Queries, s | Once warm, s |\n|---|--:|--:|--:|--:|");
    for (loader, figures) in loaders.iter().zip(figures) {
        let cells = figures.map(|mut all| {
            let middle = median(&mut all).unwrap_or_default();
            format!("{middle:.2} ({:.2}–{:.2})", all[0], all[RUNS - 1])
        });
        println!("| {loader:?} | {} |", cells.join(" | "));
    }
    Ok(())
}

fn with_server<T>(
    image: &Image,
    model: DiskModel,
    binary: &Path,
    work: impl FnOnce(&Postgres) -> Result<T>,
) -> Result<(T, Image)> {
    let disk = SlowDisk::attach(image.clone(), model)?;
    let mounted = disk.mount(&mount_point()?)?;
    let root = mounted.path();
    mount_bind("/dev", root.join("dev"))?;
    let virtuals = [("proc", "proc"), ("run", "tmpfs"), ("dev/shm", "tmpfs")];
    for (point, kind) in virtuals {
        mount(kind, root.join(point), kind, MountFlags::empty(), None)?;
    }
    let server = Postgres { root, disk: &disk, binary };
    let result = work(&server);
    disk.set_model(DiskModel::None);
    if result.is_err() {
        // It may not have started.
        let _ = server.shell(STOP);
    }
    for point in ["proc", "run", "dev"] {
        unmount(root.join(point), UnmountFlags::DETACH)?;
    }
    mounted.unmount()?;
    Ok((result?, disk.image()))
}

impl Postgres<'_> {
    /// The seconds and megabytes of loading, and the seconds of the first and of warm queries.
    fn restart(&self, loader: Loader) -> Result<[f64; 4]> {
        self.disk.reset();
        let began = Instant::now();
        match loader {
            Loader::Nothing => String::new(),
            Loader::Vmtouch => {
                // The rest of the directory is the write-ahead log, which no query reads.
                let tables = self.root.join(&DATA[1..]).join("15/main/base");
                kit::run(Command::new("vmtouch").args(["-qt", "-m", "2G"]).arg(tables))?
            }
            Loader::Bootprefetch => kit::run(self.bootprefetch().arg("replay").args(NAME))?,
        };
        let (load_s, bytes) = (began.elapsed().as_secs_f64(), self.disk.counters().bytes);
        self.shell(START)?;
        let first_s = self.query(QUERIES_TIMED)?;
        self.disk.set_model(DiskModel::None);
        self.query(QUERIES_BEFORE_CAPTURE)?;
        let warm_s = self.query(QUERIES_TIMED)?;
        self.shell(STOP)?;
        Ok([load_s, bytes as f64 / 1e6, first_s, warm_s])
    }

    /// The seconds that one client takes, without its own start.
    fn query(&self, count: u32) -> Result<f64> {
        let said = self.shell(&format!("su postgres -c 'pgbench -n -f /srv/query -t {count}'"))?;
        let rate = said.split("tps = ").nth(1).and_then(|rest| rest.split(' ').next());
        Ok(f64::from(count) / rate.context("pgbench gives no rate")?.parse::<f64>()?)
    }

    fn shell(&self, script: &str) -> Result<String> {
        // The server must not take a port of the host's. Clients reach it by its socket in /run.
        let mut unshare = Command::new("unshare");
        kit::run(unshare.args(["--net", "chroot"]).arg(self.root).args(["sh", "-ec", script]))
    }

    fn bootprefetch(&self) -> Command {
        let mut command = Command::new(self.binary);
        command.arg("--root").arg(self.root);
        command
    }
}
