//! Pages that only replay loads leave the plan. That rests on page flags, which differ by kernel.

use crate::checks::ShownPlan;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestKernel, ReportTotals};

const MIB: u64 = 1 << 20;

/// Four recordings on a second disk, each from a cold cache. Only the first reads everything.
const CYCLES: &str = r#"
    disk=/dev/disk/by-id/virtio-spare
    ours() { bootprefetch --root /mnt --runtime-dir /run/cycles "$@"; }
    read_mib() { dd if=/mnt/$1 of=/dev/null bs=1M skip=$2 count=1 status=none; }
    mkfs.ext4 -q -b 4096 -O ^has_journal $disk 128M
    mount $disk /mnt
    head -c 32M /dev/zero >/mnt/large
    head -c 1M /dev/zero >/mnt/dropped
    for cycle in 1 2 3 4; do
        umount /mnt
        mount $disk /mnt
        ours start 2>/dev/null
        read_mib large 0
        if [ $cycle = 1 ]; then read_mib large 24; read_mib dropped 0; fi
        ours finish 2>/dev/null
        ours show --json
        ours report --json
    done
    umount /mnt"#;

fn unused_pages_leave_after_three_boots(kernel: GuestKernel) -> Result<()> {
    let boot = Guest::new(kernel).spare_disk().build()?.boot(CYCLES)?;
    let values = serde_json::Deserializer::from_str(&boot.output).into_iter();
    let values: Result<Vec<serde_json::Value>, _> = values.collect();
    let values = values.unwrap_or_else(|error| panic!("{error}\n{boot}"));
    assert_eq!(values.len(), 8, "{boot}");
    for (unused_boots, pair) in values.chunks(2).enumerate() {
        let plan: ShownPlan = serde_json::from_value(pair[0].clone())?;
        let report: ReportTotals = serde_json::from_value(pair[1].clone())?;
        let context = format!("after {unused_boots} boots without use: {}\n{report:?}", pair[0]);
        assert!(plan.has_byte("/large", 0), "{context}");
        assert_eq!(plan.has_byte("/large", 24 * MIB), unused_boots < 3, "{context}");
        assert_eq!(plan.has("/dropped"), unused_boots < 3, "{context}");
        if unused_boots > 0 {
            assert!(report.wasted_bytes >= 2 * MIB, "replay should have loaded them; {context}");
        }
    }
    Ok(())
}

#[test]
#[ignore = "slow"]
fn unused_pages_leave_after_three_boots_on_6_1() -> Result<()> {
    unused_pages_leave_after_three_boots(GuestKernel::V6_1)
}

#[test]
#[ignore = "slow"]
fn unused_pages_leave_after_three_boots_on_6_12() -> Result<()> {
    unused_pages_leave_after_three_boots(GuestKernel::V6_12)
}
