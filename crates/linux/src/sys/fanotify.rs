//! Takes over a fanotify group that another process has created.

use nix::sys::fanotify::Fanotify;
use std::os::fd::OwnedFd;

/// `descriptor` must be what the previous recorder sent as its group.
pub fn adopt(descriptor: OwnedFd) -> Fanotify {
    // SAFETY: only a recorder of ours, running as root, can have sent it over the control socket.
    unsafe { Fanotify::from_owned_fd(descriptor) }
}
