//! `install --learn`, on a small Debian system and by the recipes of docs/images.md.

use crate::system::{BINARY, ENABLED, System, assert_contains};
use engine::store::BOOT_PROGRAM;
use model::history::estimate::Estimate;
use rustix::process::Signal;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

const LEARN: [&str; 3] = ["install", "--learn", "app.service"];
const APP: &str = "[Service]\nType=oneshot\nRemainAfterExit=yes\nPrivateTmp=yes
ExecStart=sh -c 'cat /srv/table /home/ann/diary; echo key >/etc/made-in-boot; cat /etc/made-in-boot'\n";

/// Each test boots containers from loop devices.
pub fn turn() -> MutexGuard<'static, ()> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner)
}

fn server() -> System {
    let options = ["--dpkgopt=path-exclude=/usr/share/doc/*", "--dpkgopt=force-unsafe-io"];
    let system = System::unpack(&kit::debian_tar("small", &["systemd-sysv"], &options).unwrap());
    system.write("/etc/systemd/system/app.service", APP);
    system.write("/etc/bootprefetch/config.toml", "settle_seconds = 0.5");
    system.write("/etc/machine-id", "");
    let for_all_of_our_units = "/etc/systemd/system/bootprefetch-.service.d/opt-in.conf";
    system.write(for_all_of_our_units, "[Unit]\nConditionPathExists=/run/opted-in\n");
    for path in ["/srv/table", "/srv/unused", "/home/ann/diary"] {
        system.write(path, "text\n".repeat(5000));
    }
    system
}

pub fn shell(dir: &System, script: &str) -> String {
    let bin = Path::new(BINARY).parent().unwrap().display();
    let mut sh = Command::new("sh");
    sh.args(["-ec", script]).current_dir(dir.root()).env("CHECKPOINT_DISABLE", "1");
    kit::run(sh.env("PATH", format!("{bin}:{}", std::env::var("PATH").unwrap()))).unwrap()
}

/// A directory with the file `image`.
fn packed(system: &System) -> System {
    let dir = System::empty();
    shell(&dir, &format!("mke2fs -q -t ext4 -d {} image 600M", system.root().display()));
    dir
}

fn planned(system: &System) -> String {
    system.succeeds(&["show", "--json"])
}

#[track_caller]
fn assert_image_has_a_plan(dir: &System, offset: u64) {
    let get = "debugfs -R 'cat /var/lib/bootprefetch/boot.plan'";
    let plan = shell(dir, &format!("{get} 'image?offset={offset}' | bootprefetch show --json -"));
    assert_contains(&plan, "/usr/lib/systemd/systemd-journald");
}

#[test]
fn a_directory_gains_the_installation_and_a_plan_and_nothing_else() {
    let _turn = turn();
    let (system, plain) = (server(), server());
    plain.succeeds(&["install"]);
    let said = system.succeeds(&LEARN);
    for part in
        ["in a container", "Boot 4 of 4", "app.service is up", "will be prefetched", "reads of"]
    {
        assert_contains(&said, part);
    }
    let estimate: Estimate =
        engine::store::load_path(&system.path(engine::store::ESTIMATE)).unwrap();
    let Estimate { without, with, bytes_used } = estimate;
    assert!(without.requests > 100 && with.requests > 10, "{estimate:?}");
    assert!(without.bytes > bytes_used / 2 && with.bytes > bytes_used / 2, "{estimate:?}");
    let (mut learned, installed) = (system.snapshot(), plain.snapshot());
    let is_state = |path: &Path| path.starts_with("var/lib/bootprefetch");
    let state: Vec<_> = learned.keys().filter(|path| is_state(path)).cloned().collect();
    let names: Vec<_> = state.iter().map(|path| path.file_name().unwrap()).collect();
    assert_eq!(names, ["bootprefetch", "boot.estimate", "boot.plan", "boot.traces"]);
    learned.retain(|path, _| !is_state(path));
    assert!(learned == installed, "the boots have left something");

    let plan = planned(&system);
    for path in ["/srv/table", "/usr/lib/systemd/systemd-journald", BOOT_PROGRAM] {
        assert_contains(&plan, path);
    }
    for file in &state[1..] {
        let stored =
            String::from_utf8_lossy(&fs::read(system.root().join(file)).unwrap()).into_owned();
        for name in ["unused", "/home/ann", "made-in-boot", "systemd-private", "/var/log/journal/"]
        {
            assert!(!stored.contains(name), "{file:?} has {name}");
        }
    }
}

#[test]
fn a_raw_image_keeps_its_addresses_and_is_the_same_to_the_byte_after_a_failure() {
    let _turn = turn();
    let system = server();
    system.write("/etc/systemd/system/bad.service", "[Service]\nType=oneshot\nExecStart=false\n");
    let dir = packed(&system);
    shell(&dir, "head -c 3M /dev/urandom >noise");
    let digests =
        || shell(&dir, "cksum image noise; losetup --list --noheadings | grep -c $PWD || :");
    let before = digests();
    for (arguments, cause) in [
        ("image install --learn missing.service --dry-run", "there is no unit missing.service"),
        ("image install --learn bad.service", "bad.service failed"),
        ("noise install --learn app.service", "no raw or qcow2 disk image"),
        ("absent install --learn app.service", "cannot open the image absent"),
        ("image install --learn app", "whole name"),
        ("image install --learn app.service --kvm", "it has no kernel"),
        ("image install --learn app.service --user-data noise", "it has no cloud-init"),
    ] {
        let said = shell(&dir, &format!("! bootprefetch --root {arguments} 2>&1"));
        assert_contains(&said, cause);
    }
    shell(&dir, "bootprefetch --root image install --learn app.service --dry-run");
    assert_eq!(digests(), before);

    shell(
        &dir,
        "bootprefetch --root image install --learn app.service --with-home --reorder; e2fsck -fn image",
    );
    shell(&dir, "debugfs -R 'dump /var/lib/bootprefetch/boot.plan plan' image");
    let plan: model::plan::Plan = engine::store::load_path(&dir.path("plan")).unwrap();
    let diary = plan.files.iter().find(|file| file.path.to_text() == "/home/ann/diary").unwrap();
    assert!(diary.placement.is_some() && !plan.metadata.is_empty() && plan.disks.is_empty());
    let layout = shell(&dir, "bootprefetch --root image reorder --dry-run --json");
    assert_contains(&layout, r#""outcome":"in_order""#);
}

/// Its gzip runs `before_packing` first, which is in the last step of `install --learn`.
fn with_initramfs(system: &System, before_packing: &str) {
    crate::repacking::add_initramfs(system, "gzip");
    let gzip = format!(
        "#!/bin/sh\n[ $1 = -d ] || {{ {before_packing}; }}\nexec /usr/bin/gzip -1 \"$@\"\n"
    );
    system.script("/usr/local/bin/gzip", gzip);
}

#[test]
#[ignore = "slow"]
fn ctrl_c_in_the_last_step_leaves_a_whole_installation() {
    let _turn = turn();
    let system = server();
    with_initramfs(&system, crate::signals::PAUSE);
    crate::signals::interrupt(&system, &LEARN, Signal::INT);
    assert_contains(&planned(&system), BOOT_PROGRAM);
    assert_contains(&system.succeeds(&["install"]), "nothing to change");
}

#[test]
#[ignore = "slow"]
fn a_failed_install_takes_the_plan_back_and_a_missing_partition_is_named() {
    let _turn = turn();
    let system = server();
    with_initramfs(&system, "echo no room >&2; exit 1");
    let before = system.snapshot();
    assert_contains(&system.fails(&LEARN), "no room; nothing was changed");
    assert!(system.snapshot() == before && !system.has(ENABLED));

    fs::remove_file(system.path("/boot/initrd.img-1")).unwrap();
    system.write("/etc/fstab", "LABEL=boot /boot ext4 defaults 0 2\n");
    assert_contains(&system.fails(&LEARN), "has /boot on a partition that was not found");
    let said = shell(&packed(&system), "! bootprefetch --root image install 2>&1");
    assert_contains(&said, "it is on LABEL=boot, which is not in the image");

    // In a directory, the partitions of any type are there as soon as their files are.
    system.write("/etc/fstab", "LABEL=boot /boot vfat defaults 0 2\n");
    system.write("/boot/config.txt", "");
    system.succeeds(&[&LEARN[..], &["--dry-run"]].concat());
}

#[test]
#[ignore = "slow"]
fn the_root_partition_of_a_partitioned_image_is_found() {
    let _turn = turn();
    let dir = packed(&server());
    let partition = "mv image root; truncate -s 602M image
        echo 'start=2048, size=600M, type=4F68BCE3-E8CD-4DB1-96E7-FBCAF984B709' | sfdisk -X gpt image
        dd if=root of=image bs=1M seek=1 conv=notrunc,sparse";
    shell(&dir, &format!("{partition}; bootprefetch --root image {}", LEARN.join(" ")));
    assert_image_has_a_plan(&dir, 1 << 20);
}

/// The indented lines under this heading of the manual.
fn recipe(heading: &str) -> String {
    let (_, rest) = include_str!("../../docs/images.md").split_once(heading).unwrap();
    let lines = rest.split("\n#").next().unwrap().lines();
    lines.filter_map(|line| Some(format!("{}\n", line.strip_prefix("    ")?))).collect()
}

#[test]
#[ignore = "slow"]
fn the_recipe_for_a_chroot_works() {
    let (_turn, dir) = (turn(), System::empty());
    shell(&dir, &recipe("### With a chroot"));
    assert_image_has_a_plan(&dir, 0);
}

#[test]
#[ignore = "slow"]
fn the_recipe_for_mkosi_works() {
    let (_turn, dir) = (turn(), System::empty());
    shell(&dir, &recipe("### With mkosi"));
    assert_contains(&shell(&dir, "bootprefetch --root image show --json"), "systemd-journald");
}

#[test]
#[ignore = "slow"]
fn the_recipe_for_packer_works() {
    let _turn = turn();
    let dir = packed(&server());
    let source = "source \"file\" \"a\" {\nsource = \"base\"\ntarget = \"image\"\n}";
    let steps = recipe("### With Packer");
    dir.write(
        "a.pkr.hcl",
        format!("{source}\nbuild {{\nsources = [\"source.file.a\"]\n{steps}}}\n"),
    );
    shell(&dir, "mv image base; packer build a.pkr.hcl");
    assert_image_has_a_plan(&dir, 0);
}
