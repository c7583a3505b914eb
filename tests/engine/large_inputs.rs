//! Fleets, pipes and directories at ten times their usual size and past their limits, under caps.

use crate::common::forge::plan_of;
use crate::common::residency::assert_residency;
use crate::common::{PLAN, shell};
use crate::limits::{capped, capped_on};
use bootprefetch::plan::Plan;
use bootprefetch::store::envelope::seal;
use bootprefetch::store::load_path;
use std::fs::{self, File};

#[test]
fn a_fleet_merges_up_to_its_limit_and_an_endless_pipe_is_refused() {
    let machine = capped();
    let paths: Vec<_> = (0..5000).map(|file| format!("/usr/lib/{file}")).collect();
    let [one, merged] = ["one", "merged"].map(|name| machine.scratch.path().join(name));
    fs::write(&one, seal(&plan_of(paths.iter().map(String::as_str))).unwrap()).unwrap();
    let merge = |count| {
        [&["merge", "--output", merged.to_str().unwrap()], &*vec![one.to_str().unwrap(); count]]
            .concat()
    };
    assert!(machine.run(&merge(100)).contains("5000 files"));
    assert!(machine.refusal(&merge(101)).contains("limit of 1000000 files and ranges"));

    let output = machine.command(&["import", "-"]).stdin(File::open("/dev/zero").unwrap()).output();
    assert!(String::from_utf8_lossy(&output.unwrap().stderr).contains("limit of 128 MiB"));
}

#[test]
fn a_loaders_settings_past_their_limit_stop_nothing() {
    let mut machine = capped();
    machine.create("/file", 8);
    for lines in [20_000, 200_000] {
        machine.write("/etc/lilo.conf", "image=/a/kernel/of/ours\n".repeat(lines));
        machine.boot(|machine| machine.read("/file", 0..8));
        assert!(machine.json(&["reorder", "--force"]).is_object());
    }
}

#[test]
#[ignore = "slow"]
fn more_look_ups_and_more_new_names_than_are_followed_leave_a_sound_plan() {
    let mut machine = capped_on("xfs");
    machine.create("/tree/0/lib-1.so", 8);
    let fill = |from: u32, to: u32| {
        format!(
            "cd $1; for dir in $(seq {from} {to}); do mkdir -p $dir; (cd $dir; seq -f lib-%g.so 2 5000 | xargs touch); done"
        )
    };
    let files = |machine: &crate::common::Machine| {
        load_path::<Plan>(&machine.path(PLAN)).unwrap().files.len()
    };
    for (dirs, is_within) in [(9, true), (110, false)] {
        shell(&fill(0, dirs - 1), machine.path("/tree"));
        if !is_within {
            // Every directory has changed, so all are searched for successors.
            machine.run(&["merge"]);
        }
        machine.boot(|machine| {
            machine.read("/tree/0/lib-1.so", 0..8);
            shell("find $1 -size +9", machine.path("/tree"));
        });
        assert!(files(&machine) <= 50_000 + 200, "{}", files(&machine));
        assert_residency!(!is_within || files(&machine) > 40_000, "{}", files(&machine));
        assert_residency!(machine.planned("/tree/0/lib-1.so") == [0..8]);
    }
}
