//! Exact plans. Fault-around is a setting of the whole machine, so only a guest may turn it off.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestKernel, Throttle};

const CARD: Throttle = Throttle { requests_per_second: 1500, megabytes_per_second: 20 };
const TOUCHES: u64 = 500;

/// Each run prints the setting as its command saw it, and then the pages of `/srv/image` in the plan.
const RUNS: &str = r#"
    mount -t debugfs none /sys/kernel/debug
    setting=/sys/kernel/debug/fault_around_bytes
    # Lockdown refuses a new open.
    exec 3<$setting
    pages=$(seq 500 | awk '{print $1 * $1 * 7919 % 31991}')
    run() {
        echo 1 >/proc/sys/vm/drop_caches
        bootprefetch run --name $1 -- sh -c "$2; perl /srv/touch /srv/image $(echo $pages)"
        bootprefetch show --name $1 --json --path /srv/image |
            awk -F '"bytes":' '{print int($2 / 4096)}'
    }
    for _ in 1 2 3; do run exact "cat $setting"; done
    run killed true >/dev/null
    bootprefetch run --name killed -- sh -c "cat $setting; kill -KILL \$PPID" || true
    until [ "$(cat $setting)" = 65536 ]; do sleep 0.1; done
    # That run stored no result, so the next is an ordinary one.
    bootprefetch run --name killed -- sh -c "cat $setting; kill -KILL \$PPID" || true
    rm /var/lib/bootprefetch/run/killed.slow
    # The watchdog alone is killed or stopped, and the helper is killed after it. Only the kill ends
    # the exact run, since systemd stops every process for a moment when it switches root.
    for signal in KILL STOP; do
        bootprefetch run --name killed -- sh -ec "cat $setting
            children() { cat /proc/\$1/task/*/children; }
            helper=\$(children \$PPID | tr ' ' '\n' | grep -vx \$\$)
            watchdog=\$(children \$helper | tr -d ' ')
            echo watchdog \$(cat /proc/\$watchdog/oom_score_adj)
            kill -$signal \$watchdog
            for _ in \$(seq 20); do grep -q 65536 $setting && break; sleep 0.1; done
            cat $setting
            kill -KILL \$helper" 2>/dev/null
        for _ in $(seq 100); do grep -q 65536 $setting && break; sleep 0.1; done
        cat $setting
        rm /var/lib/bootprefetch/run/killed.slow
    done
    bootprefetch run --name killed -- sh -c 'pids=$(pidof bootprefetch); kill -STOP $pids; kill -KILL $pids' || true
    cat $setting
    bootprefetch later
    cat $setting
    echo integrity >/sys/kernel/security/lockdown
    for _ in 1 2 3 4; do run locked true >/dev/null; done
    run locked 'cat <&3'
    ! dmesg | grep 'Lockdown: bootprefetch'"#;

fn commands_get_exact_plans(kernel: GuestKernel) -> Result<()> {
    let guest = Guest::new(kernel)
        .throttle(CARD)
        .setting("later_seconds = 0")
        .file("/srv/touch", kit::TOUCH_PAGES)
        .prepare("head -c 125M /dev/zero >/srv/image");
    let boot = guest.build()?.boot(RUNS)?;
    assert_healthy(&boot);
    let figures: Vec<u64> = boot.output.lines().filter_map(|line| line.parse().ok()).collect();
    println!("{kernel:?}: {figures:?}");
    let [65536, first, 4096, TOUCHES, 65536, TOUCHES, 4096, 65536, ref rest @ .., locked] =
        figures[..]
    else {
        panic!("only the second run is exact, and it leaves the touched pages\n{boot}");
    };
    let [watchdog_killed, watchdog_stopped, all_killed] =
        [[4096, 65536, 65536], [4096, 4096, 65536], [4096, 65536, 65536]];
    assert_eq!(rest, [watchdog_killed, watchdog_stopped, all_killed].concat(), "{boot}");
    assert_eq!(boot.output.matches("watchdog -1000").count(), 2, "{boot}");
    assert!(first > 8 * TOUCHES && locked <= 2 * TOUCHES, "{boot}");
    Ok(())
}

#[test]
fn commands_get_exact_plans_with_and_without_lockdown_on_6_1() -> Result<()> {
    commands_get_exact_plans(GuestKernel::V6_1)
}

#[test]
#[ignore = "slow"]
fn commands_get_exact_plans_with_and_without_lockdown_on_6_12() -> Result<()> {
    commands_get_exact_plans(GuestKernel::V6_12)
}

/// Its third boot is set against a fourth that has no plan and no readahead, and so reads just what it needs.
fn the_second_boot_makes_the_plan_exact(kernel: GuestKernel) -> Result<()> {
    let no_readahead = "#!/bin/sh\n! grep -q bootprefetch.enable=0 /proc/cmdline ||
        echo 0 >/sys/block/vda/queue/read_ahead_kb\n";
    let machine = Guest::new(kernel)
        .throttle(CARD)
        .program("/etc/initramfs-tools/scripts/init-bottom/no-readahead", no_readahead)
        .prepare("update-initramfs -u")
        .build()?;
    let [first, second, third] = [(); 3].map(|()| machine.boot("true"));
    let (first, second, third) = (first?, second?, third?);
    let needed =
        machine.expect_warnings(&["switched off"]).boot_with("bootprefetch.enable=0", "true")?;
    for boot in [&first, &second, &third] {
        assert_healthy(boot);
        println!("{kernel:?}: {:?}, {:?}", boot.report()?, boot.reads);
    }
    println!("{kernel:?}: needed {:?}", needed.reads);
    assert_eq!([second.report()?.is_exact(), third.report()?.is_exact()], [true, false], "{third}");
    assert_prefetched(&third, "io_uring")?;
    let loaded = third.report()?.prefetched_bytes;
    assert!(loaded < second.report()?.prefetched_bytes * 9 / 10, "{third}");
    assert!(loaded < needed.reads.bytes * 12 / 10, "{:?}\n{third}", needed.reads);
    Ok(())
}

#[test]
#[ignore = "slow"]
fn the_second_boot_makes_the_plan_exact_on_6_1() -> Result<()> {
    the_second_boot_makes_the_plan_exact(GuestKernel::V6_1)
}

#[test]
#[ignore = "slow"]
fn the_second_boot_makes_the_plan_exact_on_6_12() -> Result<()> {
    the_second_boot_makes_the_plan_exact(GuestKernel::V6_12)
}
