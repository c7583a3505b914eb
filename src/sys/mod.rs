//! Safe wrappers for what the system call crates lack. The only `unsafe` in the product.
#![allow(unsafe_code)]

pub mod cachestat;
pub(crate) mod deferral;
pub(crate) mod device_mapper;
pub(crate) mod exchange;
pub(crate) mod fanotify;
pub(crate) mod fiemap;
pub(crate) mod handle;
pub(crate) mod inherited;
pub(crate) mod loop_device;
pub(crate) mod lru;
pub mod mapping;
pub(crate) mod perf;
pub(crate) mod process;
pub(crate) mod ring;
pub(crate) mod signals;

use std::io;

/// A raw system call's result, or the error that it left in `errno`.
fn checked<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}
