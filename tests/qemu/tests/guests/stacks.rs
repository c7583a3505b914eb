//! What the host's kernel may lack: md, the device mapper, and an ext4 with no `cachestat`.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestKernel, Throttle};
use serde_json::Value;

const MEMBER: Throttle = Throttle { requests_per_second: 100, megabytes_per_second: 30 };

/// `learn DEVICE` reads 32 MiB from it, first with no plan and then with one, and prints a report.
const FUNCTIONS: &str = r#"
    a=$(realpath /dev/disk/by-id/virtio-member1) b=$(realpath /dev/disk/by-id/virtio-member2)
    ours() { bootprefetch --root /mnt --runtime-dir /run/spare "$@"; }
    learn() {
        mkfs.ext4 -qF -b 4096 -E lazy_itable_init=0,nodiscard -O ^has_journal $1
        mount $1 /mnt
        head -c 32M /dev/zero | split -b 128K - /mnt/file
        for _ in 1 2; do
            umount /mnt
            mount $1 /mnt
            ours run --name read -- sh -c 'cat /mnt/file* >/dev/null'
        done
        ours report --name read --json
        umount /mnt
    }"#;

/// md's own interface in sysfs needs no mdadm.
const MIRROR: &str = r#"
    modprobe raid1
    echo md0 >/sys/module/md_mod/parameters/new_array
    cd /sys/block/md0/md
    echo none >metadata_version; echo raid1 >level; echo 2 >raid_disks; echo 49152 >component_size
    slot=0
    for disk in ${a#/dev/} ${b#/dev/}; do
        cat /sys/block/$disk/dev >new_dev; echo $slot >dev-$disk/slot; slot=1
    done
    echo none >resync_start; echo active >array_state
    learn /dev/md0
    echo clear >array_state"#;

const MAPPED: &str = r#"
    printf '0 49152 linear %s 0\n49152 49152 linear %s 0\n' $a $b | dmsetup create --noudevsync linear
    echo "0 98304 striped 2 256 $a 65536 $b 65536" | dmsetup create --noudevsync stripe
    learn /dev/dm-0
    learn /dev/dm-1"#;

#[test]
#[ignore = "slow"]
fn every_member_of_a_mirror_a_linear_volume_and_a_stripe_counts() -> Result<()> {
    let machine = Guest::new(GuestKernel::V6_1).array_members(MEMBER).build()?;
    let boot = machine.boot(&[FUNCTIONS, MIRROR, MAPPED].join("\n"))?;
    assert_healthy(&boot);
    let reports: Vec<Value> = boot.output.lines().flat_map(serde_json::from_str).collect();
    assert_eq!(reports.len(), 3, "{boot}");
    for (kind, report) in ["mirror", "linear", "stripe"].into_iter().zip(reports) {
        let figure = |value: &Value, key: &str| value[key].as_u64().unwrap();
        let disks = report["disks"].as_array().unwrap();
        let each = |key| disks.iter().map(|disk| figure(disk, key)).collect::<Vec<_>>();
        let (bytes, busy_ms) = (each("read_bytes"), each("busy_ms"));
        let times = [0, 1].map(|run| figure(&report["boots"][run], "total_ms"));
        println!("{kind}: {bytes:?} bytes, busy {busy_ms:?} ms, runs of {times:?} ms");
        assert!(bytes.len() == 2 && bytes.iter().all(|&read| read > 6 << 20), "{kind}: {report}");
        assert!(figure(&report, "hit_bytes") >= 32 << 20, "{kind}: {report}");
        assert_eq!(report["storage"]["is_cause"], true, "{kind}: {report}");
    }
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_command_that_only_stats_makes_few_reads_after_replay_on_6_1() -> Result<()> {
    let script = r#"disk=$(realpath /dev/disk/by-id/virtio-spare)
        ours() { bootprefetch --root /mnt --runtime-dir /run/spare "$@" 2>/dev/null; }
        cold() { umount /mnt; mount $disk /mnt; }
        requests() { awk '{print $1}' /sys/block/${disk#/dev/}/stat; }
        count() { before=$(requests); sh -c "$stat"; echo $(($(requests) - before)); }
        stat="xargs -a /run/list stat -c '' >/dev/null"
        seq 0 19999 | awk '{print "/mnt/" int($1 / 50) "/" $1}' >/run/list
        mkfs.ext4 -q -E lazy_itable_init=0 $disk
        mount $disk /mnt
        seq -f /mnt/%g 0 399 | xargs mkdir
        xargs -a /run/list touch
        cold; count
        cold; ours run -- sh -c "$stat"
        cold; ours replay --name sh; count
        umount /mnt"#;
    let boot = Guest::new(GuestKernel::V6_1).spare_disk().build()?.boot(script)?;
    let reads: Vec<u64> = boot.output.lines().flat_map(str::parse).collect();
    println!("reads without and with replay: {reads:?}");
    assert!(matches!(reads[..], [cold, replayed] if replayed * 5 <= cold), "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn an_nvme_multipath_disks_reads_are_counted_once() -> Result<()> {
    for kernel in [GuestKernel::V6_1, GuestKernel::V6_12] {
        let script = format!("{FUNCTIONS}\n test -e /sys/block/nvme0c0n1; learn /dev/nvme0n1");
        let boot = Guest::new(kernel).multipath_disk().build()?.boot(&script)?;
        let report: Value = boot.output.lines().flat_map(serde_json::from_str).next().unwrap();
        let read = report["disks"][0]["read_bytes"].as_u64().unwrap();
        assert!((32 << 20..40 << 20).contains(&read), "{kernel:?}: {report}");
    }
    Ok(())
}

/// Mounts each kind of storage under a plain root, reads a file named after it, and prints the
/// names that were stored. It then does the same with the state on dm-crypt.
const ENCRYPTED: &str = r#"
    ours() { bootprefetch --root /mnt --runtime-dir /run/spare "$@"; }
    key=$(printf %064d 1) disk=$(realpath /dev/disk/by-id/virtio-member1)
    fill() { mkfs.ext4 -qF $1; mkdir -p /mnt/$2; mount $1 /mnt/$2; echo text >/mnt/$2/name-on-$2; }
    map() { echo "0 32768 $3" | dmsetup create --noudevsync $1 ${2:+--uuid $2}; fill /dev/dm-$4 $1; }
    mkfs.ext4 -qF -b 4096 -O encrypt /dev/disk/by-id/virtio-spare 64M
    mount /dev/disk/by-id/virtio-spare /mnt
    map linear '' "linear $disk 0" 0
    map unnamed '' "crypt aes-cbc-plain64 $key 0 $disk 32768" 1
    map disguised LVM-volume "crypt aes-cbc-plain64 $key 0 $disk 65536" 2
    mkdir /mnt/locked
    echo password | e4crypt add_key -S 0x01 /mnt/locked >/dev/null
    for dir in locked .; do truncate -s 16M /mnt/$dir/file; done
    fill /mnt/locked/file fscrypt
    fill /mnt/file image
    mkdir /mnt/locked/name-of-point
    mount --bind /mnt/linear /mnt/locked/name-of-point
    learn() {
        ours run --name read -- sh -c 'cat /mnt/*/name-on-* /mnt/locked/name-of-point/name* >/dev/null'
        echo stored: $(cat /mnt/var/lib/bootprefetch/run/* | grep -ao 'name-o[nf]-[a-z]\{5\}' | sort -u)
    }
    learn
    mkdir /mnt/unnamed/state
    rm -r /mnt/var/lib/bootprefetch
    ln -s /unnamed/state /mnt/var/lib/bootprefetch
    ln -s /mnt/unnamed /unnamed
    learn
    umount -R /mnt"#;

#[test]
#[ignore = "slow"]
fn names_from_encrypted_storage_are_stored_only_if_the_state_is_encrypted_too() -> Result<()> {
    let machine = Guest::new(GuestKernel::V6_1).spare_disk().array_members(MEMBER).build()?;
    let boot = machine.expect_warnings(&["may be encrypted"]).boot(ENCRYPTED)?;
    let stored: Vec<_> = boot.output.lines().filter_map(|at| at.strip_prefix("stored: ")).collect();
    assert_eq!(stored[0], "name-on-image name-on-linea", "{boot}");
    for kind in ["disgu", "fscry", "image", "linea", "unnam"] {
        assert!(stored[1].contains(kind), "{boot}");
    }
    Ok(())
}
