//! Fleets, pipes and directories at ten times their usual size and past their limits, under caps.

use crate::common::residency::assert_residency;
use crate::common::{Machine, PLAN, shell};
use crate::limits::{capped, capped_on};
use engine::store::envelope::seal;
use engine::store::load_path;
use model::plan::path::FilePath;
use model::plan::span::Span;
use model::plan::{Plan, PlannedFile};
use model::testing::plan_of;
use std::fs::{self, File};
use std::path::Path;

#[test]
#[ignore = "slow"]
fn a_fleet_of_5000_merges_in_bounded_memory_and_an_endless_pipe_is_refused() {
    let machine = capped();
    // Each machine has 50 files in common with the rest and 50 of its own, which is more in all
    // than is counted at once.
    let mut arguments = ["merge", "--output", "merged"].map(String::from).to_vec();
    for number in 0..5000 {
        let paths = (0..50).flat_map(|at| [format!("/usr/{at}"), format!("/own/{number}/{at}")]);
        let plan = plan_of(paths.collect::<Vec<_>>().iter().map(String::as_str));
        fs::write(machine.scratch.path().join(number.to_string()), seal(&plan).unwrap()).unwrap();
        arguments.push(number.to_string());
    }
    let mut merge = machine.command(&arguments.iter().map(String::as_str).collect::<Vec<_>>());
    kit::run(merge.current_dir(machine.scratch.path())).unwrap();
    let fleet = load_path::<Plan>(&machine.scratch.path().join("merged")).unwrap();
    assert!(fleet.files.len() == 50 && fleet.files.iter().all(|file| file.path.is_under("/usr")));

    let output = machine.command(&["import", "-"]).stdin(File::open("/dev/zero").unwrap()).output();
    assert!(String::from_utf8_lossy(&output.unwrap().stderr).contains("limit of 128 MiB"));
}

/// A plan of `files` files, of which the first is `/file` and has `ranges` ranges.
fn write_plan(to: &Path, files: usize, ranges: u64) {
    let mut plan = plan_of(["/file"]);
    let (file, span) = (plan.files[0].clone(), plan.files[0].spans[0]);
    plan.files[0].spans =
        (0..ranges).map(|at| Span { pages: (2 * at..2 * at + 1).into(), ..span }).collect();
    // At the limit of files, the names are at their limit too.
    let width = if files > 450_000 { 7 } else { 97 };
    let path = |number| FilePath::new(format!("/usr/{number:0width$}").as_bytes()).unwrap();
    plan.files.extend((1..files).map(|number| PlannedFile { path: path(number), ..file.clone() }));
    fs::write(to, seal(&plan).unwrap()).unwrap();
}

fn state_of(machine: &Machine) -> String {
    shell("cd $1; find . -type f | sort | xargs cksum", machine.path("/var/lib/bootprefetch"))
}

#[test]
#[ignore = "slow"]
fn an_import_at_its_limits_fits_a_gigabyte_and_one_past_them_changes_nothing() {
    let mut machine = Machine::new();
    machine.create("/file", 8);
    machine.boot(|machine| machine.read("/file", 0..8));
    machine.wrapper = ["prlimit", "--as=1024000000"].map(String::from).into();
    let (before, file) = (state_of(&machine), machine.scratch.path().join("plan"));
    for (files, ranges, limit) in
        [(1_000_000, 1, "limit of 450000"), (1, 7_500_000, "limit of 2500000")]
    {
        write_plan(&file, files, ranges);
        let refusal = machine.refusal(&["import", file.to_str().unwrap()]);
        assert!(refusal.contains(limit), "{refusal}");
        assert_eq!(state_of(&machine), before);
    }
    for (files, ranges) in [(450_000, 2_050_001), (1, 2_500_000)] {
        write_plan(&file, files, ranges);
        machine.run(&["import", file.to_str().unwrap()]);
        machine.run(&["merge"]);
    }
}

#[test]
fn an_import_that_runs_out_of_space_or_memory_changes_nothing() {
    let mut machine = Machine::new();
    machine.create("/file", 8);
    machine.boot(|machine| machine.read("/file", 0..8));
    let (before, file) = (state_of(&machine), machine.scratch.path().join("plan"));
    write_plan(&file, 1, 200_000);
    let import = ["import", file.to_str().unwrap()];
    // The traces are flushed first, and the plan second.
    for flush in [1, 2] {
        machine.trace(&format!(
            "-o /dev/null -e trace=fsync -e inject=fsync:error=ENOSPC:when={flush}"
        ));
        assert!(machine.refusal(&import).contains("No space left"));
        assert_eq!(state_of(&machine), before);
    }
    let mut failures = 0;
    for megabytes in (10..).step_by(5) {
        machine.wrapper =
            vec!["prlimit".into(), "--core=0".into(), format!("--data={megabytes}000000")];
        if machine.output(&import).status.success() {
            break;
        }
        failures += 1;
        let without_temporaries = |state: &str| {
            state
                .lines()
                .filter(|line| !line.ends_with(".new"))
                .map(String::from)
                .collect::<Vec<_>>()
        };
        assert_eq!(without_temporaries(&state_of(&machine)), without_temporaries(&before));
    }
    assert!(failures > 2, "{failures}");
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
    let files = |machine: &Machine| load_path::<Plan>(&machine.path(PLAN)).unwrap().files.len();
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
