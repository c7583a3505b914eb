//! A tracefs instance of our own. Nothing is mounted anywhere, and no other tracer is disturbed.

use super::buffer::{self, Entry, Layout};
use crate::host::Host;
use crate::host::kernel::KernelDir;
use crate::sys::process::Watchdog;
use anyhow::{Context, Result};
use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, openat, unlinkat};
use rustix::io::Errno;
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use std::ffi::CString;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

const PREFIX: &str = "bootprefetch-";
const SMALLEST_BUFFER_KB: u64 = 8;

pub struct Instance {
    pub dir: KernelDir,
    processors: Vec<File>,
    layout: Layout,
    /// Dropped last. It removes the instance, also if we are killed.
    _remover: Watchdog,
}

impl Instance {
    /// Tracing is off until `tracing_on` is set.
    pub fn create(host: &Host, buffer_bytes: u64) -> Result<Self> {
        let mount = || {
            let context = fsopen("tracefs", FsOpenFlags::FSOPEN_CLOEXEC)?;
            fsconfig_create(&context)?;
            fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
        };
        let tracefs = mount().context("tracefs is not available")?;
        // Left by a logger that was killed together with its remover.
        let all = KernelDir::from(tracefs.try_clone()?).names("instances");
        let is_stale = |name: &&String| {
            name.strip_prefix(PREFIX)
                .is_some_and(|pid| host.kernel.proc.open(pid, OFlags::PATH).is_err())
        };
        for name in all.iter().filter(is_stale) {
            unlinkat(&tracefs, format!("instances/{name}"), AtFlags::REMOVEDIR).ok();
        }
        let path = CString::new(format!("instances/{PREFIX}{}", std::process::id()))?;
        let remover = Watchdog::new(tracefs.as_fd(), None, || {
            // It is busy for as long as a dying process has its files open.
            (0..200).find(|_| {
                let is_busy = unlinkat(&tracefs, &*path, AtFlags::REMOVEDIR) == Err(Errno::BUSY);
                is_busy.then(|| std::thread::sleep(Duration::from_millis(10))).is_none()
            });
        })?;
        mkdirat(&tracefs, &*path, Mode::RWXU).context("cannot make a tracefs instance")?;
        let dir = KernelDir::from(openat(
            &tracefs,
            &*path,
            OFlags::PATH | OFlags::CLOEXEC,
            Mode::empty(),
        )?);
        let layout = dir.text("events/header_page").as_deref().and_then(Layout::parse);
        let layout = layout.context("the trace buffer's format is not understood")?;
        let mut instance = Self { dir, processors: Vec::new(), layout, _remover: remover };
        let names = instance.dir.names("per_cpu");
        let each_kb = (buffer_bytes >> 10) / names.len().max(1) as u64;
        instance.set("tracing_on", "0")?;
        instance.set("trace_clock", "mono")?;
        instance.set("buffer_size_kb", &each_kb.max(SMALLEST_BUFFER_KB).to_string())?;
        // A processor that is offline has no buffer to open.
        let open = |name| {
            instance
                .dir
                .open(&format!("per_cpu/{name}/trace_pipe_raw"), OFlags::RDONLY | OFlags::NONBLOCK)
                .ok()
        };
        instance.processors = names.iter().filter_map(open).collect();
        Ok(instance)
    }

    pub fn set(&self, file: &str, value: &str) -> Result<()> {
        let written = self
            .dir
            .open(file, OFlags::WRONLY)
            .and_then(|mut file| file.write_all(value.as_bytes()));
        written.with_context(|| format!("cannot set the trace instance's {file}"))
    }

    pub fn drain(&mut self, mut take: impl FnMut(Entry)) {
        let mut page = vec![0; self.layout.page_bytes];
        for processor in &mut self.processors {
            while let Ok(length @ 1..) = processor.read(&mut page) {
                buffer::entries(&page[..length], &self.layout, &mut take);
            }
        }
    }
}
