//! An image's first boot, on a volume with a quota that allows bursts.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestKernel, Throttle};
use serde_json::Value;
use std::process::Command;

#[test]
#[ignore = "slow"]
fn a_plan_from_a_container_serves_the_first_boot_and_the_model_is_the_sustained_rate() -> Result<()>
{
    let guest = reading(Guest::new(GuestKernel::V6_12), "/srv/table", "")
        .throttle(Throttle { requests_per_second: 80, megabytes_per_second: 60 });
    let machine = guest.build()?;
    let mut learn = Command::new(kit::release_binary()?);
    learn.arg("--root").arg(machine.disk()).args(["install", "--learn", "multi-user.target"]);
    kit::run(learn.arg("--container"))?;

    let first = machine.boot("true")?;
    assert_healthy(&first);
    let report = first.report()?;
    println!("{report:?}; {:?}", first.reads);
    assert!(report.hit_share() > 0.9, "{first}");

    // A clone makes its test reads after the second boot, since most have only one.
    machine.boot("true")?;
    let third = machine.boot("bootprefetch report --json")?;
    assert_prefetched(&third, "io_uring")?;
    let disk = &serde_json::from_str::<Value>(&third.output)?["disks"][0];
    println!("{disk}");
    let is_near = |key: &str, truth: f64| (disk[key].as_f64().unwrap() / truth - 1.0).abs() < 0.25;
    assert!(disk["class"] == "network" && is_near("request_us", 1e6 / 80.0), "{disk}");
    assert!(is_near("bytes_per_s", 60e6), "{disk}");
    Ok(())
}
