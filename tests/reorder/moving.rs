use crate::common::residency::{assert_residency, assert_residency_eq};
use crate::common::{Drive, Machine, PAGE, shell};
use crate::fixture::*;
use linux::sys::mapping::Mapping;
use slowdisk::DiskModel;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

const PLANNED_BYTES: u64 = FILES * 10 * PAGE;

#[test]
fn planned_pages_end_up_side_by_side_and_nothing_else_changes() {
    for block in ["4096", "1024"] {
        let mut machine = learned_on(Machine::made_with(&["-b", block]));
        let before = inventory(&machine.path("/"));
        let foretold = reorder(&machine, &["--dry-run"]);
        assert_eq!(
            (&foretold["outcome"], &foretold["moved_bytes"]),
            (&"would_move".into(), &0.into())
        );
        assert_residency!(foretold["jumps_before"].as_u64() > Some(100), "{foretold}");
        let done = reorder(&machine, &[]);
        assert_eq!(done["jumps_before"], foretold["jumps_before"]);
        assert_eq!(
            (&done["moved_bytes"], &done["jumps_after"]),
            (&PLANNED_BYTES.into(), &0.into())
        );

        machine.power_cycle();
        machine.run(&["replay"]);
        let large = machine.drive.disk.log().into_iter().filter(|read| read.length >= 64 * PAGE);
        assert_residency!(large.map(|read| read.length).sum::<u64>() > PLANNED_BYTES / 2);
        assert_eq!(inventory(&machine.path("/")), before);
        machine.drive.unmount();
        is_clean(machine.drive.disk.device()).unwrap();
    }
}

#[test]
fn a_gap_that_replay_read_across_is_neither_moved_nor_loaded_any_more() {
    let mut machine = Machine::new();
    fill(&machine);
    machine.boot(|machine| {
        workload(machine);
        machine.read(name(0), 12..14);
    });
    let loaded = |machine: &mut Machine| {
        machine.power_cycle();
        machine.run(&["replay"]);
        machine.resident(name(0))
    };
    assert_residency_eq!(loaded(&mut machine), 14 + 5 + 2);
    assert_eq!(reorder(&machine, &[])["outcome"], "moved");
    assert_residency_eq!(
        loaded(&mut machine),
        machine.planned(&name(0)).into_iter().flatten().count() as u64
    );
    assert_residency!(loaded(&mut machine) < 14 + 5 + 2);
}

#[test]
fn a_second_run_moves_nothing_and_one_after_an_upgrade_only_what_changed() {
    let machine = learned();
    reorder(&machine, &[]);
    assert_eq!(reorder(&machine, &["--force"])["outcome"], "in_order");
    machine.write("/draft", contents("new", PAGES * PAGE));
    std::fs::rename(machine.path("/draft"), machine.path(name(5))).unwrap();
    assert_eq!(reorder(&machine, &[])["outcome"], "declined");
    assert_eq!(reorder(&machine, &["--force"])["moved_bytes"], 10 * PAGE);
}

#[test]
fn the_boots_pages_come_first_by_phase_and_a_shared_page_is_placed_once() {
    let mut machine = Machine::new();
    fill(&machine);
    machine.boot(|machine| {
        machine.read(name(9), 0..4);
        machine.run(&["phase", "gui"]);
        machine.read(name(2), 0..4);
    });
    machine.power_cycle();
    let heads = format!(
        "cd $1; for f in .{} .{}; do dd if=$f bs=16k count=1 of=/dev/null; done",
        name(1),
        name(9)
    );
    machine.run(&["run", "sh", "-c", &heads, "sh", machine.path("/").to_str().unwrap()]);
    assert_eq!(reorder(&machine, &["--force"])["moved_bytes"], 12 * PAGE);
    let block = |number| {
        let script = "filefrag -b4096 -e $1 | awk '$1 == \"0:\" {print $4 + 0}'";
        shell(script, machine.path(name(number))).trim().parse::<u64>().unwrap()
    };
    assert_eq!([block(2), block(1)], [block(9) + 4, block(9) + 8]);
}

#[test]
fn it_declines_on_an_ssd() {
    let machine = learned();
    machine.configure("device = 'flash'");
    let account = reorder(&machine, &[]);
    assert_eq!((&account["outcome"], &account["moved_bytes"]), (&"declined".into(), &0.into()));
}

#[test]
fn at_shutdown_it_needs_the_setting_and_keeps_to_the_time_limit() {
    let machine = learned();
    assert_eq!(machine.output(&["reorder", "--at-shutdown"]).stdout, b"");
    machine.configure("device = 'hdd'\nreorder_at_shutdown = true\nreorder_limit_seconds = 0");
    let account = reorder(&machine, &["--at-shutdown"]);
    assert_eq!((&account["moved_bytes"], left(&account)[0].1), (&0.into(), "out of time"));
    machine.configure("device = 'hdd'\nreorder_at_shutdown = true");
    assert_eq!(reorder(&machine, &["--at-shutdown"])["moved_bytes"], PLANNED_BYTES);
}

#[test]
fn inline_sparse_linked_immutable_and_running_files_are_skipped_or_moved_but_never_harmed() {
    let mut machine = Machine::made_with(&["-O", "inline_data"]);
    fill(&machine);
    let odd = "cd $1; echo tiny >inline; cp 0/0 immutable; cp 0/0 owned; ln owned link
        dd if=0/0 of=sparse bs=4k count=3 seek=20; truncate -s 1M sparse; fallocate -l 1M unwritten
        cp /usr/bin/sleep running; cp /usr/bin/sleep capable; chattr +i immutable
        chown 12:34 owned; chmod 6750 owned; setfattr -n user.note -v kept owned; setcap cap_net_raw+ep capable";
    shell(odd, machine.path("/files"));
    machine.boot(|machine| drop(shell("cd $1; cat [a-z]* >/dev/null", machine.path("/files"))));
    let before = inventory(&machine.path("/"));
    assert!(before.contains("user.note") && before.contains("security.capability"));
    let mut running = Command::new(machine.path("/files/running")).arg("60").spawn().unwrap();
    let account = reorder(&machine, &["--force"]);
    running.kill().and_then(|()| running.wait()).unwrap();
    let expected = [
        ("/files/immutable", "immutable, append-only or under verity"),
        ("/files/inline", "refused by the kernel"),
        ("/files/running", "running"),
    ];
    assert_eq!(left(&account), expected);
    machine.power_cycle();
    assert_eq!(inventory(&machine.path("/")), before);
    machine.drive.unmount();
    is_clean(machine.drive.disk.device()).unwrap();
}

#[test]
fn no_program_fails_to_start_while_it_is_moved() {
    let mut machine = Machine::on("ext4", DiskModel::None);
    shell("cp /usr/bin/true $1", machine.path("/program"));
    machine.boot(|machine| machine.launch("/program", &[]));
    let done = AtomicBool::new(false);
    let moves = std::thread::scope(|scope| {
        let starter = scope.spawn(|| {
            while !done.load(Relaxed) {
                machine.launch("/program", &[]);
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        });
        let moves = (0..40).filter(|_| {
            std::fs::remove_file(machine.path("/var/lib/bootprefetch/regions")).ok();
            let said = machine.output(&["reorder", "--force"]).stdout;
            String::from_utf8_lossy(&said).contains("KiB, from")
        });
        let moves = moves.count();
        done.store(true, Relaxed);
        starter.join().unwrap();
        moves
    });
    assert!(moves > 0, "the program was never moved, so this shows nothing");
}

/// Other kernels show only that the way round the commits is taken, and harms nothing.
#[test]
fn on_linux_6_17_cached_pages_are_dropped_before_their_move() {
    let mut machine = learned();
    let before = inventory(&machine.path("/"));
    // `struct utsname` has two fields of 65 bytes before the release.
    let uname: String =
        "\0".repeat(130).bytes().chain(*b"6.17.0\0").map(|byte| format!("{byte:02x}")).collect();
    let log = machine.scratch.path().join("calls");
    let calls = "trace=uname,fadvise64,sync_file_range";
    machine.trace(&format!(
        "-y -o {} -e {calls} -e inject=uname:poke_exit=@arg1={uname}",
        log.display()
    ));
    let file = std::fs::File::open(machine.path(name(3))).unwrap();
    // A page that is mapped cannot be dropped, so its range is written out page by page.
    let mut mapping = Mapping::new(file.as_fd(), (50..51).into()).unwrap();
    mapping.touch(&[0], tempfile::tempfile().unwrap().as_fd()).unwrap();
    assert_eq!(machine.run(&["reorder"]).matches("moved and checked").count(), 1);
    drop((mapping, file));
    let log = std::fs::read_to_string(log).unwrap();
    let calls_on = |file, call| {
        let path = format!("{}>", name(file));
        log.lines().filter(|line| line.contains(&path) && line.contains(call)).count()
    };
    assert!(calls_on(4, "DONTNEED") > 0 && calls_on(4, "sync_file_range") == 0, "{log}");
    assert!(calls_on(3, "sync_file_range") >= 5, "{log}");
    machine.power_cycle();
    assert_eq!(inventory(&machine.path("/")), before);
}

#[test]
fn another_file_system_that_is_unfit_does_not_keep_the_root_from_moving() {
    let mut machine = Machine::new();
    let mut home = Drive::new("ext2", DiskModel::None, &machine.path("/home"));
    fill(&machine);
    machine.create("/home/file", 10);
    home.unmount();
    machine.boot(|machine| {
        home.remount();
        machine.run(&["phase", "mounts"]);
        machine.read("/home/file", 0..10);
        workload(machine);
    });
    assert!(machine.run(&["reorder"]).contains("/home cannot be reordered: ext2"));
    assert_eq!(reorder(&machine, &[])["outcome"], "in_order");
}
