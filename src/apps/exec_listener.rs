//! Hears of every exec through fanotify. It is only told: no exec ever waits for us.

use crate::host::Host;
use crate::host::fanotify::Group;
use crate::host::lookup::{FileKey, Resolver, Status};
use crate::host::volume::Volumes;
use crate::plan::path::FilePath;
use crate::record::resolve::resolve;
use crate::sys::mapping::Mapping;
use nix::sys::fanotify::{FanotifyEvent, InitFlags, MarkFlags, MaskFlags};
use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// A program that starts this often in a second is part of a build or a script, and is warm.
const STORM_EXECS: u32 = 16;
const STORM_PERIOD: Duration = Duration::from_secs(1);
const DEAF_FOR: Duration = Duration::from_secs(10);
const SMALL_TOOL_BYTES: u64 = 256 << 10;

pub struct Exec {
    pub pid: i32,
    pub program: FilePath,
    pub key: FileKey,
    pub is_script: bool,
    /// Its first page had not arrived yet, and it is more than a small tool that runs another.
    pub is_cold: bool,
}

pub struct Execs {
    group: Group,
    counts: HashMap<FileKey, u32>,
    counted_since: Instant,
    /// When the programs that stormed are to be heard again.
    pub deaf_until: Option<Instant>,
}

impl Execs {
    pub fn new() -> io::Result<Self> {
        let group = Group::new(InitFlags::empty())?;
        Ok(Self { group, counts: HashMap::new(), counted_since: Instant::now(), deaf_until: None })
    }

    pub fn watch(&self, host: &Host, volumes: &Volumes) {
        for volume in volumes.iter() {
            if let Err(error) = self.group.watch(host, volume, MaskFlags::FAN_OPEN_EXEC) {
                log::debug!("launches from {} are not seen: {error}", volume.point);
            }
        }
    }

    /// One batch of what has happened.
    pub fn read(&mut self, host: &Host, volumes: &Volumes) -> Vec<Exec> {
        if self.counted_since.elapsed() > STORM_PERIOD {
            (self.counts, self.counted_since) = (HashMap::new(), Instant::now());
        }
        let events = self.group.read().unwrap_or_default();
        events.iter().filter_map(|event| self.take_in(host, volumes, event)).collect()
    }

    pub fn hear_all_again_if_due(&mut self) {
        if self.deaf_until.take_if(|until| *until <= Instant::now()).is_some() {
            self.group.stop_ignoring();
        }
    }

    fn take_in(&mut self, host: &Host, volumes: &Volumes, event: &FanotifyEvent) -> Option<Exec> {
        let file = event.fd()?;
        let status = Status::of(file).ok()?;
        let count = self.counts.entry(status.key()).or_default();
        *count += 1;
        if *count > STORM_EXECS {
            self.group.ignore(file, MaskFlags::FAN_OPEN_EXEC, MarkFlags::empty()).ok();
            self.deaf_until.get_or_insert(Instant::now() + DEAF_FOR);
            return None;
        }
        let resident = Mapping::new(file, &(0..1)).and_then(|first_page| first_page.resident());
        let (program, _) = resolve(host, volumes, &mut Resolver::new(host), file, &status)?;
        let mut head = [0; 2];
        let is_script = rustix::io::pread(file, &mut head, 0).is_ok() && head == *b"#!";
        let is_cold = resident.is_ok_and(|pages| pages.is_empty())
            && (is_script || status.stamp.size > SMALL_TOOL_BYTES);
        Some(Exec { pid: event.pid(), program, key: status.key(), is_script, is_cold })
    }
}

impl AsFd for Execs {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.group.as_fd()
    }
}
