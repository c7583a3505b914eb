use crate::common::{BINARY, Machine, shell};
use crate::fixture::*;

#[track_caller]
fn assert_refused(machine: &Machine, cause: &str) {
    let layout = || shell("filefrag -e $1/*/*", machine.path("/files"));
    let before = (usage(machine), layout());
    let message = machine.refusal(&["reorder", "--force"]);
    assert!(message.contains(cause), "{message}");
    assert_eq!((usage(machine), layout()), before);
}

#[test]
fn mounts_on_which_a_power_cut_could_do_harm() {
    let mut machine = learned();
    for (options, cause) in [
        ("nobarrier", "without barriers"),
        ("data=writeback", "only under data=ordered"),
        ("data=journal", "data=journal"),
        ("ro", "read-only"),
    ] {
        machine.drive.options = options.into();
        machine.power_cycle();
        assert_refused(&machine, cause);
    }
}

#[test]
fn features_that_rule_a_move_out() {
    for (feature, cause) in
        [("^has_journal", "no journal"), ("fast_commit", "fast commits"), ("bigalloc", "bigalloc")]
    {
        assert_refused(&learned_on(Machine::made_with(&["-O", feature])), cause);
    }
}

#[test]
fn an_xfs_without_reflinks_a_btrfs_without_barriers_and_other_file_systems() {
    assert_refused(
        &learned_on(Machine::of_kind_made_with("xfs", &["-m", "reflink=0"])),
        "reflink=1",
    );
    let mut btrfs = learned_as("btrfs");
    btrfs.drive.options = "nobarrier".into();
    btrfs.power_cycle();
    assert!(btrfs.refusal(&["reorder", "--force"]).contains("without barriers"));
    drop(btrfs);
    let ext2 = learned_as("ext2");
    assert!(ext2.refusal(&["reorder", "--force"]).contains("ext2 is not supported"));
}

#[test]
fn a_nearly_full_disk() {
    let machine = learned();
    shell("fallocate -l $(($(stat -fc '%a * %S' $1) - 2000000)) $1/filler", machine.path("/"));
    assert_refused(&machine, "too full");
}

#[test]
fn no_privilege_no_plan_or_a_boot_that_is_being_recorded() {
    assert!(Machine::new().refusal(&["reorder"]).contains("there is no plan yet"));
    let machine = learned();
    machine.run(&["start"]);
    assert!(machine.refusal(&["reorder"]).contains("being recorded"));
    let as_nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups";
    let script = format!("cd $1; cp {BINARY} copy; ! {as_nobody} ./copy --root . reorder 2>&1");
    assert!(shell(&script, machine.path("/")).contains("needs root"));
}

#[test]
fn without_permission_events_programs_stay_and_one_line_says_why() {
    let mut machine = learned();
    shell("chmod +x $1", machine.path(name(0)));
    // The kernel's answer where the option is off.
    machine.trace("-o /dev/null -e trace=fanotify_mark -e inject=fanotify_mark:error=EINVAL");
    let said = machine.run(&["reorder"]);
    let mut lines = said.lines().filter(|line| line.contains("CONFIG_FANOTIFY_ACCESS_PERMISSIONS"));
    assert!(
        lines.next().is_some_and(|line| line.contains("1 file")) && said.contains("moved"),
        "{said}"
    );
}
