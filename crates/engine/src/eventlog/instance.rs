//! A tracefs instance of our own. It has no mount point, and it disturbs no other tracer.

use super::buffer::{self, BufferEntry, BufferLayout};
use anyhow::{Context, Result};
use linux::Host;
use linux::kernel::{KernelDir, mount_detached};
use linux::logging::OrLog;
use linux::sys::process::Watchdog;
use model::units::Bytes;
use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, openat, unlinkat};
use rustix::io::Errno;
use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

/// An instance is named by this and the pid of its owner.
const NAME_PREFIX: &str = "bootprefetch-";
const MIN_BUFFER_PER_CPU: Bytes = Bytes::kib(8);
const MAX_REMOVAL_ATTEMPTS: u32 = 200;
const REMOVAL_RETRY_DELAY: Duration = Duration::from_millis(10);

pub(crate) struct TraceInstance {
    pub dir: KernelDir,
    /// Each CPU's `trace_pipe_raw`.
    cpu_buffers: Vec<File>,
    layout: BufferLayout,
    /// Removes the instance, even if we are killed. It must be dropped after the files above.
    _remover: InstanceRemover,
}

/// Removes the instance when it is dropped. If we die first, its watchdog does so.
struct InstanceRemover {
    tracefs: OwnedFd,
    path: CString,
    _watchdog: Watchdog,
}

impl Drop for InstanceRemover {
    fn drop(&mut self) {
        remove_when_idle(&self.tracefs, &self.path);
    }
}

impl TraceInstance {
    /// `buffer_size` is for all CPUs together. Tracing is off until `tracing_on` is set.
    pub fn create(host: &Host, buffer_size: Bytes) -> Result<Self> {
        let tracefs = mount_detached("tracefs").context("tracefs is not available")?;
        remove_stale_instances(&tracefs, host)?;

        let path = CString::new(format!("instances/{NAME_PREFIX}{}", std::process::id()))?;
        let watchdog = Watchdog::new(tracefs.as_fd(), None, || remove_when_idle(&tracefs, &path))?;
        let remover = InstanceRemover { tracefs, path, _watchdog: watchdog };
        let InstanceRemover { tracefs, path, .. } = &remover;
        mkdirat(tracefs, path, Mode::RWXU).context("cannot make a tracefs instance")?;
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        let dir = KernelDir::from(openat(tracefs, path, flags, Mode::empty())?);
        let layout = dir.text("events/header_page").as_deref().and_then(BufferLayout::parse);
        let layout = layout.context("the trace buffer's format is not understood")?;

        let mut instance = Self { dir, cpu_buffers: Vec::new(), layout, _remover: remover };
        instance.set("tracing_on", "0")?;
        instance.set("trace_clock", "mono")?;
        instance.open_buffers(buffer_size)?;
        Ok(instance)
    }

    fn open_buffers(&mut self, total_size: Bytes) -> Result<()> {
        let cpus = self.dir.names("per_cpu");
        let size = (total_size / cpus.len().max(1) as u64).max(MIN_BUFFER_PER_CPU);
        self.set("buffer_size_kb", &(size.0 / 1024).to_string())?;
        for cpu in cpus {
            let path = format!("per_cpu/{cpu}/trace_pipe_raw");
            // A CPU that is offline has no buffer to open.
            if let Ok(buffer) = self.dir.open(&path, OFlags::RDONLY | OFlags::NONBLOCK) {
                self.cpu_buffers.push(buffer);
            }
        }
        Ok(())
    }

    /// Writes one of the instance's control files.
    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        self.dir
            .open(name, OFlags::WRONLY)
            .and_then(|mut file| file.write_all(value.as_bytes()))
            .with_context(|| format!("cannot set the trace instance's {name}"))
    }

    /// Empties the buffers one CPU after another, so the entries are not in order of time.
    pub fn drain(&mut self, mut visit: impl FnMut(BufferEntry)) {
        let mut page = vec![0; self.layout.page_bytes];
        for cpu_buffer in &mut self.cpu_buffers {
            // An empty buffer gives `EAGAIN`.
            while let Ok(length @ 1..) = cpu_buffer.read(&mut page) {
                if buffer::entries(&page[..length], &self.layout, &mut visit).is_none() {
                    log::debug!("a page of the trace buffer is malformed");
                }
            }
        }
    }
}

/// A logger that was killed together with its remover leaves its instance behind.
fn remove_stale_instances(tracefs: &OwnedFd, host: &Host) -> Result<()> {
    for name in KernelDir::from(tracefs.try_clone()?).names("instances") {
        let Some(pid) = name.strip_prefix(NAME_PREFIX) else { continue };
        if host.kernel.proc.open(pid, OFlags::PATH).is_err() {
            unlinkat(tracefs, format!("instances/{name}"), AtFlags::REMOVEDIR)
                .or_log(format_args!("remove the stale trace instance {name}"));
        }
    }
    Ok(())
}

/// An instance is busy for as long as a dying process has its files open.
/// This also runs in the watchdog's forked child, so it must not allocate or log.
fn remove_when_idle(tracefs: &OwnedFd, path: &CStr) {
    for _ in 0..MAX_REMOVAL_ATTEMPTS {
        if unlinkat(tracefs, path, AtFlags::REMOVEDIR) != Err(Errno::BUSY) {
            return;
        }
        std::thread::sleep(REMOVAL_RETRY_DELAY);
    }
}
