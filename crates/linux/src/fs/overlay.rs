//! overlayfs. Its files lie on its layers' file systems, which `storage::stack` finds.

use super::FileSystem;

#[derive(Debug)]
pub(super) struct Overlay;

impl FileSystem for Overlay {
    fn has_many_numbers(&self) -> bool {
        true
    }
}
