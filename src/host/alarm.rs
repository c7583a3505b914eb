//! Has the kernel continue this process if it is stopped, for as long as others depend on it.

use nix::sys::signal::{SigEvent, SigSet, SigevNotify, SigmaskHow, Signal};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

/// The first ends a stop. The others are for one that came after it, before we could wind it again.
const SHOTS_S: [u64; 3] = [1, 5, 30];
const WINDING_PERIOD: Duration = Duration::from_millis(500);

/// Dropping it lets a stop last again.
pub struct Alarm {
    _keep_winding: Sender<()>,
}

impl Alarm {
    /// It starts a thread. Without a thread or a timer to be had, it does nothing.
    pub fn set() -> Self {
        let ((keep_winding, dropped), (wound, is_wound)) = (mpsc::channel(), mpsc::channel::<()>());
        let wind = move || {
            let wake = SigevNotify::SigevSignal { signal: Signal::SIGCONT, si_value: 0 };
            let timer = |_| Timer::new(ClockId::CLOCK_MONOTONIC, SigEvent::new(wake));
            let mut timers = SHOTS_S.iter().map(timer).collect::<nix::Result<Vec<_>>>()?;
            // Single shots, since kernels differ in whether an ignored signal's timer repeats.
            let mut wind_all = || {
                timers.iter_mut().zip(SHOTS_S).try_for_each(|(timer, seconds)| {
                    let shot = Expiration::OneShot(Duration::from_secs(seconds).into());
                    timer.set(shot, TimerSetTimeFlags::empty())
                })
            };
            wind_all()?;
            drop(wound);
            while dropped.recv_timeout(WINDING_PERIOD) == Err(RecvTimeoutError::Timeout) {
                wind_all()?;
            }
            nix::Result::Ok(())
        };
        // The thread inherits this mask, and so takes no signal that is meant for another.
        let earlier = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK);
        thread::Builder::new().name("alarm".into()).spawn(wind).ok();
        earlier.and_then(|mask| mask.thread_set_mask()).ok();
        is_wound.recv().ok();
        Self { _keep_winding: keep_winding }
    }
}
