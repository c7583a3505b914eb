//! Tells whether the host took pages from the cache, which spoils a test that counts them.

use linux::sys::cachestat::evicted_pages;
use rustix::fs::{Mode, OFlags};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub struct Reclaim {
    counted_before: u64,
    /// No count of the kernel's shows what DAMON takes, but the files themselves do.
    found_evicted: AtomicBool,
    reads: Mutex<Vec<(PathBuf, Range<u64>)>>,
}

impl Reclaim {
    pub fn from_now() -> Self {
        let (found_evicted, reads) = Default::default();
        Self { counted_before: kit::reclaimed_pages(), found_evicted, reads }
    }

    pub fn check(&self, file: BorrowedFd, pages: &Range<u64>) {
        if evicted_pages(file, pages.clone().into()).is_ok_and(|count| count.0 > 0) {
            self.found_evicted.store(true, Relaxed);
        }
    }

    pub fn check_rereads(&self, reads: &[Range<u64>]) {
        let is_reread = |at: usize| reads[..at].iter().any(|old| old.contains(&reads[at].start));
        self.found_evicted.fetch_or((0..reads.len()).any(is_reread), Relaxed);
    }

    pub fn note_read(&self, path: PathBuf, pages: Range<u64>) {
        self.reads.lock().unwrap().push((path, pages));
    }

    /// It opens the files, so call it once the recording has ended.
    pub fn check_reads(&self) {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        for (path, pages) in self.reads.lock().unwrap().drain(..) {
            if let Ok(file) = rustix::fs::open(path, flags, Mode::empty()) {
                self.check(file.as_fd(), &pages);
            }
        }
    }

    pub fn has_happened(&self) -> bool {
        self.check_reads();
        self.found_evicted.load(Relaxed) || kit::reclaimed_pages() > self.counted_before
    }
}

#[cfg(test)]
mod tests {
    use super::super::residency::{assert_residency, assert_residency_eq};
    use super::super::{Machine, ONE_AT_A_TIME};
    use std::process::Command;

    const CASE: &str = "BOOTPREFETCH_FAILURE";

    fn fail(case: &str) {
        let mut machine = Machine::new();
        // Whatever the host does meanwhile must not count.
        machine.reclaim.counted_before = u64::MAX;
        let second_read = if case == "no reclaim" { 8..9 } else { 7..8 };
        machine.reclaim.check_rereads(&[0..8, second_read]);
        machine.write("/file", "lost");
        assert_residency_eq!(machine.path("/file").exists(), true);
        match case {
            "marked" => assert_residency!(machine.apps().len() == 1),
            "marked equality" | "no reclaim" => assert_residency_eq!(machine.apps(), ["/app"]),
            "contents" => assert_eq!(std::fs::read(machine.path("/file")).unwrap(), b"kept"),
            "command in an operand" => assert_residency_eq!(machine.planned("/file"), []),
            _ => assert_residency!(case.is_empty(), "{}", case.parse::<u8>().unwrap()),
        }
    }

    /// It runs itself, to see what `scripts/test` would see.
    #[test]
    fn only_a_residency_assertion_that_fails_after_reclaim_asks_for_a_retry() {
        if let Ok(case) = std::env::var(CASE) {
            return fail(&case);
        }
        let _turn = ONE_AT_A_TIME.lock();
        let thread = std::thread::current();
        let name = thread.name().unwrap();
        for (case, is_retried) in [
            ("contents", false),
            ("command in an operand", false),
            ("unwrap in a message", false),
            ("no reclaim", false),
            ("marked", true),
            ("marked equality", true),
        ] {
            let mut test = Command::new(std::env::current_exe().unwrap());
            test.args(["--exact", name, "--nocapture"]).env(CASE, case);
            let output = test.output().unwrap();
            let marker = format!("\nthe host reclaimed pages during {name}\n");
            let has_marker = String::from_utf8_lossy(&output.stderr).contains(&marker);
            assert_eq!((output.status.code(), has_marker), (Some(101), is_retried), "{case}");
        }
    }
}
