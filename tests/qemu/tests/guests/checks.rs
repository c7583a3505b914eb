//! What many scenarios assert.

use anyhow::{Context, Result};
use bootprefetch_qemu::{Boot, Guest};
use serde::Deserialize;

pub const SHOW: &str = "bootprefetch show --json";

/// Only a recorder that started in the initramfs sees this file opened.
pub const OPENED_BEFORE_ANY_UNIT: &str =
    "/usr/lib/systemd/system-generators/systemd-fstab-generator";

/// Contents for a file that only a scenario's own service reads.
pub fn data(kib: usize) -> Vec<u8> {
    let mut bytes = vec![0; kib << 10];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

/// Adds a file, and a service that reads it while the boot is being recorded. The file is more
/// than a tenth of what a boot uses, so that `assert_prefetched` fails without it.
pub fn reading(guest: Guest, path: &str, options: &str) -> Guest {
    let name = format!("read{}", path.replace('/', "-"));
    let options = format!("Type=oneshot\n{options}\n[Unit]\nBefore=bootprefetch-gui.service");
    guest.file(path, data(6 << 10)).service(&name, &options, &format!("cat {path} >/dev/null"))
}

#[track_caller]
pub fn assert_healthy(boot: &Boot) {
    if let Err(error) = boot.check_came_up().and_then(|()| boot.check_unmounted()) {
        panic!("{error}\n{boot}");
    }
}

#[track_caller]
pub fn assert_one_line_names(boot: &Boot, words: &[&str]) {
    assert_healthy(boot);
    let names_it = |line: &&str| words.iter().all(|word| line.contains(word));
    let lines = boot.messages().into_iter().filter(names_it).count();
    assert_eq!(lines, 1, "one log line should have {words:?}\n{boot}");
}

#[track_caller]
pub fn assert_logged(boot: &Boot, words: &str) {
    assert!(boot.logged(words), "no {words:?}\n{boot}");
}

/// At least 90% of what the boot used had been prefetched, by `engine`.
pub fn assert_prefetched(boot: &Boot, engine: &str) -> Result<()> {
    let report = boot.report()?;
    let (share, hits) = (report.hit_share(), report.hit_bytes);
    println!("{:.1}% prefetched, {hits} bytes; {:?}", share * 100.0, boot.reads);
    report.check_prefetched().with_context(|| boot.to_string())?;
    assert_eq!(report.engine.as_deref(), Some(engine), "{boot}");
    Ok(())
}

/// Boots twice, and returns the second boot, which runs `script`.
pub fn assert_learns(guest: Guest, script: &str) -> Result<Boot> {
    let machine = guest.build()?;
    assert_healthy(&machine.boot("true")?);
    let second = machine.boot(script)?;
    assert_healthy(&second);
    assert_prefetched(&second, "io_uring")?;
    Ok(second)
}

/// Adds a service that fails unless the recorder is the installed binary, confined in its own unit,
/// and no process of ours is left from the initramfs.
pub fn checking_the_hand_over(guest: Guest) -> Guest {
    let options = "Type=oneshot\n[Unit]\nBefore=bootprefetch-gui.service
        ConditionKernelCommandLine=!bootprefetch.enable=0";
    // The short `reorder --recover` of another unit can be running too, and is no recorder.
    let script = "recorders=$(for pid in $(pidof bootprefetch); do
            if grep -qsaE 'start|resume' /proc/$pid/cmdline; then echo $pid; fi
        done)
        test -n \"$recorders\"
        for pid in $recorders; do
            test /proc/$pid/exe -ef /usr/libexec/bootprefetch/bootprefetch
            grep /system.slice/bootprefetch.service /proc/$pid/cgroup
            grep 'CapBnd:.0*a0000c$' /proc/$pid/status
            grep 'Seccomp:.2' /proc/$pid/status
        done";
    guest.service("check-hand-over", options, script)
}

/// The output of `bootprefetch show --json`.
#[derive(Deserialize)]
pub struct ShownPlan {
    phases: Vec<Phase>,
}

#[derive(Deserialize)]
struct Phase {
    name: String,
    files: Vec<File>,
}

#[derive(Deserialize)]
struct File {
    path: String,
    ranges: Vec<(u64, u64)>,
}

impl ShownPlan {
    pub fn parse(json: &str) -> Result<ShownPlan> {
        serde_json::from_str(json).with_context(|| format!("not a plan: {json:.500}"))
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.phases.iter().flat_map(|phase| &phase.files).map(|file| file.path.as_str())
    }

    pub fn has(&self, path: &str) -> bool {
        self.phase_of(path).is_some()
    }

    pub fn phase_of(&self, path: &str) -> Option<&str> {
        let has_file = |phase: &&Phase| phase.files.iter().any(|file| file.path == path);
        self.phases.iter().find(has_file).map(|phase| phase.name.as_str())
    }

    pub fn has_byte(&self, path: &str, offset: u64) -> bool {
        let files = self.phases.iter().flat_map(|phase| &phase.files);
        let mut ranges = files.filter(|file| file.path == path).flat_map(|file| &file.ranges);
        ranges.any(|&(start, length)| (start..start + length).contains(&offset))
    }
}
