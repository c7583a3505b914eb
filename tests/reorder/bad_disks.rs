//! Disks that spoil what a move writes. A page is written by the move, then for the spare copy,
//! then by the move back.

use crate::common::{Machine, PAGE, shell};
use crate::fixture::*;
use slowdisk::WriteFault::{self, Corrupted, Failed, Unreadable};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Output;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const KEPT_BLOCKS: &str = "/bootprefetch-rescue";

fn spoil(machine: &Machine, file: u64, faults: &[Option<WriteFault>]) {
    machine.drive.disk.spoil_writes_of(&contents(&name(file), PAGE), faults.to_vec());
}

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
fn assert_names_a_good_copy(message: &str, file: u64) {
    let (_, rest) = message.split_once("a good copy is ").expect(message);
    let copy = fs::read(rest.split([' ', ',', ';', '\n']).next().unwrap()).unwrap();
    assert!(copy == contents(&name(file), PAGES * PAGE + 123), "{message}");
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
    machine.drive.disk.lose_writes_of(&contents(&name(3), PAGE));
    let message = harmless_failure(&mut machine);
    assert!(message.contains(&format!("{} reads differently", name(3))), "{message}");
}

#[test]
fn every_bad_file_of_a_batch_is_moved_back_and_named() {
    let mut machine = learned();
    for (file, fault) in [(3, Corrupted), (20, Unreadable), (41, Corrupted)] {
        spoil(&machine, file, &[Some(fault)]);
    }
    let message = harmless_failure(&mut machine);
    for (file, cause) in [(3, "reads differently"), (20, "cannot be read"), (41, "reads diff")] {
        assert!(message.contains(&format!("{} {cause}", name(file))), "{message}");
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
    assert!(message.contains(&format!("{} reads differently", name(30))), "{message}");
}

#[test]
fn a_good_copy_is_kept_if_the_move_back_is_spoilt_too() {
    let mut machine = learned();
    spoil(&machine, 3, &[Some(Corrupted), None, Some(Corrupted)]);
    let message = machine.refusal(&["reorder"]);
    machine.power_cycle();
    assert_names_a_good_copy(&message, 3);
    assert!(machine.refusal(&["reorder", "--force"]).contains(KEPT_BLOCKS));
}

#[test]
fn a_good_copy_comes_from_the_old_blocks_if_the_cache_has_lost_the_pages() {
    let mut machine = learned();
    spoil(&machine, 3, &[Some(Corrupted)]);
    let output = reorder_beside(&mut machine, 3, |file| {
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    });
    machine.power_cycle();
    assert_names_a_good_copy(&String::from_utf8_lossy(&output.stderr), 3);
}

#[test]
fn if_no_copy_on_the_disk_holds_one_is_kept_in_the_runtime_directory() {
    let machine = learned();
    spoil(&machine, 3, &[Some(Corrupted); 9]);
    let message = machine.refusal(&["reorder"]);
    assert_names_a_good_copy(&message, 3);
    assert!(message.contains("until the next boot"), "{message}");
}

#[test]
fn at_shutdown_the_only_lasting_copy_is_neither_overwritten_nor_freed() {
    let mut machine = learned();
    machine.configure("device = 'hdd'\nreorder_at_shutdown = true");
    spoil(&machine, 3, &[Some(Corrupted); 9]);
    let message = machine.refusal(&["reorder", "--at-shutdown"]);
    machine.power_cycle();
    let (_, rest) = message.split_once(" 0+12288@").expect(&message);
    let address: u64 = rest.split([' ', ';', '\n']).next().unwrap().parse().unwrap();
    let mut old = vec![0; 12288];
    File::open(machine.drive.disk.device()).unwrap().read_exact_at(&mut old, address).unwrap();
    assert!(old == contents(&name(3), 12288));
    let owner = format!("debugfs -R 'icheck {}' $1 | awk 'END {{print $2}}'", address / PAGE);
    let keeper = shell("stat -c %i $1", machine.path(KEPT_BLOCKS));
    assert_eq!(shell(&owner, machine.drive.disk.device()), keeper);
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
