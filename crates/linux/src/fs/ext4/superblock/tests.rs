use crate::fs::ext4::Superblock;
use model::testing::seeded;
use model::units::PageRange;
use proptest::prelude::*;
use std::fs::File;
use std::process::Command;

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
