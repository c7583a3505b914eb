//! Commands on image files, in the formats and layouts in which images are shipped.

use crate::images::turn;
use crate::system::{ENABLED, System, assert_contains};
use std::path::PathBuf;
use std::sync::LazyLock;

const FUNCTIONS: &str = include_str!("disk_images.sh");

/// A debug build is too large for these images.
fn shell(dir: &System, script: &str) -> String {
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| kit::release_binary().unwrap());
    let bin = BINARY.parent().unwrap().display();
    crate::images::shell(dir, &format!("PATH={bin}:$PATH\n{FUNCTIONS}\n{script}"))
}

/// A directory in which `script` has made images of a small system, which it finds at `$tree`.
fn made(script: &str) -> System {
    let (system, dir) = (System::small(), System::empty());
    crate::repacking::add_initramfs(&system, "gzip");
    shell(&dir, &format!("tree={}\n{script}", system.root().display()));
    dir
}

/// Installs, checks and uninstalls. `look` runs in between, and what it prints is returned.
fn round_trip(dir: &System, image: &str, look: &str) -> String {
    let on = |arguments: &str| shell(dir, &format!("bootprefetch --root {image} {arguments}"));
    let digest = || shell(dir, &format!("cksum {image}"));
    let before = digest();
    assert_contains(&on("install --dry-run"), "would repack /boot/initrd.img-1");
    assert_contains(&on("report"), "No boot has been recorded");
    assert_eq!(digest(), before);

    assert_contains(&on("install"), "Installed.");
    let installed = digest();
    assert_contains(&on("doctor || :"), "the units are enabled");
    assert_eq!(digest(), installed);
    let seen = shell(dir, look);
    assert_contains(&on("uninstall"), &format!("remove {ENABLED}"));
    assert_contains(&on("uninstall"), "Not installed");
    seen
}

#[test]
fn a_raspberry_pis_card_gets_the_new_initramfs_on_its_fat_partition() {
    let _turn = turn();
    let dir = made(
        "mkdir $tree/boot/firmware; cp $tree/boot/initrd.img-1 old
        fstab 'PARTUUID=0000abcd-01 /boot/firmware vfat defaults' 'PARTUUID=0000abcd-02 / ext4'
        fat boot; mcopy -i boot old ::initramfs8; mcopy -i boot $tree/etc/fstab ::Another-Name.txt
        ext4 root $tree; disk dos card boot:c root:83",
    );
    let look = "part card 1 boot; part card 2 root; fsck.vfat -n boot; e2fsck -fn root
        debugfs -R 'dump /boot/initrd.img-1 new' root; mtype -i boot ::initramfs8 | cmp - new
        mdir -i boot; zcat new | cpio -t";
    let seen = round_trip(&dir, "card", look);
    assert_contains(&seen, "Another-Name.txt");
    assert_contains(&seen, "usr/bin/bootprefetch");
}

#[test]
fn a_compressed_qcow2_with_xfs_and_a_boot_partition_keeps_its_snapshot() {
    let _turn = turn();
    let dir = made(
        "mv $tree/boot files; mkdir $tree/boot; ext4 boot files -L boot; fat esp
        fstab 'LABEL=boot /boot ext4 defaults' 'LABEL=elsewhere /srv xfs nofail'
        truncate -s 320M root; mkfs.xfs -q root; inside root \"cp -a $tree/. .\"
        disk gpt raw esp:uefi boot:linux root:linux
        qemu-img convert -c -O qcow2 raw image; qemu-img snapshot -c built image",
    );
    let look = "qemu-img check image; qemu-img convert -l built -O raw image old; cmp old raw
        qemu-img convert -O raw image new; part new 3 root; xfs_repair -n root; part new 2 boot
        debugfs -R 'cat initrd.img-1' boot | zcat | cpio -t";
    assert_contains(&round_trip(&dir, "image", look), "usr/bin/bootprefetch");
}

#[test]
fn of_a_btrfss_subvolumes_the_one_that_boots_is_taken() {
    let _turn = turn();
    let dir = made(
        "fstab 'LABEL=pool / btrfs subvol=/root' 'LABEL=pool /usr btrfs compress=zstd,subvol=usr'
        touch $tree/etc/os-release; truncate -s 320M pool; mkfs.btrfs -q -L pool pool
        inside pool \"btrfs subvolume create root; btrfs subvolume create usr; cp -a $tree/. root
            mv root/usr/* usr; btrfs subvolume snapshot root backup\"
        disk gpt image pool:linux",
    );
    let look =
        "part image 1 pool; btrfs check pool >&2; inside pool 'find * -name bootprefetch.service'";
    let seen = round_trip(&dir, "image", look);
    let mut found: Vec<_> = seen.lines().collect();
    found.sort_unstable();
    assert_eq!(found, [&format!("root{ENABLED}"), "usr/lib/systemd/system/bootprefetch.service"]);
}

#[test]
fn logical_volumes_are_found_and_one_in_pieces_is_named() {
    let _turn = turn();
    let dir = made(
        "fstab '/dev/mapper/test--vg-var /var ext4 defaults'; mv $tree/var files; mkdir $tree/var
        mkdir files/lib/bootprefetch; ext4 var files; ext4 root $tree
        truncate -s 600M group; lvm group vgcreate test-vg LOOP
        for name in var root; do lvm group lvcreate -an -Zn -L 200M -n $name test-vg; done
        put var group 1; put root group 201; disk gpt image group:lvm
        lvm group lvextend -L +8M test-vg/var; disk gpt pieces group:lvm",
    );
    let said = shell(&dir, "! bootprefetch --root pieces install 2>&1");
    assert_contains(&said, "test-vg/var cannot be mounted: it is not one contiguous");
    let look = "bootprefetch --root image import $SAMPLES/1/exported.plan 2>&1 || :
        dd if=image of=root bs=1M skip=202 count=200 conv=sparse; debugfs -R 'ls /usr/bin' root";
    let samples = kit::workspace().join("tests/samples");
    let seen = round_trip(&dir, "image", &format!("SAMPLES={}\n{look}", samples.display()));
    assert_contains(&seen, "none of its files are at image");
    assert_contains(&seen, "bootprefetch");
}

#[test]
fn an_image_that_cannot_be_handled_gets_its_cause_and_stays_as_it_was() {
    let _turn = turn();
    let dir = made(
        "ext4 root $tree; disk gpt twins root:linux root:linux; echo text | xz >packed
        disk dos short root:83; truncate -s 100M short; qemu-img create -q -f vmdk vmdk 1M
        cp root damaged; debugfs -w -R 'clri <2>' damaged
        cp root full; inside full 'fallocate -l 1G filler || :'
        mkdir $tree/boot/efi; fstab 'LABEL=absent /boot ext4 defaults'; ext4 root $tree
        disk gpt lacking root:linux; qemu-img convert -O qcow2 lacking lacking.qcow2",
    );
    let before = shell(&dir, "cksum *");
    for (image, cause) in [
        ("twins", "several systems (partition 1, partition 2)"),
        ("packed", "compressed with xz"),
        ("short", "it ends within partition 1"),
        ("vmdk", "a VMDK"),
        ("damaged", "the image (ext4) cannot be mounted"),
        ("full", "No space left on device"),
        ("lacking.qcow2", "its fstab has /boot: it is on LABEL=absent, which is not in the image"),
    ] {
        for command in ["install", "install --dry-run", "install --learn a.service --dry-run"] {
            let said = shell(&dir, &format!("! bootprefetch --root {image} {command} 2>&1"));
            assert_contains(&said, cause);
        }
    }
    assert_eq!(shell(&dir, "cksum *"), before);
}

#[test]
fn what_is_written_into_a_labelled_image_gets_its_labels() {
    let _turn = turn();
    let dir = made(
        "files=$tree/etc/selinux/test/contexts/files; mkdir -p $files
        echo SELINUXTYPE=test >$tree/etc/selinux/config
        printf '%s u:object_r:%s:s0\\n' '/.*' default_t '/usr/libexec(/.*)?' bin_t >$files/file_contexts
        setfiles -r $tree $files/file_contexts $tree; ext4 image $tree",
    );
    let look = r#"inside image 'find . -mindepth 1 ! -name lost+found \
        -exec getfattr -h -n security.selinux {} + >/dev/null
        getfattr --only-values -n security.selinux usr/libexec/bootprefetch/bootprefetch'"#;
    assert_contains(&round_trip(&dir, "image", look), "u:object_r:bin_t:s0");
}
