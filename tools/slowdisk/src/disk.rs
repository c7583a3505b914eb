//! The assembled disk.

use crate::loopdev::LoopDevice;
use crate::server::Server;
use crate::{
    DiskModel, Image, LoggedRead, MountedDevice, ReadCounters, WriteFault, WriteLog, fuse,
};
use anyhow::Result;
use rustix::mount::{UnmountFlags, unmount};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

#[derive(Clone, Copy, Debug)]
pub struct DiskOptions {
    pub model: DiskModel,
    /// What the device claims in sysfs, which need not be true.
    pub rotational: bool,
    pub read_ahead_kb: u32,
    /// Whether to keep every read for [`SlowDisk::log`].
    pub log: bool,
}

impl From<DiskModel> for DiskOptions {
    fn from(model: DiskModel) -> Self {
        Self { model, rotational: model.is_rotational(), read_ahead_kb: 128, log: false }
    }
}

/// A loop device with a model's timing. It goes when this is dropped and nothing else holds it.
pub struct SlowDisk {
    device: LoopDevice,
    server: Arc<Server>,
}

impl SlowDisk {
    /// `options` is a [`DiskModel`] or [`DiskOptions`]. Needs root.
    pub fn attach(image: Image, options: impl Into<DiskOptions>) -> Result<Self> {
        let options = options.into();
        let server = Arc::new(Server::new(image, options.model, options.log));
        let dir = tempfile::tempdir()?;
        let session = fuse::serve(server.clone(), dir.path())?;
        let (timer, closer) = (server.clone(), server.clone());
        std::thread::spawn(move || timer.run());
        std::thread::spawn(move || {
            // However the session ends, the timing thread must end too.
            let _ = session.join();
            closer.stop();
        });
        let device = LoopDevice::attach(&dir.path().join(fuse::FILE_NAME));
        // From here the loop device alone keeps the file system, and so the threads, alive.
        unmount(dir.path(), UnmountFlags::DETACH)?;
        let mut device = device?;
        device.set("scheduler", "mq-deadline")?;
        device.set("rotational", if options.rotational { "1" } else { "0" })?;
        // Last, because writing `rotational` resets it.
        device.set("read_ahead_kb", &options.read_ahead_kb.to_string())?;
        Ok(Self { device, server })
    }

    /// Such as `/dev/loop3`.
    pub fn device(&self) -> &Path {
        self.device.path()
    }

    /// Mounts with default options. [`MountedDevice::new`] takes others.
    pub fn mount(&self, dir: &Path) -> Result<MountedDevice> {
        MountedDevice::new(self.device(), dir, "defaults")
    }

    /// Changes a setting of the request queue for as long as the disk is attached.
    pub fn set_queue(&mut self, setting: &str, value: &str) -> Result<()> {
        self.device.set(setting, value)
    }

    /// Changes the timing, for example to [`DiskModel::None`] for work that is not measured.
    pub fn set_model(&self, model: DiskModel) {
        self.server.state().device.set_model(model);
    }

    /// The reads completed since the last reset.
    pub fn counters(&self) -> ReadCounters {
        self.server.state().counters
    }

    /// The reads since the last reset, in order of completion. Empty without [`DiskOptions::log`].
    pub fn log(&self) -> Vec<LoggedRead> {
        self.server.state().log.clone().unwrap_or_default()
    }

    /// Clears the counters and the log, and restarts the log's clock.
    pub fn reset(&self) {
        let mut state = self.server.state();
        state.counters = ReadCounters::default();
        if let Some(log) = &mut state.log {
            log.clear();
        }
        state.reset_at = Instant::now();
    }

    /// From now on, keeps every flush, and what each write stored, for [`Self::take_writes`].
    pub fn log_writes(&self) {
        let log = WriteLog::new(self.image());
        self.server.state().writes = Some(log);
    }

    pub fn take_writes(&self) -> Option<WriteLog> {
        self.server.state().writes.take()
    }

    /// From now on, acknowledges and drops every write of a block with these contents.
    pub fn lose_writes_of(&self, block: &[u8]) {
        self.spoil_writes_of(block, std::iter::repeat(Some(WriteFault::Lost)));
    }

    /// The next writes of a block with these contents meet these faults in turn. `None` spares one.
    pub fn spoil_writes_of(
        &self,
        block: &[u8],
        faults: impl IntoIterator<Item = Option<WriteFault>, IntoIter: Send + 'static>,
    ) {
        let wanted = block.to_vec();
        self.spoil_writes_if(move |block| block == wanted, faults);
    }

    /// The same for all the blocks that `applies` accepts.
    pub fn spoil_writes_if(
        &self,
        applies: impl Fn(&[u8]) -> bool + Send + 'static,
        faults: impl IntoIterator<Item = Option<WriteFault>, IntoIter: Send + 'static>,
    ) {
        self.server.state().faults.scripts.push((Box::new(applies), Box::new(faults.into_iter())));
    }

    /// From now on, no write is spoilt. Blocks that cannot be read stay so until they are written.
    pub fn stop_spoiling(&self) {
        self.server.state().faults.scripts.clear();
    }

    /// The current contents, which for an overlay are a snapshot. Unmount first.
    pub fn image(&self) -> Image {
        self.server.image().clone()
    }
}
