//! The program that runs during a boot, in the initramfs and from the units.
//!
//! Every byte of it is read from the slow disk before it can help, so it holds the engine and
//! nothing else: no help texts, no reports, no installer. It accepts only the command lines that
//! our own hooks and units use. The full `bootprefetch` carries this program inside it, and
//! `install` writes it out.
#![forbid(unsafe_code)]

use anyhow::{Context, Result};
use engine::boot::commands::{self, DEFAULT_RUNTIME_DIR, warn_and_succeed};
use engine::boot::{Origin, launch};
use engine::settings::Settings;
use engine::setup::Setup;
use engine::store::{BINARY, SPARE_COPY};
use engine::workload::Workload;
use linux::Host;
use linux::files::lookup::Resolver;
use linux::mounts::volume::Volumes;
use rustix::fs::{AtFlags, statat};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::sync::Arc;

fn main() -> ExitCode {
    // The build leaves this program's unwind tables out, to save space.
    linux::sys::process::forbid_backtraces();
    linux::logging::init(log::LevelFilter::Info);
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let words: Vec<_> = arguments.iter().map(|word| word.to_str().unwrap_or_default()).collect();
    let (root, runtime_dir) = (Path::new("/"), Path::new(DEFAULT_RUNTIME_DIR));
    warn_and_succeed(match words[..] {
        ["--root", _, "start", "--initramfs"] => {
            launch(arguments[1].as_ref(), runtime_dir, Origin::Initramfs)
        }
        ["resume"] => launch(root, runtime_dir, Origin::Unit),
        ["phase", name] => commands::phase(runtime_dir, name),
        ["finish"] => commands::finish(root, runtime_dir, false),
        ["finish", "--when-settled"] => commands::finish(root, runtime_dir, true),
        ["later"] => commands::later(root, runtime_dir),
        ["merge"] => merge(root, runtime_dir),
        ["reorder", "--recover"] => recover(root),
        _ => {
            log::error!("this program is for the boot's own units: run {BINARY}");
            return ExitCode::from(2);
        }
    })
}

fn merge(root: &Path, runtime_dir: &Path) -> Result<()> {
    let host = Arc::new(Host::open(root)?);
    let settings = Settings::load(&host.root)?;
    commands::merge(&Setup::new(host, settings, Workload::Boot, runtime_dir))
}

/// Becomes the full program, but only if a reorder was interrupted. No other boot has to read that.
fn recover(root: &Path) -> Result<()> {
    let host = Host::open(root)?;
    let (volumes, mut resolver) = (Volumes::scan(&host)?, Resolver::new(&host));
    let exchanging = volumes.iter().filter(|volume| volume.may_have_spare_copy());
    let mut mounts = exchanging.filter_map(|volume| resolver.enter(volume).ok());
    if !mounts.any(|mount| statat(mount.top(), SPARE_COPY, AtFlags::SYMLINK_NOFOLLOW).is_ok()) {
        return Ok(());
    }
    Err(Command::new(BINARY).args(["reorder", "--recover"]).exec()).context(BINARY)
}
