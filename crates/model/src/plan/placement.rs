//! Where a file's pages lay on the disk when the plan was made. It is only a hint.

use crate::units::{Bytes, DiskAddr, PageRange, Pages};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Placement {
    pub stamp: Stamp,
    /// The extents in ascending order. There are none if the file system does not report addresses.
    pub extents: Vec<Extent>,
}

/// Identifies one version of a file. It changes when the file is replaced or rewritten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub inode: u64,
    pub size: Bytes,
    pub modified_ns: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub pages: PageRange,
    /// The address of the first page, counted from the start of the file system.
    pub address: DiskAddr,
}

impl Placement {
    /// The address of a page, and the end of the range that is contiguous with it.
    ///
    /// A page in a hole gets the address of the next extent, so that it sorts beside it.
    pub fn locate(&self, page: Pages) -> Option<(DiskAddr, Pages)> {
        let extent = self.extents.get(self.extents.partition_point(|e| e.pages.end <= page))?;
        if page < extent.pages.start {
            return Some((extent.address, extent.pages.start));
        }
        Some((extent.address_of(page), extent.pages.end))
    }

    pub fn address_of(&self, page: Pages) -> Option<DiskAddr> {
        self.locate(page).map(|(address, _)| address)
    }
}

impl Extent {
    /// `page` must lie in this extent.
    pub fn address_of(&self, page: Pages) -> DiskAddr {
        self.address + (page - self.pages.start).bytes()
    }
}
