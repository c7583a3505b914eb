//! Finds out for whom a signal was meant, which the kernel does not tell its receiver.
//!
//! Only the command knows the monitor's pid. So if the front and the monitor get the same signal,
//! which we call *twins*, it was sent to their whole process group or control group. The command
//! has then received it too, and we must not pass it on.

use linux::sys::signals::ReceivedSignal;
use std::time::{Duration, Instant};

/// How long a signal waits for its twin. systemd signals a unit's processes one after the other.
const TWIN_DELAY: Duration = Duration::from_millis(25);
const STOP_SIGNALS: [i32; 3] = [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Audience {
    Front,
    Monitor,
    Group,
}

/// The signals whose audience is not certain yet, in order of arrival.
#[derive(Default)]
pub(super) struct UnsortedSignals(Vec<UnsortedSignal>);

struct UnsortedSignal {
    signal: ReceivedSignal,
    audience: Audience,
    arrived: Instant,
}

impl UnsortedSignals {
    /// `receiver` is the front or the monitor.
    pub(super) fn add(&mut self, signal: ReceivedSignal, receiver: Audience, now: Instant) {
        if signal.number == libc::SIGCONT {
            // SIGCONT makes the kernel discard pending stop signals, so their twins may never
            // arrive.
            self.0.retain(|earlier| !STOP_SIGNALS.contains(&earlier.signal.number));
        }
        // Standard signals merge while they are pending, so one may stand for several twins.
        let is_twin = |earlier: &&mut UnsortedSignal| {
            if signal.is_real_time() {
                earlier.signal == signal && ![receiver, Audience::Group].contains(&earlier.audience)
            } else {
                earlier.signal.number == signal.number && earlier.audience != receiver
            }
        };
        let most = if signal.is_real_time() { 1 } else { usize::MAX };
        let mut has_twin = false;
        for twin in self.0.iter_mut().filter(is_twin).take(most) {
            twin.audience = Audience::Group;
            has_twin = true;
        }
        if !has_twin {
            self.0.push(UnsortedSignal { signal, audience: receiver, arrived: now });
        }
    }

    /// Takes the signals whose audience can no longer change. While the front is stopped or busy,
    /// it may still hold unreported twins, so signals that the monitor has seen wait until
    /// `is_front_idle`.
    pub(super) fn take_sorted(
        &mut self,
        now: Instant,
        is_front_idle: bool,
    ) -> Vec<(ReceivedSignal, Audience)> {
        let is_sorted = |entry: &mut UnsortedSignal| match entry.audience {
            Audience::Front => now >= entry.arrived + TWIN_DELAY,
            Audience::Monitor => now >= entry.arrived + TWIN_DELAY && is_front_idle,
            Audience::Group => is_front_idle,
        };
        self.0.extract_if(.., is_sorted).map(|entry| (entry.signal, entry.audience)).collect()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = ReceivedSignal> {
        self.0.iter().map(|entry| entry.signal)
    }
}

#[cfg(test)]
mod tests {
    use super::Audience::{Front, Group, Monitor};
    use super::*;

    const REAL_TIME: i32 = 40;

    fn sorted(arrivals: &[(i32, Audience)], is_front_idle: bool) -> Vec<Audience> {
        let (mut signals, now) = (UnsortedSignals::default(), Instant::now());
        for &(number, receiver) in arrivals {
            signals.add(ReceivedSignal { number, sender: Some(7), value: None }, receiver, now);
        }
        assert_eq!(signals.take_sorted(now, false), []);
        let sorted = signals.take_sorted(now + TWIN_DELAY, is_front_idle);
        sorted.into_iter().map(|(_, audience)| audience).collect()
    }

    #[test]
    fn real_time_signals_pair_off_and_standard_ones_merge() {
        for order in [[Monitor, Front, Front], [Front, Monitor, Front], [Front, Front, Monitor]] {
            assert_eq!(sorted(&order.map(|to| (REAL_TIME, to)), true), [Group, Front]);
            assert!(
                sorted(&order.map(|to| (libc::SIGINT, to)), true).iter().all(|&to| to == Group)
            );
        }
    }

    #[test]
    fn the_monitors_signals_wait_for_a_front_that_is_busy() {
        let arrivals = [(libc::SIGHUP, Monitor), (libc::SIGINT, Front)];
        assert_eq!(sorted(&arrivals, false), [Front]);
        assert_eq!(sorted(&arrivals, true), [Monitor, Front]);
    }

    #[test]
    fn a_stop_signal_is_not_passed_on_after_the_sigcont_that_ended_it() {
        let arrivals = [(libc::SIGTSTP, Front), (libc::SIGCONT, Front), (libc::SIGCONT, Monitor)];
        assert_eq!(sorted(&arrivals, true), [Group]);
    }
}
