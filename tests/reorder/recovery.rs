//! The start that follows a run which was killed between its moves and their check.

use crate::common::{Machine, PAGE, shell};
use crate::fixture::*;
use slowdisk::WriteFault::{Corrupted, Failed, Unreadable};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

/// The first page of file 3 is spoilt, and the machine has started again.
fn interrupted(mut machine: Machine) -> Machine {
    spoil(&machine, 3, &[Some(Corrupted)]);
    kill_before_the_check(&mut machine);
    machine.power_cycle();
    assert!(fs::read(machine.path(name(3))).unwrap() != whole(3));
    machine
}

fn unit_lines(key: &str) -> Vec<String> {
    let unit = kit::workspace().join("systemd-units/bootprefetch-reorder.service");
    let unit = fs::read_to_string(unit).unwrap();
    unit.lines().filter_map(|line| line.strip_prefix(key)).map(str::to_owned).collect()
}

#[test]
fn the_boots_unit_restores_privileged_and_renamed_files_whatever_the_settings() {
    let mut machine = learned();
    let privileges = "cd $1; chown 12:34 3/3; chmod 6750 3/3; setcap cap_net_raw+ep 4/4";
    shell(privileges, machine.path("/files"));
    let before = without_change_times(&inventory(&machine.path("/")));
    spoil(&machine, 4, &[Some(Corrupted)]);
    machine = interrupted(machine);
    machine.configure("nonsense");
    fs::rename(machine.path("/files"), machine.path("/elsewhere")).unwrap();

    let capabilities = unit_lines("CapabilityBoundingSet=").join(" ").to_lowercase();
    let capabilities = capabilities.replace("cap_", ",+").replace(' ', "");
    machine.wrapper = vec!["setpriv".into(), format!("--bounding-set=-all{capabilities}")];
    let command = unit_lines("ExecStart=-/usr/libexec/bootprefetch/bootprefetch ").remove(0);
    let message = machine.refusal(&command.split(' ').collect::<Vec<_>>());
    assert_eq!(message.matches("it was restored").count(), 2, "{message}");

    fs::rename(machine.path("/elsewhere"), machine.path("/files")).unwrap();
    machine.power_cycle();
    assert_eq!(without_change_times(&inventory(&machine.path("/"))), before);
    assert!(!machine.path(SPARE).exists());
}

#[test]
fn the_next_reorder_finishes_the_check_and_goes_on_only_if_all_is_well() {
    let machine = interrupted(learned());
    assert_eq!(reorder(&machine, &["--dry-run"])["moved_bytes"], 0);
    assert!(machine.path(SPARE).exists());
    assert!(machine.refusal(&["reorder"]).contains("it was restored"));
    assert!(fs::read(machine.path(name(3))).unwrap() == whole(3));

    drop(machine);
    let mut machine = learned();
    kill_before_the_check(&mut machine);
    reorder(&machine, &[]);
    assert!(!machine.path(SPARE).exists() && !machine.path(DAMAGE).exists());
}

#[test]
fn a_last_page_that_cannot_be_read_is_restored() {
    let mut machine = Machine::new();
    fill(&machine);
    machine.boot(|machine| {
        workload(machine);
        shell("cat $1 >/dev/null", machine.path(name(3)));
    });
    let mut last = whole(3).split_off((PAGES * PAGE) as usize);
    last.resize(PAGE as usize, 0);
    machine.drive.disk.spoil_writes_of(&last, [None, Some(Unreadable)]);
    kill_before_the_check(&mut machine);
    machine.power_cycle();
    assert!(fs::read(machine.path(name(3))).is_err());
    machine.refusal(&["reorder", "--recover"]);
    machine.power_cycle();
    assert!(fs::read(machine.path(name(3))).unwrap() == whole(3));
}

#[test]
fn writes_that_failed_in_one_recovery_do_not_stop_the_next_in_the_same_boot() {
    let mut machine = interrupted(learned());
    machine.drive.disk.stop_spoiling();
    machine.drive.disk.spoil_writes_of(&whole(3)[..PAGE as usize], [Some(Failed); 3]);
    let first = machine.refusal(&["reorder", "--recover"]);
    assert!(first.contains("the disk spoils each write"), "{first}");
    let second = machine.refusal(&["reorder", "--recover"]);
    assert!(second.contains("it was restored"), "{second}");
    machine.power_cycle();
    assert!(fs::read(machine.path(name(3))).unwrap() == whole(3));
}

#[test]
fn a_later_write_is_never_undone_and_the_older_bytes_stay() {
    let mut machine = interrupted(learned());
    let file = File::options().write(true).open(machine.path(name(3))).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"later", 50 * PAGE).unwrap();
    file.set_modified(modified).unwrap();
    drop(file);
    let written = fs::read(machine.path(name(3))).unwrap();
    let message = machine.refusal(&["reorder", "--recover"]);
    machine.power_cycle();
    assert!(fs::read(machine.path(name(3))).unwrap() == written, "{message}");
    assert!(message.contains("it has also changed since"), "{message}");

    let (_, rest) = message.split_once("older ones: 0+4096@").expect(&message);
    let position: usize = rest.split_whitespace().next().unwrap().parse().unwrap();
    assert!(fs::read(machine.path(SPARE)).unwrap()[position..][..4096] == whole(3)[..4096]);
}

#[test]
fn files_that_were_replaced_removed_or_added_to_raise_no_alarm() {
    let mut machine = learned();
    kill_before_the_check(&mut machine);
    let changes = "cd $1; echo new >new; mv new 1/1; rm 2/2; echo more >>3/3; chmod 600 4/4
        truncate -s 5000 5/5; echo short >6/6";
    shell(changes, machine.path("/files"));
    let before = inventory(&machine.path("/"));
    assert_eq!(machine.run(&["reorder", "--recover"]), "");
    assert_eq!(inventory(&machine.path("/")), before);
    assert!(!machine.path(SPARE).exists());
}

#[test]
fn a_program_that_is_running_is_restored_at_shutdown() {
    let mut machine = learned();
    let program = [fs::read("/usr/bin/sleep").unwrap(), vec![7; 2 * PAGE as usize]].concat();
    machine.write("/program", &program);
    shell("chmod +x $1", machine.path("/program"));
    machine.boot(|machine| drop(shell("cat $1 >/dev/null", machine.path("/program"))));
    machine.drive.disk.spoil_writes_of(&[7; PAGE as usize], [None, Some(Corrupted)]);
    kill_before_the_check(&mut machine);
    machine.power_cycle();
    let mut running = Command::new(machine.path("/program")).arg("60").spawn().unwrap();
    let message = machine.refusal(&["reorder", "--recover"]);
    running.kill().and_then(|()| running.wait()).unwrap();
    assert!(message.contains("(running)"), "{message}");
    assert!(machine.refusal(&["reorder", "--at-shutdown"]).contains("it was restored"));
    assert!(fs::read(machine.path("/program")).unwrap() == program);
}

#[test]
fn a_spare_copy_that_has_decayed_or_that_root_did_not_make_is_not_written_to_any_file() {
    let machine = interrupted(learned());
    let (spoilt, sound) =
        [name(3), SPARE.into()].map(|at| fs::read(machine.path(at)).unwrap()).into();
    let first_page = sound.chunks(4096).position(|page| page == &whole(3)[..4096]).unwrap();
    for (offset, words) in
        [((first_page + 1) * 4096, "its spare copy is damaged"), (sound.len() - 20, "checksum")]
    {
        let mut decayed = sound.clone();
        decayed[offset] ^= 1;
        fs::write(machine.path(SPARE), decayed).unwrap();
        let message = machine.refusal(&["reorder", "--recover"]);
        assert!(message.contains(words), "{message}");
    }
    fs::remove_file(machine.path(SPARE)).unwrap();
    machine.write(SPARE, sound);
    machine.refusal(&["reorder", "--recover"]);
    assert!(fs::read(machine.path(name(3))).unwrap() == spoilt);
}
