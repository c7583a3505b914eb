//! The last release beside this tree: an upgrade, a rollback, and the command line.

use crate::checks::*;
use anyhow::{Context, Result};
use bootprefetch_qemu::{Boot, Guest, GuestKernel, VirtualMachine};
use serde_json::Value;
use std::fs;
use std::path::Path;
use std::process::Command;

const RELEASE: &str = "3f4bbc8";

/// Read in the first boot only. Later ones have it in memory, or planned, only from the old state.
const PLANNED: &str = "/srv/planned";
/// Read in single boots only, so it is loaded only if their traces serve.
const UPGRADED: &str = "/srv/upgraded";
/// Read before any unit, once it exists.
const EARLY: &str = "/srv/read-early";

/// What is worked out anew, and so need only have the same fields.
const RECOMPUTED: [&str; 3] = ["reorder", "simulate", ".summary"];

/// The boot's traces are not among them, because the release's own initramfs has written those.
const NEWER_FILES: &str =
    "/srv/state/boot.plan /srv/state/run/job.traces /srv/state/run/job.plan /srv/state/regions";

fn guest_with_the_release() -> Result<VirtualMachine> {
    let settings = "settle_seconds = 1\npredict_files = true
        app_threshold_seconds = 0\napp_window_seconds = 3\n";
    let generator = format!("#!/bin/sh\n[ ! -e {EARLY} ] || cksum {EARLY} >/dev/null\n");
    Guest::new(GuestKernel::V6_12)
        .without_product()
        .fault_points()
        .program("/srv/old", fs::read(kit::binary_of_commit(RELEASE)?)?)
        .program("/srv/new", fs::read(kit::release_binary()?)?)
        .program("/usr/local/bin/app", "#!/bin/sh\nexec 3</srv/data; cksum <&3; sleep 2\n")
        .program("/etc/systemd/system-generators/read-early", generator)
        .file("/etc/bootprefetch/config.toml", settings)
        .file(PLANNED, data(512))
        .file(UPGRADED, data(512))
        .file("/srv/data", data(4096))
        .file("/srv/job-old", data(512))
        .file("/srv/job-new", data(512))
        // State on a mount of its own brings an early.plan.
        .prepare("mkdir -m 700 /srv/state /var/lib/bootprefetch")
        .prepare("echo '/srv/state /var/lib/bootprefetch none bind 0 0' >>/etc/fstab")
        .prepare("/srv/old install --apps")
        .build()
}

fn boot(machine: &VirtualMachine, arguments: &str, script: &str) -> Result<Boot> {
    let script = format!("{}\n{script}", include_str!("../../guest/release.sh"));
    let boot = machine.boot_with(arguments, &script).inspect(assert_healthy)?;
    for words in ["damaged", "begun anew"] {
        assert!(!boot.output.contains(words), "{}", boot.output);
    }
    Ok(boot)
}

/// Where `new` lacks a field of `old`, or has another value.
fn differences(place: &str, old: &Value, new: Option<&Value>) -> Vec<String> {
    let is_recomputed = RECOMPUTED.iter().any(|part| place.contains(part));
    match (old, new) {
        (_, None) => vec![format!("{place} is missing")],
        (Value::Object(old), Some(new)) => old
            .iter()
            .flat_map(|(key, old)| differences(&format!("{place}.{key}"), old, new.get(key)))
            .collect(),
        (Value::Array(old), Some(Value::Array(new))) if is_recomputed || old.len() == new.len() => {
            let pairs = old.iter().zip(new).enumerate();
            pairs
                .flat_map(|(at, (old, new))| differences(&format!("{place}[{at}]"), old, Some(new)))
                .collect()
        }
        (_, Some(new)) if is_recomputed || old == new => Vec::new(),
        (_, Some(new)) => vec![format!("{place} was {old}, and is {new}")],
    }
}

fn assert_both_print_the_same(boot: &Boot) -> Result<()> {
    let printed = |binary| {
        let lines = boot.output.lines().filter_map(|line| line.strip_prefix(binary));
        lines.filter_map(|line: &str| line.split_once('|')).collect::<Vec<_>>()
    };
    let (old, new, mut found) = (printed("old|"), printed("new|"), Vec::new());
    assert_eq!([old.len(), new.len()], [11, 11], "{boot}");
    for ((command, old), (_, new)) in old.into_iter().zip(new) {
        if command.starts_with("show") {
            assert!(ShownPlan::parse(old)?.paths().count() > 0, "`{command}` is empty");
        }
        let (old, new) = (serde_json::from_str(old)?, serde_json::from_str(new)?);
        found.extend(differences(&format!("`{command}` "), &old, Some(&new)));
    }
    assert!(found.is_empty(), "{found:#?}");
    Ok(())
}

/// The root gets the new binary, and the initramfs keeps the release's.
fn upgrade(machine: &VirtualMachine) -> Result<()> {
    machine.chroot(&format!(
        "md5sum /boot/initrd.img-* >/srv/sums; /srv/new install --apps --no-rebuild
        md5sum --check /srv/sums; cmp /srv/new /usr/bin/bootprefetch; cp /srv/job-new {EARLY}"
    ))?;
    let script = format!(
        "is_loaded {PLANNED}; launch; run_job /srv/job-new
        bootprefetch show --name job | grep -q /srv/job-old
        bootprefetch reorder --force >/dev/null
        bootprefetch import --name copy /srv/exported
        bootprefetch report --json; {SHOW}"
    );
    machine.expect_warnings(&["no hand-over"]);
    let boot = boot(machine, &format!("guest.read={UPGRADED}"), &script)?;
    let mut lines = boot.output.lines().rev();
    let plan = ShownPlan::parse(lines.next().context("no plan")?)?;
    let report: Value = serde_json::from_str(lines.next().context("no report")?)?;
    // The old plan cannot have our new programs, which are a fair part of so small a boot.
    let bytes = |value: &Value| value.as_u64().unwrap_or(0);
    let missed = report["most_missed"].as_array().context("no list of misses")?.iter();
    let ours = missed.filter(|file| file["path"].to_string().contains("bootprefetch"));
    let others = bytes(&report["missed_bytes"]) - ours.map(|it| bytes(&it["bytes"])).sum::<u64>();
    assert!(bytes(&report["hit_bytes"]) > 9 * others, "it was not prefetched\n{boot}");
    assert_eq!(plan.phase_of(EARLY), Some("root"), "the initramfs's recording is lost\n{boot}");
    assert!(plan.has(PLANNED), "the release's traces are lost\n{boot}");
    assert_eq!(report["boots"].as_array().map(Vec::len), Some(2), "the history is lost\n{boot}");
    Ok(())
}

fn roll_back(machine: &VirtualMachine) -> Result<()> {
    let sums = format!("md5sum {NEWER_FILES}");
    let before = machine.chroot(&sums)?;
    machine.chroot("/srv/old install --apps; cmp /srv/old /usr/bin/bootprefetch")?;
    machine.expect_warnings(&["newer"]);
    assert_logged(&boot(machine, "", "run_job /srv/job-old")?, "newer");
    assert_eq!(machine.chroot(&sums)?, before);

    // These are the steps that CHANGELOG.md gives.
    let steps = "cd /var/lib/bootprefetch; rm regions /etc/bootprefetch/early.plan
        find . -name '*.plan' -delete -o -name '*.traces' -delete";
    machine.expect_warnings(&["newer"]);
    boot(machine, "", steps)?;
    boot(machine, &format!("guest.read={UPGRADED}"), "")?;
    boot(machine, "", &format!("is_loaded {UPGRADED}")).map(drop)
}

#[test]
#[ignore = "slow"]
fn its_state_and_its_initramfs_serve_the_new_binary_and_a_rollback_spares_newer_files() -> Result<()>
{
    let machine = guest_with_the_release()?;
    let first = boot(&machine, &format!("guest.read={PLANNED}"), "write_every_kind; print_json")?;
    upgrade(&machine)?;
    roll_back(&machine)?;
    assert_both_print_the_same(&first)
}

/// Checks `command` and those below it, and returns how many flags the release has in them.
fn assert_still_offered(old: &Path, new: &Path, command: &[&str]) -> Result<usize> {
    let help = |binary| kit::run(Command::new(binary).arg("help").args(command));
    let (was, is) = (help(old)?, help(new)?);
    let flags = |help: &str| -> Vec<String> {
        let lines = help.lines().map(str::split_whitespace);
        let names = lines.flat_map(|words| words.take_while(|word| word.starts_with('-')));
        names.map(|name| name.trim_end_matches(',').into()).filter(|name| name != "-").collect()
    };
    let (old_flags, new_flags) = (flags(&was), flags(&is));
    for flag in &old_flags {
        assert!(new_flags.contains(flag), "{command:?} has lost {flag}");
    }
    // Commands come before the options, each indented by two spaces.
    let listed = was.lines().take_while(|line| *line != "Options:");
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let mut count = old_flags.len();
    for name in names.filter(|name| name.starts_with(char::is_lowercase) && *name != "help") {
        count += assert_still_offered(old, new, &[command, &[name]].concat())?;
    }
    Ok(count)
}

#[test]
#[ignore = "slow"]
fn every_command_and_flag_is_still_offered() -> Result<()> {
    let flags =
        assert_still_offered(&kit::binary_of_commit(RELEASE)?, &kit::release_binary()?, &[])?;
    assert!(flags > 100, "only {flags} flags were found in the release's help");
    Ok(())
}
