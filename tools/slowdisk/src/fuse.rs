//! A FUSE file system that holds the image as its one file.

use crate::server::Server;
use anyhow::{Context, Result};
use fuser::{
    BackgroundSession, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags,
    Generation, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request, Session, SessionACL, WriteFlags,
};
use rustix::mount::MountFlags;
use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

pub const FILE_NAME: &str = "slowdisk";
const FILE: INodeNo = INodeNo(2);
const FOREVER: Duration = Duration::from_secs(1 << 20);
const MAX_REQUEST: u32 = 1 << 20;
const MAX_IN_FLIGHT: u16 = 1024;

/// Mounts the file system on `dir`. The session ends when its last user has gone.
pub fn serve(server: Arc<Server>, dir: &Path) -> Result<BackgroundSession> {
    let channel = File::options().read(true).write(true).open("/dev/fuse");
    let channel = channel.context("cannot open /dev/fuse")?;
    let options = format!("fd={},rootmode=40000,user_id=0,group_id=0", channel.as_raw_fd());
    rustix::mount::mount(FILE_NAME, dir, "fuse", MountFlags::empty(), &*CString::new(options)?)
        .context("cannot mount a FUSE file system")?;
    let files = OneFile(server);
    Ok(Session::from_fd(files, channel.into(), SessionACL::All, Config::default())?.spawn()?)
}

struct OneFile(Arc<Server>);

impl OneFile {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        FileAttr {
            ino,
            size: self.0.image().size(),
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if ino == FILE { FileType::RegularFile } else { FileType::Directory },
            perm: 0o700,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

impl Filesystem for OneFile {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without a timeout, a killed process waits for ever on its own dead server. Kernels before
        // 6.14 have none, and are used all the same.
        let _ = config.set_request_timeout(Duration::from_secs(45));
        let accepted = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok()
            && config.set_max_write(MAX_REQUEST).is_ok()
            && config.set_max_background(MAX_IN_FLIGHT).is_ok()
            && config.set_congestion_threshold(MAX_IN_FLIGHT).is_ok();
        if accepted { Ok(()) } else { Err(io::Error::other("FUSE lacks asynchronous direct I/O")) }
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == FILE_NAME {
            reply.entry(&FOREVER, &self.attributes(FILE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOREVER, &self.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.0.submit(offset, length.into(), reply);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.0.write(offset, data) {
            Ok(()) => reply.written(data.len() as u32),
            Err(_) => reply.error(Errno::EIO),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        if let Some(writes) = &mut self.0.state().writes {
            writes.flush();
        }
        reply.ok();
    }
}
