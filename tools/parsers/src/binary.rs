//! Programs' headers, ext4's structures, files' signatures and the kernel's buffers of events.

use bootprefetch::install::unified::initramfs_in;
use bootprefetch::reorder::pinned::{has_signature, paths_in};
use engine::calibrate::fault_records::FaultTracker;
use engine::eventlog::buffer::{BufferEntry, BufferLayout, entries};
use linux::files::elf::Elf;
use linux::fs::ext4::Superblock;
use model::plan::pages::PageSet;
use model::units::{PageRange, Pages};
use std::cell::Cell;
use std::io;
use std::os::unix::fs::FileExt;

const INODES: [u64; 5] = [0, 1, 2, 70_000, u64::MAX];
/// The superblock and the largest map of the journal that is followed. Then, for each inode, its
/// descriptor, the inode itself and the largest extent tree that is followed.
const MAX_READS: usize = 1 + 512 + INODES.len() * 34;
const HEADER_PAGE: &str = "\tfield: u64 timestamp;\toffset:0;\tsize:8;\tsigned:0;
    \tfield: local_t commit;\toffset:8;\tsize:8;\tsigned:1;
    \tfield: char data;\toffset:16;\tsize:4080;\tsigned:0;";

fn assert_valid(pages: &PageSet) {
    assert!(pages.ranges().all(PageRange::is_valid), "{pages:?}");
}

/// Zeros, with each value in little-endian at its offset.
fn laid_out(length: usize, values: &[(usize, u32)]) -> Vec<u8> {
    let mut bytes = vec![0; length];
    values.iter().for_each(|&(at, value)| bytes[at..at + 4].copy_from_slice(&value.to_le_bytes()));
    bytes
}

pub fn elf(input: &[u8]) -> bool {
    let Some(elf) = Elf::parse(input) else { return false };
    assert_valid(&elf.writable_pages());
    elf.machine().is_some() && elf.is_static().is_some()
}

pub fn elf_seeds() -> Vec<Vec<u8>> {
    let header = [(0, 0x464c_457f), (4, 0x0102), (0x20, 64), (0x36, 2 << 16 | 56)];
    let segments = [(64, 1), (68, 6), (72, 0x5f00), (96, 0x200), (120, 3)];
    vec![laid_out(176, &[header.as_slice(), &segments].concat())]
}

/// A disk without end, on which the input repeats.
struct Endless<'a> {
    bytes: &'a [u8],
    reads: Cell<usize>,
}

impl FileExt for Endless<'_> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.reads.set(self.reads.get() + 1);
        let start =
            offset.checked_rem(self.bytes.len() as u64).ok_or(io::ErrorKind::InvalidData)?;
        let bytes = self.bytes[start as usize..].iter().chain(self.bytes.iter().cycle());
        Ok(buffer.iter_mut().zip(bytes).map(|(to, from)| *to = *from).count())
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<usize> {
        panic!("the parser wrote to the disk")
    }
}

pub fn ext4(input: &[u8]) -> bool {
    let disk = Endless { bytes: input, reads: Cell::new(0) };
    let Some(superblock) = Superblock::read(&disk) else { return false };
    assert_valid(&superblock.journal_pages(&disk));
    assert_valid(&superblock.inode_pages(&disk, INODES.into_iter()));
    assert!(disk.reads.get() <= MAX_READS, "a tree with a loop was followed without end");
    true
}

pub fn ext4_seeds() -> Vec<Vec<u8>> {
    let superblock = [(0x428, 16), (0x438, 0xef53), (0x44c, 1), (0x458, 256)];
    let journal = [(0x50c, 1 << 16 | 0xf30a), (0x51c, 64), (0x520, 9)];
    // The first inode's tree has one node, which points to itself.
    let node = |at| [(at, 1 << 16 | 0xf30a), (at + 4, 2 << 16), (at + 16, 4)];
    vec![laid_out(
        4096,
        &[&superblock[..], &journal, &[(0x808, 3)], &node(0xc28), &node(0)].concat(),
    )]
}

pub fn trace_buffer(input: &[u8]) -> bool {
    let described = BufferLayout::parse(&String::from_utf8_lossy(input));
    let walk = |layout: BufferLayout| {
        let mut bytes = 0;
        let walked = entries(input, &layout, &mut |entry| match entry {
            BufferEntry::Event { data, .. } => bytes += data.len(),
            BufferEntry::Lost { .. } => {}
        });
        assert!(bytes <= input.len());
        walked.is_some()
    };
    walk(BufferLayout::parse(HEADER_PAGE).unwrap()) | described.map(walk).is_some()
}

pub fn trace_buffer_seeds() -> Vec<Vec<u8>> {
    let events = [(8, 3 << 30 | 40), (16, 5 << 5 | 2), (28, 30), (36, 0), (40, 8), (48, 29)];
    vec![laid_out(64, &events), HEADER_PAGE.into()]
}

pub fn fault_records(input: &[u8]) -> bool {
    let mut tracker = FaultTracker::new(1);
    tracker.add(input);
    let faulted = tracker.into_pages(Pages(4));
    faulted.values().for_each(assert_valid);
    faulted.values().any(|pages| !pages.is_empty())
}

pub fn fault_records_seeds() -> Vec<Vec<u8>> {
    let mmap = [(0, 10), (4, 80 << 16), (8, 7), (16, 0x1000), (24, 0x9000), (48, 5), (72, 1)];
    let fork = [(80, 7), (84, 40 << 16), (88, 8), (92, 7), (112, 2)];
    let fault = [(120, 9), (124, 32 << 16), (128, 8), (136, 3), (144, 0x2000)];
    vec![laid_out(152, &[&mmap[..], &fork, &fault].concat())]
}

pub fn unified(input: &[u8]) -> bool {
    initramfs_in(input).is_ok()
}

pub fn unified_seeds() -> Vec<Vec<u8>> {
    let headers = [(0, 0x5a4d), (0x3c, 64), (64, 0x4550), (68, 1 << 16), (84, 120), (88, 0x20b)];
    let one_directory = [(196, 1)];
    let section = [(208, 0x696e_692e), (212, 0x0064_7274), (216, 8), (224, 8), (228, 248)];
    vec![laid_out(256, &[&headers[..], &one_directory, &section].concat())]
}

/// As a file's contents, and as a boot loader's settings.
pub fn pinned(input: &[u8]) -> bool {
    let file = Endless { bytes: input, reads: Cell::new(0) };
    let is_pinned = has_signature(&file);
    assert!(file.reads.get() <= 8);
    is_pinned | (paths_in(input).count() > 0)
}

pub fn pinned_seeds() -> Vec<Vec<u8>> {
    let mut swap = laid_out(4086, &[(1024, 1)]);
    swap.extend(b"SWAPSPACE2");
    vec![swap, b"# GRUB Environment Block\n".into(), b"image=\"/vmlinuz\"\r\n".into()]
}
