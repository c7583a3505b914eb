//! `report`, `show` and `compare`, on real boots of a loop device.

#[path = "../common/mod.rs"]
mod common;
mod figures;
mod monitoring;
mod next_boot;
mod output;
mod page;

use common::Machine;

fn text(machine: &Machine, arguments: &[&str]) -> String {
    let output = machine.output(arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn last_boot(machine: &Machine) -> serde_json::Value {
    machine.report()["boots"].as_array().unwrap().last().unwrap().clone()
}
