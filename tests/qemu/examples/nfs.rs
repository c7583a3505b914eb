//! How long a boot from NFS, and a Python program on it, wait for the server with and without us.
//!
//! Its arguments are the version, 3 or 4, the number of timed boots, and each set of mount options.

use anyhow::{Context, Result};
use bootprefetch_qemu::{FileServer, Guest, Protocol};

/// 3,000 modules in 60 packages, and a program that imports them all.
const MAKE_PROGRAM: &str = r#"cd /opt
    for package in $(seq 60); do
        mkdir p$package
        seq -f 'from . import m%g' 50 >p$package/__init__.py
        for module in $(seq 50); do seq -f 'v%g = 1' 200 >p$package/m$module.py; done
    done
    seq -f 'import p%g' 60 >program.py
    python3 program.py"#;

/// The guest has one processor, so it is idle just when everything waits.
const MEASURE: &str = r#"
    spent() { awk '{all = 0; for (i = 2; i <= 9; i++) all += $i; print all - first, $5 + $6 - idle
        first = all; idle = $5 + $6}' "$@" | tail -n 1; }
    spent /run/stat-at-mount /run/stat-at-end
    head -n 1 /proc/stat >/run/before; $run python3 /opt/program.py; head -n 1 /proc/stat >/run/after
    spent /run/before /run/after"#;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [version, runs, all_options @ ..] = &arguments[..] else {
        anyhow::bail!("usage: nfs 3|4 RUNS OPTIONS..., as in: nfs 3 1 cto nocto");
    };
    let protocol = if version == "3" { Protocol::Nfs3 } else { Protocol::Nfs4 };
    let last = "Type=oneshot\n[Unit]\nAfter=systemd-logind.service systemd-user-sessions.service \
        bootprefetch-gui.service";
    let mut machine = Guest::for_a_server()?
        .service("end", last, "head -n 1 /proc/stat >/run/stat-at-end")
        .prepare(MAKE_PROGRAM)
        .build()?;
    let _server = FileServer::of_root(&mut machine, protocol)?;
    let boot = |label: &str, options: &str, is_on: bool| {
        let run = if is_on { "bootprefetch run" } else { "" };
        let arguments = format!(
            "guest.delay=5ms rootflags={},{options} bootprefetch.enable={}",
            protocol.mount().2,
            u8::from(is_on)
        );
        machine.expect_warnings(&["switched off"]);
        let output = machine.boot_with(&arguments, &format!("run='{run}'{MEASURE}"))?.output;
        let ticks: Vec<f64> = output.split_whitespace().flat_map(str::parse).collect();
        let [boot, boot_idle, python, python_idle] =
            ticks.last_chunk().context(output)?.map(|ticks| ticks / 100.0);
        println!(
            "{options}, {label}: the boot waits {boot_idle} of {boot} s, \
             Python {python_idle} of {python} s"
        );
        anyhow::Ok(())
    };
    boot("learning", "cto", true)?;
    for options in all_options {
        for _ in 0..runs.parse()? {
            boot("with", options, true)?;
            boot("without", options, false)?;
        }
    }
    Ok(())
}
