//! Files that something finds by their blocks' addresses.

use crate::common::{Machine, shell};
use crate::fixture::*;

/// `script` changes files of 1 MiB with these names. A boot reads them all, and only `plain` may move.
#[track_caller]
fn assert_pinned(names: &[&str], script: &str) {
    let mut machine = Machine::new();
    let all = [names, &["plain"]].concat();
    all.iter().for_each(|name| machine.create(name, 256));
    let put = "put() { printf \"$3\" | dd of=$1 bs=1 seek=$2 conv=notrunc; }";
    shell(&format!("cd $1; mkdir -p boot/grub etc; {put}; {script}"), machine.path("/"));
    machine.boot(|machine| all.iter().for_each(|name| machine.read(name, 0..2)));
    let blocks = |name: &&str| shell("filefrag -se $1", machine.path(name));
    let before: Vec<_> = all.iter().map(blocks).collect();
    let account = reorder(&machine, &["--force"]);
    let moved = all.iter().zip(before).filter(|(name, before)| blocks(name) != *before);
    assert_eq!(moved.map(|(name, _)| *name).collect::<Vec<_>>(), ["plain"]);
    let reasons = account["left"].as_array().unwrap().iter().map(|file| &file["reason"]);
    assert_eq!(reasons.filter(|&why| why == "known by block address").count(), names.len());
}

#[test]
fn swap_files_of_any_page_size_also_with_a_hibernation_image() {
    assert_pinned(
        &["4096", "8192", "16384", "65536", "kernel", "uswsusp", "tuxonice"],
        r"for size in 4096 8192 16384 65536; do mkswap -p $size $size; done
        mkswap -p 4096 kernel; put kernel 4076 'SWAPSPACE2S1SUSPEND\0'
        mkswap -p 16384 uswsusp; put uswsusp 16374 'ULSUSPEND\0'
        put tuxonice 0 '\355\303\002\351\230\126\345\014'
        put plain 100 SWAPSPACE2",
    );
}

#[test]
fn all_that_is_in_boot_by_whatever_name_it_was_read() {
    assert_pinned(
        &["boot/map", "boot/grub/i386-pc/x", "usr/hard", "usr/soft", "usr/top"],
        "ln usr/hard boot/grub/initrd; ln -s /usr/soft boot/vmlinuz; ln -s usr/top initrd.img
        ln -s . boot/boot; ln -s / boot/root",
    );
}

#[test]
fn what_boot_loaders_and_md_keep_elsewhere() {
    assert_pinned(
        &["a/ldlinux.sys", "a/core.img", "a/bootmap", "env", "bitmap", "k/lilo", "k/map", "k/zipl"],
        r#"put env 0 '# GRUB Environment Block\n'; put bitmap 0 'bitm\4\0\0\0'
        printf 'map = "/k/map"\nimage=/k/lilo\n' >etc/lilo.conf
        printf 'target=/\nramdisk=/k/zipl,0x2000000\n' >etc/zipl.conf"#,
    );
}
