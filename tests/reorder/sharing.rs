//! Moves on xfs and btrfs, where a file comes to share the blocks of a copy.

use crate::common::residency::assert_residency;
use crate::common::{Machine, PAGE, shell};
use crate::fixture::*;
use slowdisk::DiskModel;
use slowdisk::WriteFault::{Corrupted, Failed, Lost, Unreadable};
use std::process::Command;

/// Each file's last block is partial, and is read too.
fn learned_with_tails(mut machine: Machine) -> Machine {
    fill(&machine);
    machine.boot(|machine| {
        workload(machine);
        shell("tail -qc 1 $1/*/* >/dev/null", machine.path("/files"));
    });
    machine.power_cycle();
    machine
}

fn layout(machine: &Machine, path: &str) -> String {
    shell("filefrag -se $1", machine.path(path))
}

#[test]
fn planned_pages_end_up_side_by_side_and_nothing_else_changes() {
    for file_system in SHARING {
        let mut machine = learned_with_tails(Machine::on(file_system, DiskModel::None));
        let before = inventory(&machine.path("/"));
        let done = reorder(&machine, &[]);
        assert_eq!(done["moved_bytes"], FILES * 11 * PAGE, "{file_system}: {done}");
        // btrfs chooses the place itself, and may pass over a few extents that are in use.
        let most_jumps = if file_system == "xfs" { 0 } else { 3 };
        assert!(done["jumps_after"].as_u64() <= Some(most_jumps), "{file_system}: {done}");
        assert_eq!(reorder(&machine, &["--force"])["outcome"], "in_order", "{file_system}");

        machine.power_cycle();
        machine.run(&["replay"]);
        let large = machine.drive.disk.log().into_iter().filter(|read| read.length >= 64 * PAGE);
        assert_residency!(large.map(|read| read.length).sum::<u64>() > FILES * 5 * PAGE);
        assert_eq!(inventory(&machine.path("/")), before);
        machine.drive.unmount();
        is_clean(machine.drive.disk.device()).unwrap();
    }
}

#[test]
fn a_running_program_moves_and_protected_or_pinned_files_stay() {
    for file_system in SHARING {
        let mut machine = Machine::on(file_system, DiskModel::None);
        fill(&machine);
        let odd = "cd $1; mkdir boot; cp files/0/0 boot/kernel; cd files
            copy() { cat $1 >$2; }
            echo tiny >inline; copy 0/0 immutable; chattr +i immutable; fallocate -l 1M unwritten
            dd if=0/0 of=sparse bs=4k count=3 seek=20; truncate -s 1M sparse
            copy /usr/bin/sleep running; chown 12:34 running; chmod 6755 running
            setcap cap_net_raw+ep running";
        shell(odd, machine.path("/"));
        machine.boot(|machine| {
            drop(shell("cd $1; cat boot/* files/[a-z]* >/dev/null", machine.path("/")))
        });
        let (before, was_at) = (inventory(&machine.path("/")), layout(&machine, "/files/running"));
        let mut running = Command::new(machine.path("/files/running")).arg("60").spawn().unwrap();
        let account = reorder(&machine, &["--force"]);
        assert!(running.try_wait().unwrap().is_none());
        running.kill().and_then(|()| running.wait()).unwrap();
        let expected = [
            ("/boot/kernel", "known by block address"),
            ("/files/immutable", "immutable, append-only or under verity"),
        ];
        assert_eq!(left(&account), expected, "{file_system}");
        assert_ne!(layout(&machine, "/files/running"), was_at);
        machine.power_cycle();
        assert_eq!(inventory(&machine.path("/")), before);
    }
}

#[test]
fn a_spoilt_copy_is_noticed_before_any_file_depends_on_it() {
    for file_system in SHARING {
        let mut machine = learned_with_tails(Machine::on(file_system, DiskModel::None));
        let before = inventory(&machine.path("/"));
        for (file, fault) in [(0, Corrupted), (37, Lost), (14, Failed), (51, Unreadable)] {
            let was_at = layout(&machine, &name(file));
            std::fs::remove_file(machine.path("/var/lib/bootprefetch/regions")).ok();
            machine.drive.disk.stop_spoiling();
            machine.drive.disk.spoil_writes_of(&contents(&name(file), PAGE), [Some(fault)]);
            let message = machine.refusal(&["reorder", "--force"]);
            assert!(message.contains("its files were not moved"), "{file_system}: {message}");
            assert!(machine.path(DAMAGE).exists());
            machine.power_cycle();
            assert_eq!(layout(&machine, &name(file)), was_at, "{file_system}, {fault:?}");
            assert_eq!(inventory(&machine.path("/")), before);
        }
    }
}

#[test]
fn the_space_that_reflinks_and_snapshots_keep_is_foretold() {
    for (file_system, keep) in
        [("xfs", "cp -r --reflink files kept"), ("btrfs", "btrfs subvolume snapshot . kept")]
    {
        let mut machine = Machine::on(file_system, DiskModel::None);
        fill(&machine);
        machine.boot(|machine| drop(shell("cat $1/0/* >/dev/null", machine.path("/files"))));
        assert_eq!(reorder(&machine, &["--dry-run"])["extra_bytes"], 0, "{file_system}");
        shell(&format!("cd $1; {keep}"), machine.path("/"));
        let foretold = reorder(&machine, &["--dry-run", "--force"]);
        assert_eq!(foretold["extra_bytes"], foretold["bytes_to_move"], "{file_system}");
        let used = |machine: &mut Machine| {
            machine.power_cycle();
            usage(machine)[1] * PAGE
        };
        let before = used(&mut machine);
        let said = machine.run(&["reorder", "--force"]);
        assert!(said.find("will use up to") < said.find("Moving"), "{said}");
        let share =
            (used(&mut machine) - before) as f64 / foretold["extra_bytes"].as_f64().unwrap();
        assert!((0.9..1.2).contains(&share), "{file_system}: {share}");
    }
}

#[test]
fn compressed_files_stay_so_and_a_file_that_is_written_in_place_is_left() {
    for by_property in [true, false] {
        let mut machine = Machine::on("btrfs", DiskModel::None);
        machine.configure("device = 'hdd'");
        let compress = if by_property {
            "btrfs property set . compression zstd"
        } else {
            "mount -o remount,compress=zlib .."
        };
        let script = format!(
            "mkdir $1; cd $1; touch database; chattr +C database; seq 9999 >database; {compress}
            for file in $(seq 9); do seq $file 99999 >$file; done"
        );
        shell(&script, machine.path("/files"));
        machine.boot(|machine| drop(shell("cat $1/* >/dev/null", machine.path("/files"))));
        let (before, was_at) = (inventory(&machine.path("/")), layout(&machine, "/files/1"));
        let account = reorder(&machine, &["--force"]);
        assert_eq!(left(&account), [("/files/database", "marked not to be copied on write")]);
        let now_at = layout(&machine, "/files/1");
        let mut extents = now_at.lines().filter(|line| line.contains(".."));
        assert!(now_at != was_at && extents.all(|line| line.contains("encoded")), "{now_at}");
        machine.power_cycle();
        assert_eq!(inventory(&machine.path("/")), before);
    }
}

#[test]
fn at_shutdown_it_has_nothing_to_do_once_the_layout_is_made() {
    for file_system in SHARING {
        let machine = learned_as(file_system);
        machine.configure("device = 'hdd'\nreorder_at_shutdown = true");
        assert_eq!(reorder(&machine, &["--at-shutdown"])["moved_bytes"], FILES * 10 * PAGE);
        assert_eq!(reorder(&machine, &["--at-shutdown"])["outcome"], "in_order", "{file_system}");
    }
}
