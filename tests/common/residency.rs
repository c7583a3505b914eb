//! Assertions that a host can fail by taking pages from the cache. `scripts/test` retries no others.
//!
//! They are for pages in memory, tallies, counts of requests, and what a plan learned from those.
//! Contents and safety get a plain `assert!`. The operands are evaluated before the mark is set,
//! so an `unwrap` or a failed command among them is not marked.
#![allow(unused_macros, unused_imports)] // Each test program uses a part of it.

use std::cell::Cell;

thread_local! {
    static HAS_FAILED: Cell<bool> = const { Cell::new(false) };
}

/// As `assert!`.
macro_rules! assert_residency {
    ($holds:expr $(, $($message:tt)+)?) => {
        if !$holds {
            let parts = [stringify!($holds).to_owned(), $(format!($($message)+))?];
            $crate::common::residency::fail(&parts.join(": "));
        }
    };
}

/// As `assert_eq!`.
macro_rules! assert_residency_eq {
    ($left:expr, $right:expr $(, $($message:tt)+)?) => {
        match (&$left, &$right) {
            (left, right) if *left == *right => {}
            (left, right) => {
                let parts = [format!("{left:?} is not {right:?}"), $(format!($($message)+))?];
                $crate::common::residency::fail(&parts.join(": "));
            }
        }
    };
}

pub(crate) use {assert_residency, assert_residency_eq};

/// As `eventually`.
#[track_caller]
pub fn eventually_resident(what: &str, is_true: impl Fn() -> bool) {
    assert_residency!(super::comes_true(is_true), "gave up waiting until {what}");
}

#[track_caller]
pub fn fail(message: &str) -> ! {
    HAS_FAILED.set(true);
    panic!("residency assertion failed: {message}");
}

/// Whether one of these assertions began this thread's panic. It says so only once.
pub(super) fn take_failure() -> bool {
    HAS_FAILED.take() && std::thread::panicking()
}
