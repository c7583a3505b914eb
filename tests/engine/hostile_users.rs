//! What an ordinary user, or the author of an imported plan, cannot make us do.

use crate::common::residency::assert_residency_eq;
use crate::common::{Drive, Machine, TRACES, shell, tally};
use engine::store::envelope::seal;
use model::testing::plan_of;
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use slowdisk::DiskModel;
use std::ffi::CString;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::Command;

/// Runs Perl in the system's root as a user. It lingers, so that we can still ask whose it is.
fn as_user(machine: &Machine, program: &str) -> String {
    let mut perl = Command::new("setpriv");
    perl.args(["--reuid=1000", "--regid=1000", "--clear-groups", "perl", "-e"]);
    perl.arg(format!("{program}; select undef, undef, undef, 0.3"));
    kit::run(perl.current_dir(machine.path("/"))).unwrap()
}

fn with_a_home() -> Machine {
    let machine = Machine::new();
    shell("mkdir $1; chown 1000 $1", machine.path("/home"));
    machine.create("/system", 256);
    machine
}

#[test]
fn a_user_who_reads_first_and_most_does_not_crowd_the_system_out_of_memory() {
    let mut machine = with_a_home();
    machine.configure("memory = '2M'\nwait = 'always'");
    ["/public", "/home/own"].iter().for_each(|path| machine.create(path, 1024));
    shell("chown 1000 $1", machine.path("/home/own"));
    for _ in 0..2 {
        machine.boot(|machine| {
            // To open the system's file first must not make it the user's.
            as_user(
                machine,
                r#"undef $/; open(F, $_), <F> for qw(public home/own); open F, "system""#,
            );
            machine.run(&["phase", "gui"]);
            machine.read("/system", 0..256);
        });
    }
    machine.power_cycle();
    machine.run(&["replay"]);
    let [system, public, own] = ["/system", "/public", "/home/own"].map(|at| machine.resident(at));
    assert_residency_eq!([system, public + own], [256, 256]);
}

#[test]
#[ignore = "slow"]
fn a_users_many_deep_or_huge_files_do_not_crowd_the_system_out_of_the_recording() {
    let abuses = [
        "open F, qq(>$_) or die for 1 .. 101_000",
        "mkdir('d'), chdir 'd' for 1 .. 1900; open F, qq(>$_) or die for 1 .. 2000",
        "open(F, qq(>$_)), truncate F, 2**43 or die for 1 .. 5000",
    ];
    for abuse in abuses {
        let mut machine = with_a_home();
        as_user(&machine, &format!("chdir 'home'; {abuse}"));
        let log = machine.boot(|machine| {
            as_user(machine, "chdir 'home'; 1 while chdir 'd'; open F, $_ for 1 .. 101_000");
            machine.read("/system", 0..256);
        });
        assert!(log.contains("users opened too many files"), "{abuse}: {log}");
        assert_residency_eq!(machine.planned("/system"), [0..256], "{abuse}");
    }
}

#[test]
fn a_storm_that_outruns_the_recorder_leaves_the_plan_as_it_is() {
    let mut machine = with_a_home();
    machine.boot(|machine| machine.read("/system", 0..256));
    (0..1000).for_each(|number| machine.write(format!("/many/{number}"), ""));
    let traces = || fs::read(machine.path(TRACES)).unwrap();
    let before = traces();
    machine.run(&["start"]);
    // Unlike a stop, a tracer's hold is one that the recorder cannot end.
    let holding = "-qq -o /dev/null -e trace=read -e inject=read:delay_enter=600s -fp";
    let mut tracer = Command::new("strace");
    let mut tracer = tracer.args(holding.split(' ')).arg(machine.recorder_pid()).spawn().unwrap();
    std::thread::sleep(std::time::Duration::from_millis(200));
    as_user(
        &machine,
        "for (1 .. 400) { fork or do { open F, qq(many/$_) for 0 .. 999; exit }; wait }",
    );
    // Traced, the recorder could take minutes over the backlog.
    tracer.kill().and_then(|()| tracer.wait()).unwrap();
    let log = machine.run(&["finish"]);
    assert!(log.contains("faster than we can follow"), "{log}");
    assert!(traces() == before);
}

#[test]
fn only_root_may_use_the_socket_even_if_its_mode_is_opened() {
    let machine = with_a_home();
    machine.run(&["start"]);
    let socket = machine.runtime_dir().join("control");
    assert_eq!(shell("stat -c %a ${1%/*} $1", &socket), "700\n600\n");
    shell("chmod 777 $1 ${1%/*} ${1%/*/*}", &socket);
    let ask = format!(
        r#"use Socket; socket S, AF_UNIX, SOCK_STREAM, 0; connect S, sockaddr_un("{}") or die $!;
        $SIG{{PIPE}} = "IGNORE"; syswrite S, qq({{"protocol":1,"command":"finish"}}\n); print <S>"#,
        socket.display()
    );
    assert_eq!(as_user(&machine, &ask), "");
    machine.read("/system", 0..256);
    machine.run(&["finish"]);
    assert_residency_eq!(machine.planned("/system"), [0..256]);
}

#[test]
fn a_fuse_mount_that_never_answers_holds_nothing_up() {
    let mut machine = with_a_home();
    machine.configure("wait = 'always'");
    let mut disk = Drive::new("ext4", DiskModel::None, &machine.path("/home/above/disk"));
    let paths = ["/system", "/home/folder/file", "/home/above/disk/file"];
    paths[1..].iter().for_each(|path| machine.create(path, 256));
    machine.run(&["start"]);
    paths.iter().for_each(|path| machine.read(path, 0..256));
    machine.run(&["finish"]);

    machine.run(&["start"]);
    paths.iter().for_each(|path| machine.read(path, 0..256));
    let covered = ["/home/folder", "/home/above"].map(|point| {
        let silent = File::options().read(true).write(true).open("/dev/fuse").unwrap();
        let options = format!("fd={},rootmode=40000,user_id=0,group_id=0", silent.as_raw_fd());
        let (point, options) = (machine.path(point), CString::new(options).unwrap());
        mount("silent", &point, "fuse", MountFlags::empty(), &*options).unwrap();
        (point, silent)
    });
    machine.wrapper = ["timeout", "--signal=KILL", "20"].map(String::from).into();
    // The way to the second disk now leads through FUSE, whose names could be decrypted ones.
    let log = machine.run(&["finish"]);
    assert!(log.lines().count() == 1 && log.contains("may be encrypted"), "{log}");
    for command in ["start", "finish", "merge", "replay"] {
        machine.run(&[command]);
    }
    assert_residency_eq!(machine.planned("/system"), [0..256]);
    covered.into_iter().for_each(|(point, _)| unmount(point, UnmountFlags::DETACH).unwrap());
    disk.unmount();
}

#[test]
fn a_forged_plan_leads_through_no_link_and_opens_nothing_but_regular_files() {
    let mut machine = with_a_home();
    machine.configure("wait = 'always'");
    let mut outside = Drive::new("ext4", DiskModel::None, &machine.scratch.path().join("outside"));
    machine.create("/../outside/secret", 8);
    shell(
        "cd $1; mkfifo fifo; ln -s ../outside up; ln -s $PWD/../outside/secret link",
        machine.path("/"),
    );
    let forged = plan_of(["/fifo", "/home", "/link", "/system", "/up/secret"]);
    let file = machine.scratch.path().join("forged");
    fs::write(&file, seal(&forged).unwrap()).unwrap();
    outside.remount();
    // It ends only if something opens the FIFO.
    let mut writer = Command::new("tee")
        .arg(machine.path("/fifo"))
        .stdin(File::open("/dev/null").unwrap())
        .spawn()
        .unwrap();

    assert!(machine.run(&["import", file.to_str().unwrap()]).contains("left out 4 files"));
    assert_eq!(machine.plan(), [("root".into(), "/system".into(), 0..1)]);
    assert!(
        machine
            .refusal(&["import", machine.path("/fifo").to_str().unwrap()])
            .contains("not a regular file")
    );
    // As a vendor's plan it meets no import.
    shell("rm -r $1", machine.path("/var/lib/bootprefetch"));
    machine.write("/usr/lib/bootprefetch/boot.plan", seal(&forged).unwrap());
    machine.run(&["start"]);
    machine.run(&["finish"]);
    assert_eq!(machine.resident("/../outside/secret"), 0);
    assert_eq!(writer.try_wait().unwrap(), None);
    writer.kill().and_then(|()| writer.wait()).unwrap();
    assert_residency_eq!(tally(&machine.report()), [0, 1, 0]);
    machine.power_cycle();
}
