use crate::generate::seeded;
use bootprefetch::host::ext4::Superblock;
use bootprefetch::plan::cost::{Class, Model, Timings};
use bootprefetch::units::PageRange;
use proptest::prelude::*;
use std::fs::File;
use std::process::Command;

#[test]
fn timings_give_the_class_and_the_gap_that_is_worth_bridging() {
    let cases = [
        ([8e-3, 0.1e-3, 3e-3, 0.3e-3], 120e6, Class::Hdd, 32),
        ([14e-3, 9e-3, 3e-3, 0.5e-3], 120e6, Class::Hdd, 32),
        ([8e-3, 8e-3, 3e-3, 3e-3], 120e6, Class::Network, 32),
        ([0.68e-3, 0.68e-3, 0.68e-3, 0.68e-3], 23e6, Class::Flash, 3),
        ([1.4e-3, 1.4e-3, 0.34e-3, 0.34e-3], 125e6, Class::Network, 9),
        ([30e-3, 30e-3, 0.47e-3, 0.47e-3], 125e6, Class::Network, 13),
        ([0.12e-3, 0.12e-3, 0.02e-3, 0.02e-3], 520e6, Class::Flash, 0),
    ];
    for (
        [scattered, consecutive, scattered_in_parallel, nearby_in_parallel],
        rate,
        class,
        bridge,
    ) in cases
    {
        let per_byte = 1.0 / rate;
        let model = Model::from_timings(&Timings {
            rested: scattered,
            scattered,
            consecutive,
            scattered_in_parallel,
            nearby_in_parallel,
            per_byte,
        });
        assert_eq!((model.class, model.max_gap().0, model.check()), (class, bridge, Ok(())));
    }
}

#[test]
fn an_inodes_block_is_where_debugfs_finds_it() {
    for (block_bytes, features) in [(4096, "64bit"), (4096, "^64bit,^flex_bg"), (1024, "64bit")] {
        let image = tempfile::NamedTempFile::new().unwrap();
        let mut mke2fs = Command::new("/sbin/mke2fs");
        mke2fs.args(["-qt", "ext4", "-O", features, "-b", &block_bytes.to_string()]);
        kit::run(mke2fs.arg(image.path()).arg("400M")).unwrap();
        let device = File::open(image.path()).unwrap();
        let superblock = Superblock::read(&device).unwrap();
        let ask = |request: &str| {
            kit::run(Command::new("/sbin/debugfs").args(["-R", request]).arg(image.path())).unwrap()
        };
        for inode in [2, 17, 20_000] {
            let answer = ask(&format!("imap <{inode}>"));
            let block: u64 = answer
                .split("at block ")
                .nth(1)
                .unwrap()
                .split(',')
                .next()
                .unwrap()
                .parse()
                .unwrap();
            let page = block * block_bytes / 4096;
            assert_eq!(
                superblock.inode_pages(&device, [inode].into_iter()),
                (page..page + 1).into()
            );
        }
    }
}

#[test]
fn the_journal_is_where_debugfs_finds_it_however_it_is_mapped() {
    // A journal of more than four extents has a tree, as on every file system from 130 GiB on.
    for (kind, block_bytes, size) in [
        ("ext4", 4096, "400M"),
        ("ext4", 1024, "400M"),
        ("ext4", 4096, "140G"),
        ("ext3", 4096, "2G"),
    ] {
        let image = tempfile::NamedTempFile::new().unwrap();
        let mut mke2fs = Command::new("/sbin/mke2fs");
        mke2fs.args(["-qt", kind, "-E", "lazy_journal_init", "-b", &block_bytes.to_string()]);
        kit::run(mke2fs.args(["-N", "1024"]).arg(image.path()).arg(size)).unwrap();
        let mut debugfs = Command::new("/sbin/debugfs");
        let inode = kit::run(debugfs.args(["-R", "stat <8>"]).arg(image.path())).unwrap();
        assert_eq!(inode.contains("(ETB0)"), size == "140G", "{inode}");
        // The map is a list such as `(ETB0):99, (0-32767):100-32867`, or `(0-11):9-20, (IND):21`.
        let data = inode.trim_end().lines().rev().find(|line| line.starts_with('(')).unwrap();
        let data = data.split(", ").filter(|entry| entry.as_bytes()[1].is_ascii_digit());
        let expected = data.map(|entry| {
            let blocks = entry.split_once(':').unwrap().1;
            let (first, last) = blocks.split_once('-').unwrap_or((blocks, blocks));
            let [first, last] = [first, last].map(|at| at.parse::<u64>().unwrap() * block_bytes);
            PageRange::from(first / 4096..last / 4096 + 1)
        });
        let device = File::open(image.path()).unwrap();
        let found = Superblock::read(&device).unwrap().journal_pages(&device);
        assert_eq!(found, expected.collect(), "{kind} of {size}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_superblock_leads_to_an_invalid_range(noise in prop::collection::vec(any::<u8>(), 1024), inode: u64) {
        let mut bytes: [u8; 1024] = noise.try_into().unwrap();
        bytes[0x18..0x1c].copy_from_slice(&[inode as u8 % 7, 0, 0, 0]);
        bytes[0x38..0x3a].copy_from_slice(&[0x53, 0xef]);
        bytes[0x10c..0x114].copy_from_slice(&[0x0a, 0xf3, 4, 0, 4, 0, 0, 0]);
        if let Some(superblock) = Superblock::parse(&bytes) {
            let device = File::open("/dev/zero").unwrap();
            let found = superblock.inode_pages(&device, [inode].into_iter());
            prop_assert!(found.union(&superblock.journal_pages(&device)).ranges().all(PageRange::is_valid));
        }
    }
}

#[test]
fn a_volume_that_allows_bursts_is_modelled_at_its_quota() {
    let model = Model::from_timings(&Timings {
        rested: 0.6e-3,
        scattered: 0.6e-3,
        consecutive: 0.5e-3,
        scattered_in_parallel: 1.0 / 80.0,
        nearby_in_parallel: 1.0 / 80.0,
        per_byte: 1.0 / 60e6,
    });
    assert_eq!((model.class, model.request_s, model.latency_s), (Class::Network, 0.0125, 0.0125));
}
