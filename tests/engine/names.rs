//! Names that must not be stored, or must not leave the machine.

use crate::common::residency::assert_residency_eq;
use crate::common::{Machine, shell};
use std::fs;

fn is_in(bytes: &[u8], name: &str) -> bool {
    bytes.windows(name.len()).any(|part| part == name.as_bytes())
}

fn is_stored(machine: &Machine, name: &str) -> bool {
    let files = fs::read_dir(machine.path("/var/lib/bootprefetch")).unwrap();
    files.flat_map(|file| fs::read(file.unwrap().path())).any(|bytes| is_in(&bytes, name))
}

fn doctor(machine: &Machine) -> String {
    String::from_utf8(machine.output(&["doctor"]).stdout).unwrap()
}

#[test]
fn an_export_names_no_users_file_wherever_it_lies_unless_asked() {
    let mut machine = Machine::new();
    let read_by_root = [
        ("/usr/program", true),
        ("/srv/site/index", true),
        ("/var/lib/postgresql/table", true),
        // /root and /home are links, and so is one home in /home.
        ("/data/admin/key", false),
        ("/data/home/ann/diary", false),
        ("/big/bob/diary", false),
        // These homes are in passwd only.
        ("/srv/people/cy/letter", false),
        ("/srv/people/di/letter", false),
        // These users are not in passwd. One owns a file, and the other a directory.
        ("/opt/letter", false),
        ("/srv/ldap/eve/left-by-sudo", false),
    ];
    let read_by_a_user = [("/usr/editor", true), ("/films/chosen", false)];
    let all = || read_by_root.iter().chain(&read_by_a_user);
    all().for_each(|(path, _)| machine.create(path, 2));
    machine.write(
        "/etc/passwd",
        "root:x:0:0::/root:/bin/sh\npostgres:x:104:104::/var/lib/postgresql:/bin/sh\n\
         cy:x:1000:1000::/srv/people/cy/:/bin/sh\ndi:x:70000:70000::/srv//people/di:/bin/sh\n",
    );
    let script = "cd $1; ln -s data/admin root; ln -s /data/home home; ln -s ../../big/bob data/home/bob
        chown -R 104 var/lib/postgresql; chown 1500 opt/letter; chown 70001 srv/ldap/eve; chmod 755 ..";
    shell(script, machine.path("/"));
    machine.boot(|machine| {
        read_by_root.iter().for_each(|(path, _)| machine.read(path, 0..2));
        // The reader stays until the recorder has asked who it is.
        let perl = r#"perl -e "for (qw(usr/editor films/chosen)) { open F, \$_; <F> } select undef, undef, undef, 0.5""#;
        shell(&format!("cd $1; setpriv --reuid 1000 {perl}"), machine.path("/"));
    });
    let file = machine.scratch.path().join("exported");
    let log = machine.run(&["export", file.to_str().unwrap()]);
    assert!(log.contains("left out 8 names"), "{log}");
    for (path, is_public) in all() {
        assert_eq!(is_in(&fs::read(&file).unwrap(), path), *is_public, "{path}");
    }
    machine.run(&["export", "--with-home", file.to_str().unwrap()]);
    assert!(all().all(|(path, _)| is_in(&fs::read(&file).unwrap(), path)));
}

#[test]
fn a_path_in_the_settings_holds_for_the_place_that_it_leads_to() {
    let private = ["/var/home/ann/diary", "/big/bob/diary"];
    for settings in
        ["exclude = ['/home']", "exclude = ['/home/*/diary']", "[mount.'/home']\nexclude = 'diary'"]
    {
        let mut machine = Machine::new();
        machine.configure(settings);
        let public = ["/usr/diary", "/var/program"];
        private.iter().chain(&public).for_each(|path| machine.create(path, 2));
        shell("cd $1; ln -s var/home home; ln -s /big/bob var/home/bob", machine.path("/"));
        // A user cannot turn prefetch off for the system's files.
        shell("cd $1; ln -s /usr var/home/eve; chown -h 1000 var/home/eve", machine.path("/"));
        machine.boot(|machine| private.iter().chain(&public).for_each(|at| machine.read(at, 0..2)));
        assert_residency_eq!(public.map(|path| machine.planned(path)), [[0..2], [0..2]]);
        // A table is for a mount, and Bob's home does not lie under that.
        let expected = [false, settings.contains("mount")];
        assert_eq!(private.map(|path| is_stored(&machine, path)), expected, "{settings}");
    }
}

#[test]
fn a_link_on_a_file_system_that_is_mounted_during_the_boot_is_followed_too() {
    let mut machine = Machine::new();
    machine.configure("exclude = ['/data/link']\n[mount.'/disk']\ndevice = 'hdd'");
    ["/store/real/diary", "/store/public"].iter().for_each(|path| machine.create(path, 2));
    shell("cd $1; mkdir data; ln -s real store/link; ln -s data disk", machine.path("/"));
    machine.boot(|machine| {
        shell("mount --bind $1/store $1/data", machine.path("/"));
        machine.run(&["phase", "mounts"]);
        ["/data/real/diary", "/data/public"].iter().for_each(|path| machine.read(path, 0..2));
    });
    let disks = machine.report()["disks"].clone();
    shell("umount $1", machine.path("/data"));
    assert!(is_stored(&machine, "/data/public") && !is_stored(&machine, "diary"));
    let of_data = disks.as_array().unwrap().iter().find(|disk| disk["mount_points"][0] == "/data");
    assert!(of_data.is_some_and(|disk| disk["class"] == "hdd"), "{disks}");
}

#[test]
fn doctor_names_a_table_that_is_for_no_mount() {
    let machine = Machine::new();
    machine.create("/var/home/ann/diary", 1);
    shell("cd $1; ln -s var/home home", machine.path("/"));
    machine.configure("[mount.'/home']\ndevice = 'hdd'\n[mount.'/hmoe']\nexclude = 'diary'");
    let fault = "FAULT  `device` and `wait` do nothing for /home";
    let said = doctor(&machine);
    assert!(said.contains(fault) && said.contains("/hmoe, where nothing is mounted"), "{said}");
    machine.write("/etc/fstab", "/dev/sdb /var/home ext4 defaults");
    assert!(!doctor(&machine).contains(fault));
}

/// We cannot tell squashfuse from gocryptfs, and must not need to.
#[test]
fn names_from_an_image_behind_a_fuse_program_are_not_stored() {
    let mut machine = Machine::new();
    machine.create("/plain", 2);
    let script = "cd $1; mkdir -p inner outer fuse vault; echo text >inner/secret-name
        mksquashfs inner outer/image -quiet; mksquashfs outer packed -quiet; rm -r inner outer";
    shell(script, machine.path("/"));
    machine.power_cycle();
    shell("cd $1; squashfuse packed fuse; mount -o ro,loop fuse/image vault", machine.path("/"));
    machine.run(&["start"]);
    machine.read("/plain", 0..2);
    assert_eq!(fs::read(machine.path("/vault/secret-name")).unwrap(), b"text\n");
    let said = doctor(&machine);
    // What was read from it stays secret when it has gone again.
    machine.run(&["phase", "mounts"]);
    shell("cd $1; umount vault; until umount fuse; do sleep 0.05; done", machine.path("/"));
    let log = machine.run(&["finish"]);
    shell("while pidof -q squashfuse; do sleep 0.02; done", "");
    assert!(is_stored(&machine, "/plain") && !is_stored(&machine, "secret-name"));
    assert!(log.contains("may be encrypted"), "{log}");
    assert!(said.contains("/vault is not learned"), "{said}");
}
