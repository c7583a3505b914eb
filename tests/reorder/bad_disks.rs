//! Disks that spoil what a run writes, when the run lives to see it.

use crate::common::{Machine, PAGE, shell};
use crate::fixture::*;
use slowdisk::WriteFault::{Corrupted, Failed, Lost, Unreadable};
use std::fs::{self, File};
use std::process::Output;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

fn kept(machine: &Machine) -> String {
    shell("find $1 -name 'bootprefetch-rescue*'", machine.scratch.path())
}

/// Runs a reorder that must fail, and yet leave every file as it was. Returns its message.
#[track_caller]
fn harmless_failure(machine: &mut Machine) -> String {
    let before = inventory(&machine.path("/"));
    machine.power_cycle();
    let message = machine.refusal(&["reorder"]);
    assert_eq!(kept(machine), "", "{message}");
    machine.power_cycle();
    assert!(try_inventory(&machine.path("/")).is_ok_and(|now| now == before), "harmed: {message}");
    machine.drive.unmount();
    is_clean(machine.drive.disk.device()).unwrap();
    message
}

#[track_caller]
fn assert_restored(machine: &mut Machine, file: u64, message: &str) {
    assert!(message.contains("it was restored"), "{message}");
    machine.power_cycle();
    assert!(fs::read(machine.path(name(file))).unwrap() == whole(file), "harmed: {message}");
    assert_eq!(kept(machine), "");
}

/// Does `meddle` to a file again and again, also between its move and its check.
fn reorder_beside(machine: &mut Machine, file: u64, meddle: impl Fn(&File) + Sync) -> Output {
    machine.trace("-o /dev/null -e trace=syncfs -e inject=syncfs:delay_exit=500ms:when=2");
    let (file, done) = (File::open(machine.path(name(file))).unwrap(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                meddle(&file);
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        });
        let output = machine.output(&["reorder"]);
        done.store(true, Relaxed);
        output
    })
}

#[test]
fn a_chmod_is_not_taken_for_a_write_that_explains_the_difference() {
    let mut machine = learned();
    spoil(&machine, 3, &[Some(Corrupted)]);
    let output = reorder_beside(&mut machine, 3, |file| {
        file.set_permissions(file.metadata().unwrap().permissions()).unwrap();
    });
    machine.power_cycle();
    let now = fs::read(machine.path(name(3))).unwrap();
    assert!(now == contents(&name(3), PAGES * PAGE + 123), "harmed: {output:?}");
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_file_whose_writes_are_lost_is_moved_back() {
    let mut machine = learned();
    spoil(&machine, 3, &[Some(Lost); 9]);
    let message = harmless_failure(&mut machine);
    assert!(message.contains(&format!("{}: reads differently", name(3))), "{message}");
}

#[test]
fn every_bad_file_of_a_batch_is_moved_back_and_named() {
    let mut machine = learned();
    for (file, fault) in [(3, Corrupted), (20, Unreadable), (41, Corrupted)] {
        spoil(&machine, file, &[Some(fault)]);
    }
    let message = harmless_failure(&mut machine);
    for (file, cause) in [(3, "reads differently"), (20, "cannot be read"), (41, "reads diff")] {
        assert!(message.contains(&format!("{}: {cause}", name(file))), "{message}");
    }
}

#[test]
fn a_failed_flush_moves_the_batch_back() {
    let mut machine = learned();
    spoil(&machine, 3, &[Some(Failed)]);
    let message = harmless_failure(&mut machine);
    assert!(message.contains("cannot be written: Input/output error"), "{message}");
}

#[test]
fn a_move_that_fails_does_not_skip_the_check_of_those_before_it() {
    let mut machine = learned();
    (0..FILES).for_each(|file| spoil(&machine, file, &[Some(Corrupted)]));
    // The survey makes two calls for this file, and one more precedes its three moves.
    let last = machine.path(name(30));
    machine.trace(&format!("-o /dev/null -P {} -e inject=ioctl:error=EIO:when=5", last.display()));
    let message = harmless_failure(&mut machine);
    assert!(message.contains(&format!("{} cannot be moved", name(30))), "{message}");
    assert!(message.contains(&format!("{}: reads differently", name(30))), "{message}");
}

#[test]
fn a_file_is_restored_if_the_move_back_is_spoilt_too() {
    let mut machine = learned();
    spoil(&machine, 3, &[Some(Corrupted), Some(Corrupted), Some(Unreadable)]);
    let message = machine.refusal(&["reorder"]);
    assert_restored(&mut machine, 3, &message);
}

#[test]
fn a_file_is_restored_if_the_cache_has_lost_its_pages() {
    let mut machine = learned();
    spoil(&machine, 3, &[Some(Corrupted)]);
    let output = reorder_beside(&mut machine, 3, |file| {
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    });
    assert_restored(&mut machine, 3, &String::from_utf8_lossy(&output.stderr));
}

#[test]
fn nothing_moves_if_the_spare_copy_or_its_index_is_spoilt() {
    let is_first_page: fn(&[u8]) -> bool = |block| block == contents(&name(3), PAGE);
    for applies in [is_first_page, is_spare_index] {
        let mut machine = learned();
        let layout = |machine: &Machine| shell("filefrag -e $1/*/*", machine.path("/files"));
        let before = layout(&machine);
        // The lost write comes first: it does no harm to a block that has those bytes already.
        let faults = [Lost, Corrupted, Failed, Unreadable];
        machine.drive.disk.spoil_writes_if(applies, faults.map(Some));
        for fault in faults {
            let message = machine.refusal(&["reorder", "--force"]);
            assert!(message.contains("its files were not moved"), "{fault:?}: {message}");
            machine.power_cycle();
            assert_eq!((layout(&machine), kept(&machine)), (before.clone(), String::new()));
        }
    }
}

/// What `doctor` and `report`, as JSON and as text, each say of `words`.
fn mentions(machine: &Machine, words: &str) -> [bool; 3] {
    let said = |command| String::from_utf8(machine.output(&[command]).stdout).unwrap();
    let is_fault = |line: &str| line.starts_with("FAULT") && line.contains(words);
    let [doctor, text] = ["doctor", "report"].map(|command| said(command).lines().any(is_fault));
    [doctor, machine.report()["damage"].to_string().contains(words), text]
}

#[test]
fn damage_at_shutdown_is_named_by_doctor_and_report_until_it_is_dealt_with() {
    let mut machine = learned();
    machine.configure("device = 'hdd'\nreorder_at_shutdown = true");
    spoil(&machine, 3, &[Some(Corrupted); 20]);
    machine.refusal(&["reorder", "--at-shutdown"]);
    machine.power_cycle();
    assert!(machine.refusal(&["reorder", "--force"]).contains("spoils each write"));
    for words in [&name(3), "IT MAY BE DAMAGED", SPARE] {
        assert_eq!(mentions(&machine, words), [true; 3], "{words}");
    }

    machine.drive.disk.stop_spoiling();
    let message = machine.refusal(&["reorder", "--recover"]);
    assert_restored(&mut machine, 3, &message);
    assert_eq!(mentions(&machine, "IT MAY BE DAMAGED"), [false; 3]);
    assert_eq!(mentions(&machine, SPARE), [false; 3]);
    assert_eq!(mentions(&machine, &name(3)), [true; 3]);
    fs::remove_file(machine.path(DAMAGE)).unwrap();
    assert_eq!(mentions(&machine, &name(3)), [false; 3]);
}

#[test]
fn a_rescue_file_of_an_earlier_release_is_named_and_left_alone() {
    let machine = learned();
    machine.create(SPARE, 10);
    for flag in ["--force", "--dry-run", "--recover"] {
        assert!(machine.refusal(&["reorder", flag]).contains("an earlier move went wrong"));
    }
    assert_eq!(mentions(&machine, SPARE), [true; 3]);
}

#[test]
fn a_request_to_end_waits_until_the_batch_is_checked() {
    let mut machine = learned();
    let before = inventory(&machine.path("/"));
    spoil(&machine, 3, &[Some(Corrupted)]);
    machine.trace("-o /dev/null -e trace=syncfs -e inject=syncfs:signal=TERM:when=2");
    let output = machine.output(&["reorder"]);
    machine.power_cycle();
    assert!(inventory(&machine.path("/")) == before, "harmed: {output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("reads differently"), "{output:?}");
}
