//! xfs. It caches its metadata in buffers of its own, so only look-ups can load that.

use super::{FileSystem, PageMover};

#[derive(Debug)]
pub(super) struct Xfs;

impl FileSystem for Xfs {
    fn mover(&self) -> Result<&'static dyn PageMover, &'static str> {
        Err("is not supported: it exchanges ranges only with an optional feature, and never \
             safely for reflinks")
    }
}
