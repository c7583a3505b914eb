//! Keeps this process from being stopped for long while a boot or a command depends on it.
//!
//! A thread keeps re-arming timers that would send us SIGCONT. A stop freezes that thread too, so a
//! timer then fires and the kernel continues us.

use crate::logging::OrLog;
use nix::sys::signal::{SigEvent, SigSet, SigevNotify, SigmaskHow, Signal};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

/// The first timer ends a stop. The later ones are for the case that we are stopped again before we
/// can re-arm it.
const DELAYS: [Duration; 3] =
    [Duration::from_secs(1), Duration::from_secs(5), Duration::from_secs(30)];
const REARM_PERIOD: Duration = Duration::from_millis(500);

/// The protection lasts until this value is dropped.
pub struct Alarm {
    _keep_alive: Sender<()>,
}

impl Alarm {
    /// Starts the thread. If no thread or timer can be created, there is no protection, and that is
    /// not an error.
    #[expect(clippy::unused_result_ok, reason = "the receive ends when the sender is dropped")]
    pub fn set() -> Self {
        let (keep_alive, dropped) = mpsc::channel();
        let (armed, until_armed) = mpsc::channel();
        // The thread inherits this mask, and so takes no signal that is meant for another.
        let earlier = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK);
        let thread = thread::Builder::new().name("alarm".into());
        thread.spawn(move || keep_armed(armed, &dropped)).or_log("start the alarm");
        earlier.and_then(|mask| mask.thread_set_mask()).or_log("restore the signal mask");
        until_armed.recv().ok();
        Self { _keep_alive: keep_alive }
    }
}

fn keep_armed(armed: Sender<()>, dropped: &Receiver<()>) -> nix::Result<()> {
    let wake = SigevNotify::SigevSignal { signal: Signal::SIGCONT, si_value: 0 };
    let new_timer = |_| Timer::new(ClockId::CLOCK_MONOTONIC, SigEvent::new(wake));
    let mut timers = DELAYS.iter().map(new_timer).collect::<nix::Result<Vec<_>>>()?;
    arm(&mut timers)?;
    drop(armed);
    while dropped.recv_timeout(REARM_PERIOD) == Err(RecvTimeoutError::Timeout) {
        arm(&mut timers)?;
    }
    Ok(())
}

/// One-shot timers, since kernels differ in whether the timer of an ignored signal repeats.
fn arm(timers: &mut [Timer]) -> nix::Result<()> {
    for (timer, delay) in timers.iter_mut().zip(DELAYS) {
        timer.set(Expiration::OneShot(delay.into()), TimerSetTimeFlags::empty())?;
    }
    Ok(())
}
