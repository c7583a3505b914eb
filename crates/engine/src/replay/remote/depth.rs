//! Keeps as many requests under way as a server can answer without making others wait.
//!
//! Each request is a blocking call on a thread of its own. Meanwhile we time a `statfs`, which queues
//! behind our requests just as the workload's own do. The depth grows while that stays quick.

use linux::logging::OrLog;
use linux::sync::SMALL_STACK;
use rustix::fs::fstatfs;
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

const MIN_DEPTH: usize = 4;
/// How much later than twice the quickest answer one may come.
const TOLERATED_DELAY: Duration = Duration::from_millis(10);
const PING_PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Depth<'a> {
    top: BorrowedFd<'a>,
    max: usize,
    pub now: usize,
    /// The round trip of a server that has nothing else to do.
    pub quickest: Duration,
}

impl<'a> Depth<'a> {
    /// `top` is a directory on the server.
    pub(super) fn new(top: BorrowedFd<'a>, max: usize) -> Self {
        Self { top, max, now: (2 * MIN_DEPTH).min(max), quickest: Duration::MAX }
    }

    /// Calls `work` for each item, beginning them in order, until it returns false.
    pub(super) fn run<T: Sync>(&mut self, items: &[T], work: impl Fn(&T) -> bool + Sync) {
        let [next, running, wanted] = [0, 0, self.now].map(AtomicUsize::new);
        let take_one = || {
            let goes_on = items.get(next.fetch_add(1, Relaxed)).is_some_and(&work);
            if !goes_on {
                next.fetch_max(items.len(), Relaxed);
            }
            goes_on
        };
        let take_turns = || {
            while running.load(Relaxed) <= wanted.load(Relaxed) && take_one() {}
            running.fetch_sub(1, Relaxed);
        };
        let has_more = || next.load(Relaxed) < items.len();
        thread::scope(|scope| {
            while has_more() {
                while running.load(Relaxed) < self.now && has_more() {
                    running.fetch_add(1, Relaxed);
                    let thread = thread::Builder::new().stack_size(SMALL_STACK);
                    if self.max == 1 || thread.spawn_scoped(scope, take_turns).is_err() {
                        running.fetch_sub(1, Relaxed);
                        take_one();
                    }
                }
                let began = Instant::now();
                fstatfs(self.top).or_log("ask the server");
                self.answered_after(began.elapsed());
                wanted.store(self.now, Relaxed);
                thread::sleep(PING_PAUSE);
            }
        });
    }

    fn answered_after(&mut self, delay: Duration) {
        self.quickest = self.quickest.min(delay);
        let is_prompt = delay <= 2 * self.quickest + TOLERATED_DELAY;
        let depth = if is_prompt { self.now * 3 / 2 } else { self.now * 3 / 4 };
        self.now = depth.max(MIN_DEPTH).min(self.max);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The depths that it moves between, at a server that works on `slots` requests at once.
    fn settled(slots: u32) -> (usize, usize) {
        let mut depth = Depth::new(rustix::fs::CWD, 64);
        depth.answered_after(Duration::from_millis(5));
        let mut step = |_| {
            let turns = u32::try_from(depth.now).unwrap().div_ceil(slots);
            depth.answered_after(Duration::from_millis(5) * turns);
            depth.now
        };
        let seen: Vec<_> = (0..50).map(&mut step).skip(20).collect();
        (*seen.iter().min().unwrap(), *seen.iter().max().unwrap())
    }

    #[test]
    fn it_grows_until_requests_queue_at_the_server() {
        assert_eq!(settled(1000), (64, 64));
        let (least, most) = settled(4);
        assert!(least >= 8 && most <= 24, "{least} to {most}");
    }

    #[test]
    fn each_item_is_taken_once_at_any_depth() {
        for max in [1, 2, 64] {
            let counts: Vec<_> = (0..500).map(|_| AtomicUsize::new(0)).collect();
            Depth::new(rustix::fs::CWD, max).run(&counts, |count| count.fetch_add(1, Relaxed) == 0);
            assert!(counts.iter().all(|count| count.load(Relaxed) == 1), "{max}");
        }
    }
}
