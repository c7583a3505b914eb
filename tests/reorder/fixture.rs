//! A system whose boot reads a little of many files, each with contents of its own.

use crate::common::{Machine, PAGE, shell};
use serde_json::Value;
use slowdisk::{DiskModel, WriteFault};
use std::path::Path;
use std::process::Command;

pub const FILES: u64 = 60;
pub const PAGES: u64 = 100;
pub const FILE_SYSTEMS: [&str; 3] = ["ext4", "xfs", "btrfs"];
/// Those on which a move shares the blocks of a copy.
pub const SHARING: [&str; 2] = ["xfs", "btrfs"];
pub const SPARE: &str = "/bootprefetch-rescue";
pub const DAMAGE: &str = "/var/lib/bootprefetch/damage";

pub fn name(number: u64) -> String {
    format!("/files/{}/{number}", number % 7)
}

pub fn contents(seed: &str, bytes: u64) -> Vec<u8> {
    let mut contents = vec![0; bytes as usize];
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut contents);
    contents
}

pub fn whole(file: u64) -> Vec<u8> {
    contents(&name(file), PAGES * PAGE + 123)
}

/// Spoils the writes of a file's first page that follow the one for its spare copy: that of the
/// move, that of a move back, and those of a restore.
pub fn spoil(machine: &Machine, file: u64, faults: &[Option<WriteFault>]) {
    machine.drive.disk.spoil_writes_of(&contents(&name(file), PAGE), [&[None], faults].concat());
}

/// Whether this block begins the index of a spare copy.
pub fn is_spare_index(block: &[u8]) -> bool {
    block.starts_with(b"BOOTPREF") && block.get(44..48) == Some(b"spar")
}

/// Kills a reorder after the moves of its first batch, and before their check.
pub fn kill_before_the_check(machine: &mut Machine) {
    machine.trace("-o /dev/null -e trace=syncfs -e inject=syncfs:signal=KILL:when=2");
    assert!(!machine.output(&["reorder", "--force"]).status.success());
    machine.wrapper.clear();
    assert!(machine.path(SPARE).exists());
}

pub fn drop_files_from_the_cache(machine: &Machine) {
    for file in 0..FILES {
        let file = std::fs::File::open(machine.path(name(file))).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
}

/// The inventory without change times, which a restore has to alter.
pub fn without_change_times(inventory: &str) -> String {
    let lines = inventory.lines().map(|line| {
        let words = line.split(' ').enumerate();
        words.filter(|(index, _)| *index != 4).map(|(_, word)| word).collect::<Vec<_>>().join(" ")
    });
    lines.collect::<Vec<_>>().join("\n")
}

pub fn fill(machine: &Machine) {
    machine.configure("device = 'hdd'");
    for path in (0..FILES).map(name) {
        machine.write(&path, contents(&path, PAGES * PAGE + 123));
    }
}

pub fn workload(machine: &Machine) {
    for path in (0..FILES).map(|number| name(number * 37 % FILES)) {
        [0..3, 50..55, 98..100].into_iter().for_each(|pages| machine.read(&path, pages));
    }
}

pub fn learned() -> Machine {
    learned_as("ext4")
}

pub fn learned_as(file_system: &str) -> Machine {
    learned_on(Machine::on(file_system, DiskModel::None))
}

pub fn learned_on(mut machine: Machine) -> Machine {
    fill(&machine);
    machine.boot(workload);
    machine.power_cycle();
    machine
}

/// The first file system's part of what `reorder --json` says.
pub fn reorder(machine: &Machine, flags: &[&str]) -> Value {
    machine.json(&[&["reorder"], flags].concat())["file_systems"][0].clone()
}

/// The files that were left in place, each with the reason.
pub fn left(account: &Value) -> Vec<(&str, &str)> {
    let files = account["left"].as_array().unwrap().iter();
    let mut left: Vec<_> =
        files.map(|at| (at["path"].as_str().unwrap(), at["reason"].as_str().unwrap())).collect();
    left.sort();
    left
}

/// All that a move must leave as it is, for everything under `/files`.
pub fn inventory(root: &Path) -> String {
    try_inventory(root).unwrap()
}

pub fn try_inventory(root: &Path) -> anyhow::Result<String> {
    let script = "cd $1; find files -printf '%p %i %s %T@ %C@ %m %U %G %n\\n' | sort
        find files -type f -print0 | sort -z | xargs -0 cksum
        find files -print0 | sort -z | xargs -0 getfattr -hdm -";
    kit::run(Command::new("sh").args(["-ec", script, "sh"]).arg(root))
}

/// The device must not be mounted.
pub fn is_clean(device: &Path) -> anyhow::Result<String> {
    let script = "case $(blkid -p -o value -s TYPE $1) in
        ext4) e2fsck -fn $1 ;;
        xfs) xfs_repair -n $1 ;;
        *) btrfs check --readonly --check-data-csum $1 ;;
        esac";
    kit::run(Command::new("sh").args(["-ec", script, "sh"]).arg(device))
}

/// Inodes and blocks in use: a donor that was left behind would show in both.
pub fn usage(machine: &Machine) -> [u64; 2] {
    shell("sync -f $1", machine.path("/"));
    let space = rustix::fs::statvfs(machine.path("/")).unwrap();
    [space.f_files - space.f_ffree, space.f_blocks - space.f_bfree]
}
