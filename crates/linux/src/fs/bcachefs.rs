//! bcachefs, which has encryption of its own.

use super::FileSystem;

#[derive(Debug)]
pub(super) struct Bcachefs;

impl FileSystem for Bcachefs {
    fn may_encrypt(&self) -> bool {
        true
    }
}
