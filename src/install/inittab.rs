//! Our lines in /etc/inittab, from which sysvinit and busybox init run our steps.
//!
//! Both run the lines of one kind in the file's order. Scripts in /etc/init.d would need each
//! distribution's own tool to order them.

use super::change::FileChange;
use super::files::RC;
use super::init::{INITTAB, Init};
use anyhow::{Context, Result, ensure};
use linux::files::root::Root;
use std::os::unix::fs::PermissionsExt;

/// The fields before the command, for the steps stop, start, mounts and gui.
const SYSV: [&str; 4] = ["bpf4:06:wait", "bpf1::sysinit", "bpf2::bootwait", "bpf3:2345:once"];
const BUSYBOX: [&str; 4] = ["::shutdown", "::sysinit", "::sysinit", "::once"];
/// The scripts that usually do the rest of a system's start-up.
const START_UP_SCRIPTS: [&str; 3] = ["/rcS", "/rc.S", "/rc.sysinit"];

/// The change that gives the file the lines for `init`, or none of ours. None if it is right already.
pub(super) fn change(root: &Root, init: Option<Init>) -> Result<Option<FileChange>> {
    let Ok(status) = root.symlink_metadata(INITTAB) else { return Ok(None) };
    let old = root.read_file(INITTAB).with_context(|| format!("cannot read {INITTAB}"))?;
    let new = match init {
        Some(Init::SysV) => with_ours(&old, SYSV),
        Some(Init::Busybox) => with_ours(&old, BUSYBOX),
        _ => others(&old).concat(),
    };
    if new == old {
        return Ok(None);
    }
    ensure!(status.is_file(), "{INITTAB} is a link, so it is not edited: make it a file");
    Ok(Some(FileChange::write(INITTAB, new, status.permissions().mode() & 0o7777)))
}

fn has(line: &[u8], part: &str) -> bool {
    !line.trim_ascii_start().starts_with(b"#") && String::from_utf8_lossy(line).contains(part)
}

fn others(text: &[u8]) -> Vec<&[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').filter(|line| !has(line, RC)).collect()
}

/// The first step comes after the lines that mount the kernel's file systems, and the last comes
/// before all that a shutdown stops.
fn with_ours(text: &[u8], [stop, start, mounts, gui]: [&str; 4]) -> Vec<u8> {
    let mut lines: Vec<Vec<u8>> = others(text).into_iter().map(Vec::from).collect();
    if let Some(last) = lines.last_mut().filter(|last| !last.ends_with(b"\n")) {
        last.push(b'\n');
    }
    let starts_up = |line: &Vec<u8>| START_UP_SCRIPTS.iter().any(|script| has(line, script));
    let ours = |fields: &str, step: &str| format!("{fields}:{RC} {step}\n").into_bytes();
    lines.insert(lines.iter().position(starts_up).unwrap_or(lines.len()), ours(start, "start"));
    lines.insert(0, ours(stop, "stop"));
    lines.extend([ours(mounts, "mounts"), ours(gui, "gui")]);
    lines.concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn adding_twice_changes_nothing_and_removing_gives_the_file_back() {
        let parts: [&[u8]; 5] = [
            b"# caf\xe9 /rcS\n",
            b"::sysinit:/etc/init.d/rcS\r\n",
            b"\n",
            b"::respawn:sh\n",
            b"a\n",
        ];
        for seed in 0..200 {
            let mut random = kit::random(seed);
            let old: Vec<u8> = (0..random(8)).flat_map(|_| parts[random(5)]).copied().collect();
            let new = with_ours(&old, [SYSV, BUSYBOX][random(2)]);
            assert_eq!(with_ours(&new, SYSV), with_ours(&old, SYSV), "seed {seed}");
            assert_eq!(others(&new).concat(), old, "seed {seed}");
        }
    }

    #[test]
    fn the_first_step_comes_between_the_mounts_and_the_start_up_script() {
        let new = with_ours(b"::sysinit:/bin/mount -a\n::sysinit:/etc/init.d/rcS", BUSYBOX);
        let lines = str::from_utf8(&new).unwrap().lines();
        let ends: Vec<_> = lines.map(|line| line.rsplit([' ', '/']).next().unwrap()).collect();
        assert_eq!(ends, ["stop", "-a", "start", "rcS", "mounts", "gui"]);
    }
}
