//! Safe wrappers for the system calls that rustix and nix lack. This is the only `unsafe` code in
//! the product.
#![allow(unsafe_code)]

pub(crate) mod btrfs;
pub mod cachestat;
pub mod deferral;
pub(crate) mod device_mapper;
pub mod exchange;
pub mod fanotify;
pub mod fiemap;
pub mod handle;
pub mod inherited;
pub mod loop_device;
pub mod lru;
pub mod mapping;
pub mod perf;
pub mod process;
pub mod ring;
pub mod share;
pub mod signals;

use std::io;

/// A raw system call's result, or the error that it left in `errno`.
fn checked<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}
