//! Recognises files that a boot loader or the kernel finds by their block addresses, and that must
//! therefore never move.

use linux::Host;
use linux::files::lookup::Resolver;
use linux::files::status::{FileKey, Status};
use linux::mounts::volume::Volume;
use model::plan::path::FilePath;
use model::units::Bytes;
use rustix::fs::{Advice, FileType, FsWord, OFlags, fadvise, fstatfs};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

/// These loaders list the blocks of the files that their settings name.
const LOADER_SETTINGS: [&str; 2] = ["/etc/lilo.conf", "/etc/zipl.conf"];
/// Loaders' own files, which can be installed in any directory.
const LOADER_FILES: [&str; 4] = ["core.img", "ldlinux.sys", "extlinux.sys", "bootmap"];
/// Debian's links to its kernels, which need not lead to `/boot`.
const KERNEL_LINKS: [&str; 2] = ["vmlinu", "initrd"];
/// GRUB's environment, an md bitmap, and a TuxOnIce image.
const FIRST_BYTES: [&[u8]; 3] =
    [b"# GRUB Environment Block", b"bitm", b"\xed\xc3\x02\xe9\x98\x56\xe5\x0c"];
/// The first page of a swap file ends in the first of these. Hibernation replaces it with one of
/// the others.
const SWAP_SIGNATURES: [&[u8]; 5] =
    [b"SWAPSPACE2", b"S1SUSPEND", b"S2SUSPEND", b"ULSUSPEND", b"LINHIB0001"];
const MAX_DEPTH: u32 = 8;

/// The files that a boot loader may use. They are listed by inode, so that a hard link or a bind
/// mount does not hide one.
pub(super) struct BootFiles {
    keys: Vec<FileKey>,
    /// The type of the file system that is reordered. Directories on other types are not searched.
    kind: Option<FsWord>,
}

impl BootFiles {
    pub(super) fn on(host: &Host, volume: &Arc<Volume>) -> Self {
        let kind = Resolver::new(host).enter(volume).ok().and_then(|mount| kind_of(mount.top()));
        let mut files = Self { keys: Vec::new(), kind };
        files.add(host, "/boot", MAX_DEPTH);
        if !volume.point.is_root() {
            // The volume may be another system's root, with a /boot of its own.
            files.add(host, &format!("{}/boot", volume.point.to_text()), MAX_DEPTH);
        }
        for name in host.root.names("/") {
            if KERNEL_LINKS.iter().any(|start| name.starts_with(start)) {
                files.add(host, &name, 0);
            }
        }
        for settings in LOADER_SETTINGS {
            let text = host.root.read(settings, Bytes::mib(1)).unwrap_or_default();
            for path in paths_in(&text.unwrap_or_default()) {
                files.add(host, &String::from_utf8_lossy(path), 0);
            }
        }
        files
    }

    fn add(&mut self, host: &Host, path: &str, depth: u32) {
        // A bare look-up does not set off the automount of another file system.
        let status = |flags| {
            let found = host.root.open_inside(path, OFlags::PATH | flags).ok()?;
            // The type is compared, since each subvolume of a btrfs has a device number of its own.
            Status::of(&found).ok().filter(|_| kind_of(&found) == self.kind)
        };
        let Some(target) = status(OFlags::empty()) else { return };
        // A link to a directory is followed only at the top, because deeper ones may lead anywhere.
        let is_directory = |status: Status| status.kind == FileType::Directory;
        let descends =
            depth == MAX_DEPTH || depth > 0 && status(OFlags::NOFOLLOW).is_some_and(is_directory);
        self.keys.push(target.key());
        if descends {
            for name in host.root.names(path) {
                self.add(host, &format!("{path}/{name}"), depth - 1);
            }
        }
    }

    pub(super) fn pins(&self, file: &File, status: &Status, path: &FilePath) -> bool {
        let name = path.as_path().file_name().unwrap_or_default();
        self.keys.contains(&status.key())
            || LOADER_FILES.iter().any(|known| name == *known)
            || fadvise(file, 0, None, Advice::Random).is_ok() && has_signature(file)
    }
}

fn kind_of(file: impl AsFd) -> Option<FsWord> {
    fstatfs(file).ok().map(|status| status.f_type)
}

/// The absolute paths in a boot loader's settings.
pub fn paths_in(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| b"=,\"' \t\r\n".contains(byte)).filter(|word| word.starts_with(b"/"))
}

pub fn has_signature(file: &impl FileExt) -> bool {
    let mut head = [0; 1028];
    // A file that cannot be read stops the run before it is moved.
    if file.read_at(&mut head, 0).is_err() {
        return false;
    }
    let ends_a_page = |shift: u32| {
        let mut end = [0; 10];
        file.read_exact_at(&mut end, (1 << shift) - 10).is_ok()
            && SWAP_SIGNATURES.iter().any(|signature| end.starts_with(signature))
    };
    // The version field of a swap header is tested first, which spares other files the further
    // reads.
    let may_be_swap = matches!(head[1024..], [1, 0, 0, 0] | [0, 0, 0, 1]);
    FIRST_BYTES.iter().any(|start| head.starts_with(start))
        || may_be_swap && (12..=18).any(ends_a_page)
}
