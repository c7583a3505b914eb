//! Safe wrappers for what the system call crates lack. The only `unsafe` in the product.
#![allow(unsafe_code)]

pub mod cachestat;
pub mod exchange;
pub mod fanotify;
pub mod fiemap;
pub mod handle;
pub mod lru;
pub mod mapping;
pub mod process;
pub mod ring;

use std::io;

/// A raw system call's result, or the error that it left in `errno`.
fn checked<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}
