//! Whatever is missing or damaged, the boot goes on, one line says why, and learning starts again.

use crate::common::residency::assert_residency_eq;
use crate::common::{Machine, PLAN, shell, tally};
use model::testing::with_valid_checksum;
use std::fs;

fn learned() -> Machine {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    machine.create("/file", 8);
    machine.boot(work);
    assert_residency_eq!(machine.planned("/file"), [0..8]);
    machine
}

fn work(machine: &Machine) {
    machine.read("/file", 0..8);
}

#[track_caller]
fn assert_one_line(log: &str, parts: &[&str]) {
    assert_eq!(log.lines().count(), 1, "{log}");
    assert!(parts.iter().all(|part| log.contains(part)), "{log}");
}

/// Makes one system call fail in every bootprefetch process, as seccomp or the kernel would.
fn refuse(machine: &mut Machine, call: &str) {
    machine.trace(&format!("-o /dev/null -e trace={call} -e inject={call}:error=EPERM"));
}

#[test]
fn with_no_state_at_all_one_line_says_so() {
    let mut machine = Machine::new();
    machine.create("/file", 8);
    assert!(machine.refusal(&["show"]).contains("there is no plan yet"));
    assert!(machine.refusal(&["replay"]).contains(PLAN));
    assert_one_line(&machine.run(&["merge"]), &["no traces"]);
    assert_one_line(&machine.run(&["phase", "gui"]), &["no recording is under way"]);
    assert_one_line(&machine.run(&["finish"]), &["no recording is under way"]);
    assert_one_line(&machine.boot(work), &["no plan yet", PLAN]);
    assert_eq!(machine.boot(work), "");
}

#[test]
fn a_damaged_state_file_is_named_and_then_made_anew() {
    let damages = [
        "truncate -s 0 $1",
        "truncate -s -1 $1",
        "printf X | dd of=$1 bs=1 seek=41 conv=notrunc",
        "echo 'some other file, longer than any header of ours' >$1",
        "rm $1; mkfifo $1",
        "truncate -s 1G $1",
    ];
    let mut machine = learned();
    let files = [("boot.plan", "show"), ("boot.traces", "merge"), ("boot.history", "report")];
    for (name, by_hand) in files {
        for damage in damages {
            let path = format!("/var/lib/bootprefetch/{name}");
            shell(damage, machine.path(&path));
            assert!(machine.refusal(&[by_hand]).contains(&path), "{name}: {damage}");
            assert_one_line(&machine.boot(work), &[&path]);
            assert_eq!(machine.boot(work), "", "{name}: {damage}");
            assert_residency_eq!(tally(&machine.report()), [8, 0, 0]);
        }
    }
}

#[test]
fn state_from_a_newer_release_is_refused_by_name_and_left_alone() {
    let mut machine = learned();
    for name in ["boot.plan", "boot.traces", "boot.history", "machine"] {
        let path = machine.path(format!("/var/lib/bootprefetch/{name}"));
        let original = fs::read(&path).unwrap();
        let mut newer = original.clone();
        newer[40] = 200;
        let newer = with_valid_checksum(newer);
        fs::write(&path, &newer).unwrap();
        let log = machine.boot(work);
        assert!(
            log.contains(&format!("{name}: written by a newer bootprefetch (format 200")),
            "{log}"
        );
        machine.output(&["merge"]);
        assert_eq!(fs::read(&path).unwrap(), newer);
        fs::write(&path, original).unwrap();
    }
}

#[test]
fn a_faulty_setting_is_named_with_its_line_and_the_boot_is_still_prefetched() {
    let mut machine = learned();
    machine.configure("wait = 'always'\n\nexlude = ['/x']\n");
    let parts = ["/etc/bootprefetch/config.toml", "line 3", "did you mean `exclude`"];
    assert_one_line(&machine.boot(work), &parts);
    assert_residency_eq!(tally(&machine.report()), [8, 0, 0]);
    assert_one_line(&machine.refusal(&["replay"]), &parts);
    machine.configure("wait = 'always'\ndevice = \"hd");
    assert_one_line(&machine.boot(work), &["config.toml: line 2"]);
}

#[test]
fn without_io_uring_the_same_pages_load() {
    let mut machine = learned();
    refuse(&mut machine, "io_uring_setup");
    assert_one_line(&machine.boot(work), &["io_uring is not available"]);
    machine.wrapper.clear();
    assert_eq!(machine.report()["engine"], "fadvise");
    assert_residency_eq!(tally(&machine.report()), [8, 0, 0]);
}

#[test]
fn without_fanotify_the_plan_is_replayed_and_kept() {
    let mut machine = learned();
    refuse(&mut machine, "fanotify_init");
    for _ in 0..3 {
        assert_one_line(&machine.boot(|_| ()), &["fanotify is not available"]);
        assert_residency_eq!(machine.resident("/file"), 8);
    }
}

#[test]
fn on_a_read_only_root_the_plan_is_replayed_and_this_boot_still_has_a_report() {
    let mut machine = learned();
    machine.drive.options = "ro".into();
    assert_one_line(&machine.boot(work), &["cannot write", "Read-only file system"]);
    assert_residency_eq!(tally(&machine.report()), [8, 0, 0]);
}

#[test]
fn a_full_disk_keeps_the_last_good_plan() {
    let machine = learned();
    let state = machine.path("/var/lib/bootprefetch");
    shell("cp -a $1 $1.old; mount -t tmpfs -o size=16k none $1; cp -a $1.old/* $1", &state);
    machine.run(&["start"]);
    work(&machine);
    assert!(machine.run(&["finish"]).contains("No space left on device"));
    assert_eq!(machine.planned("/file"), [0..8]);
    assert_eq!(fs::read_dir(&state).unwrap().count(), 4, "no draft is left behind");
    shell("umount $1", &state);
}

#[test]
fn a_root_that_is_missing_or_not_on_a_disk_gets_one_line_and_no_failure() {
    let machine = Machine::new();
    let memory = machine.scratch.path().join("memory");
    let start = ["start", "--root", memory.to_str().unwrap()];
    assert_one_line(&machine.run(&start), &["cannot open the root"]);
    shell("mkdir $1; mount -t tmpfs none $1", &memory);
    assert_one_line(&machine.run(&start), &["in memory already"]);
    shell("umount $1", &memory);
}

#[test]
fn the_probes_self_test_gives_the_same_answer_every_time() {
    let mut machine = Machine::on("ext4", slowdisk::DiskModel::Hdd);
    machine.write("/var/lib/file", "");
    machine.power_cycle();
    for _ in 0..40 {
        let said = String::from_utf8(machine.output(&["doctor"]).stdout).unwrap();
        let is_good = |words| said.contains(&format!("the use probe {words}"));
        assert!(is_good("passes") || is_good("works"), "{said}");
    }
}

/// A live system has a tmpfs for its root, as an initramfs has. Only the running system's own root
/// is about to be made writable, so only there is a slow boot allowed to begin read-only.
#[test]
fn another_root_is_not_taken_for_the_running_system_because_ours_is_in_memory() {
    let mut machine = Machine::new();
    machine.configure("narrow_plans = false");
    machine.create("/file", 8);
    for _ in 0..2 {
        machine.boot(|machine| machine.read("/file", 0..8));
    }
    machine.run(&["compare"]);
    machine.drive.options = "ro".into();
    machine.power_cycle();
    let script = format!(
        "cd $1; mkdir live; mount -t tmpfs none live; cd live; mkdir proc sys dev sysroot
        for dir in proc sys dev; do mount --rbind /$dir $dir; done
        mount --bind ../root sysroot; cp {} ours
        for command in start finish; do chroot . /ours --root /sysroot $command 2>&1; done",
        crate::common::BINARY
    );
    let mut in_own_namespace = std::process::Command::new("unshare");
    in_own_namespace.args(["--mount", "sh", "-ec", &script, "sh"]).arg(machine.scratch.path());
    let log = kit::run(in_own_namespace.env("BOOTPREFETCH_CMDLINE", "")).unwrap();
    assert!(log.contains("prefetched in full after all"), "{log}");
}
