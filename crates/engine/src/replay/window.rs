//! The window says how much reading may be under way at once, in seconds of the disk's time.
//!
//! A large window keeps the disk busy and lets neighbours merge into large requests. But a read
//! that the boot makes itself has to wait behind all of ours. So the window is smaller the more
//! someone else needs the disk.

use model::plan::cost::Model;

/// Who else needs the disk just now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Contention {
    /// The boot is held, or there is none.
    None,
    BootRunning,
    /// The boot has just had to wait for a read.
    BootWaiting,
    /// We are loading on a guess, so every other read comes first.
    OthersFirst,
}

pub(crate) fn window_s(model: &Model, contention: Contention) -> f64 {
    let queueing_s = match contention {
        Contention::None => 0.2,
        Contention::BootRunning => 0.08,
        Contention::BootWaiting => 0.04,
        Contention::OthersFirst => 0.01,
    };
    // A spinning disk needs a full queue to choose its nearest request from.
    let queueing_s = if model.seeks() { 8.0 * queueing_s } else { queueing_s };
    // The disk must also have work while an answer travels to us, and our next request to it.
    queueing_s + 2.0 * model.latency_s
}
