//! Other processes that write to a file while it is being moved.

use crate::common::{Machine, PAGE, eventually};
use crate::fixture::*;
use kit::random;
use slowdisk::WriteFault::Corrupted;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Child, Output, Stdio};
use std::time::Duration;

fn begin(machine: &Machine) -> Child {
    fs::remove_file(machine.path("/var/lib/bootprefetch/regions")).ok();
    let mut command = machine.command(&["reorder", "--force", "--json"]);
    command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn open_for_writing(machine: &Machine, file: u64) -> File {
    File::options().write(true).open(machine.path(name(file))).unwrap()
}

/// Starts a reorder, and returns while it has let go of its lease on file 0, to move it.
fn begin_and_wait_for_the_move(machine: &mut Machine) -> Child {
    let file = machine.path(name(0));
    // The survey makes two calls for this file, and one more precedes its three moves.
    let slow_move = "-e trace=ioctl -e inject=ioctl:delay_exit=300ms:when=6";
    machine.trace(&format!("-o /dev/null -P {} {slow_move}", file.display()));
    let child = begin(machine);
    let lease = format!(":{} ", file.metadata().unwrap().ino());
    eventually("the file is being moved", || {
        machine.path(SPARE).exists() && !fs::read_to_string("/proc/locks").unwrap().contains(&lease)
    });
    std::thread::sleep(Duration::from_millis(50));
    child
}

fn write_until_it_ends(mut child: Child, mut write: impl FnMut()) -> Output {
    while child.try_wait().unwrap().is_none() {
        write();
    }
    child.wait_with_output().unwrap()
}

#[test]
fn a_file_that_is_open_for_writing_stays_where_it_is() {
    let machine = learned();
    let _writer = open_for_writing(&machine, 0);
    assert_eq!(reorder(&machine, &[])["left"][0]["path"], name(0));
}

#[test]
fn a_file_that_is_rewritten_with_the_same_bytes_raises_no_alarm() {
    let (mut machine, bytes) = (learned(), whole(0));
    for round in 0..10 {
        let mut child = begin(&machine);
        // A file that changes before its batch has begun is left alone, so wait for that.
        child.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        std::thread::sleep(Duration::from_millis(4 + 4 * round));
        let output = write_until_it_ends(child, || machine.write(name(0), &bytes));
        assert!(output.status.success(), "{output:?}");
    }
    for _ in 0..2 {
        let child = begin_and_wait_for_the_move(&mut machine);
        let output = write_until_it_ends(child, || machine.write(name(0), &bytes));
        assert!(output.status.success(), "{output:?}");
    }
    machine.power_cycle();
    assert!(fs::read(machine.path(name(0))).unwrap() == bytes && !machine.path(DAMAGE).exists());
}

#[test]
fn a_writer_at_work_on_a_file_loses_nothing() {
    let (mut machine, mut expected, mut random) = (learned(), whole(0), random(1));
    for pause_us in [100, 1000, 50_000] {
        let child = begin_and_wait_for_the_move(&mut machine);
        let file = open_for_writing(&machine, 0);
        let output = write_until_it_ends(child, || {
            let (at, bytes) = (random(PAGES as usize * 4000), [random(256) as u8; 9000]);
            file.write_all_at(&bytes, at as u64).unwrap();
            expected[at..at + bytes.len()].copy_from_slice(&bytes);
            file.sync_data().unwrap();
            std::thread::sleep(Duration::from_micros(random(pause_us) as u64));
        });
        assert!(output.status.success(), "{output:?}");
    }
    machine.power_cycle();
    assert!(fs::read(machine.path(name(0))).unwrap() == expected);
    machine.drive.unmount();
    is_clean(machine.drive.disk.device()).unwrap();
}

#[test]
fn a_spoilt_move_is_found_beside_a_write_and_the_write_stays() {
    for is_the_move_back_spoilt in [false, true] {
        let (mut machine, mut expected) = (learned(), whole(0));
        spoil(&machine, 0, &[Some(Corrupted), is_the_move_back_spoilt.then_some(Corrupted)]);
        let child = begin_and_wait_for_the_move(&mut machine);
        open_for_writing(&machine, 0).write_all_at(b"later", 50 * PAGE).unwrap();
        expected[50 * PAGE as usize..][..5].copy_from_slice(b"later");
        let message = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
        let words = if is_the_move_back_spoilt { "also changed since" } else { "moved back" };
        assert!(message.contains(words), "{message}");
        machine.power_cycle();
        let intact_from = if is_the_move_back_spoilt { PAGE as usize } else { 0 };
        assert!(fs::read(machine.path(name(0))).unwrap()[intact_from..] == expected[intact_from..]);
        assert_eq!(machine.path(SPARE).exists(), is_the_move_back_spoilt);
    }
}
