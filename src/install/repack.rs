//! Adds bootprefetch to an initramfs, or takes it out, and keeps every other entry as it is.
//!
//! This is for a system that is not running, such as an image. Its generator would look at the
//! builder: at its disk controller to choose drivers, at its swap and its encrypted volumes, and at
//! its kernel command line. The initramfs that the image has is already right for its machines.

use super::cpio::{self, CpioEntry};
use super::files::{self, BINARY, BOOT_PROGRAM};
use super::generator;
use anyhow::{Context, Result, bail, ensure};
use linux::files::root::Root;
use std::path::Path;

/// The formats that the kernel unpacks: the first bytes, the program, and its options to pack.
const COMPRESSORS: [(&[u8], &str, &[&str]); 7] = [
    (b"\x1f\x8b", "gzip", &["-n"]),
    (b"\x28\xb5\x2f\xfd", "zstd", &["-9", "-T0"]),
    // The kernel knows neither xz's usual checksum nor lz4's usual framing.
    (b"\xfd7zXZ\0", "xz", &["--check=crc32"]),
    (b"\x02\x21\x4c\x18", "lz4", &["-9", "-l"]),
    (b"BZh", "bzip2", &[]),
    (b"\x89LZO", "lzop", &["-9"]),
    (b"\x5d\0\0", "lzma", &[]),
];

const DIRECTORY: u32 = 0o040755;
const PROGRAM: u32 = 0o100755;
const TEXT: u32 = 0o100644;
const SYMLINK: u32 = 0o120777;

const MARKER_DIR: &str = "usr/lib/bootprefetch";
const UNIT: &str = "bootprefetch-initrd.service";
const DRACUT_HOOK: &str = "60-bootprefetch.sh";
/// The scripts that list the hooks of initramfs-tools and of mkinitcpio, each with our line in it.
const TOOLS_LIST: (&str, &str) =
    ("scripts/init-bottom/ORDER", "/scripts/init-bottom/bootprefetch \"$@\"\n");
const MKINITCPIO_LIST: (&str, &str) = ("config", "LATEHOOKS=\"$LATEHOOKS bootprefetch\"\n");

pub(crate) struct UnpackedInitramfs {
    /// The uncompressed archives before the compressed one. They hold microcode, for example.
    early: Vec<u8>,
    archive: Vec<u8>,
    compressor: Option<(&'static str, &'static [&'static str])>,
}

impl UnpackedInitramfs {
    /// Fails with the reason if `image` cannot be repacked.
    pub(crate) fn read(root: &Root, image: &Path) -> Result<Self> {
        let bytes = root.read_file(image).context("it cannot be read")?;
        let (_, packed) = cpio::parse(&bytes)?;
        let unpacked = if packed.is_empty() {
            Self { early: Vec::new(), archive: bytes, compressor: None }
        } else {
            let known = COMPRESSORS.iter().find(|(magic, ..)| packed.starts_with(magic));
            let &(_, program, options) = known.context("its format is not known")?;
            Self {
                early: bytes[..bytes.len() - packed.len()].to_vec(),
                archive: root.filter(program, &["-d", "-c"], packed)?,
                compressor: Some((program, options)),
            }
        };
        StartHook::of(&entries(&unpacked.archive)?)?;
        Ok(unpacked)
    }

    pub(crate) fn names(&self) -> Result<Vec<String>> {
        let entries = [cpio::parse(&self.early)?.0, entries(&self.archive)?].into_iter().flatten();
        Ok(entries.map(|entry| String::from_utf8_lossy(entry.name).into_owned()).collect())
    }

    /// Returns the new initramfs, either with the installed boot program or without any. Returns
    /// None if nothing would change.
    pub(crate) fn repack(self, root: &Root, with_binary: bool) -> Result<Option<Vec<u8>>> {
        let mut archive = remove_ours(&self.archive)?;
        if with_binary {
            archive = add_ours(
                &archive,
                &root.read_file(BOOT_PROGRAM)?,
                &generator::sha256(root, BOOT_PROGRAM)?,
            )?;
        }
        if archive == self.archive {
            return Ok(None);
        }
        if let Some((program, options)) = self.compressor {
            archive = root.filter(program, &[options, &["-c"]].concat(), &archive)?;
        }
        Ok(Some([self.early, archive].concat()))
    }
}

/// How an initramfs is made to start us. The generators' hooks arrange the same.
enum StartHook {
    /// A unit in this directory.
    Unit(String),
    /// A script in this directory of dracut's.
    Dracut(String),
    InitramfsTools,
    Mkinitcpio,
}

impl StartHook {
    fn of(entries: &[CpioEntry]) -> Result<Self> {
        let names = || entries.iter().filter_map(|entry| str::from_utf8(entry.name).ok());
        let has = |wanted: &str| names().any(|name| name == wanted);
        let ending_in = |end: &str| names().find(|name| name.ends_with(end));
        if let Some(target) = ending_in("lib/systemd/system/initrd.target") {
            Ok(Self::Unit(target.trim_end_matches("/initrd.target").into()))
        } else if let Some(dir) = ending_in("lib/dracut/hooks/pre-pivot") {
            Ok(Self::Dracut(dir.into()))
        } else if has(TOOLS_LIST.0) {
            Ok(Self::InitramfsTools)
        } else if has(MKINITCPIO_LIST.0) && has("init_functions") {
            Ok(Self::Mkinitcpio)
        } else {
            bail!("it has no known place for a hook")
        }
    }

    /// The name, the mode and the data of each file.
    fn files(&self) -> Vec<(String, u32, String)> {
        let script = |name: &str, text: &str| vec![(name.into(), PROGRAM, text.into())];
        match self {
            Self::Unit(dir) => vec![
                (format!("{dir}/{UNIT}"), TEXT, files::INITRD_UNIT.into()),
                (format!("{dir}/initrd.target.wants/{UNIT}"), SYMLINK, format!("../{UNIT}")),
            ],
            Self::Dracut(dir) => script(&format!("{dir}/{DRACUT_HOOK}"), files::DRACUT_SCRIPT),
            Self::InitramfsTools => script("scripts/init-bottom/bootprefetch", files::TOOLS_SCRIPT),
            Self::Mkinitcpio => script("hooks/bootprefetch", files::MKINITCPIO_SCRIPT),
        }
    }

    fn list(&self) -> Option<(&'static str, &'static str)> {
        match self {
            Self::Unit(_) | Self::Dracut(_) => None,
            Self::InitramfsTools => Some(TOOLS_LIST),
            Self::Mkinitcpio => Some(MKINITCPIO_LIST),
        }
    }
}

fn entries(archive: &[u8]) -> Result<Vec<CpioEntry<'_>>> {
    let (entries, rest) = cpio::parse(archive)?;
    let is_whole = rest.is_empty() && entries.last().is_some_and(CpioEntry::is_trailer);
    ensure!(is_whole, "it is no whole cpio archive");
    Ok(entries)
}

fn is_ours(entry: &CpioEntry) -> bool {
    let name = String::from_utf8_lossy(entry.name);
    let file_name = name.rsplit('/').next().unwrap_or_default();
    Path::new(&*name).starts_with(MARKER_DIR)
        || (!entry.is_dir() && ["bootprefetch", UNIT, DRACUT_HOOK].contains(&file_name))
}

fn remove_ours(archive: &[u8]) -> Result<Vec<u8>> {
    let entries = entries(archive)?;
    let list = StartHook::of(&entries)?.list();
    let mut new = Vec::with_capacity(archive.len());
    for entry in entries.iter().filter(|entry| !is_ours(entry)) {
        let lines = || entry.data.split_inclusive(|&byte| byte == b'\n');
        match list {
            Some((name, ours))
                if entry.name == name.as_bytes() && lines().any(|line| line == ours.as_bytes()) =>
            {
                let others: Vec<_> = lines().filter(|&line| line != ours.as_bytes()).collect();
                cpio::append(&mut new, entry.name, entry.mode, &others.concat());
            }
            _ => new.extend(entry.raw),
        }
    }
    Ok(new)
}

fn add_ours(archive: &[u8], binary: &[u8], sha256: &str) -> Result<Vec<u8>> {
    let entries = entries(archive)?;
    let hook = StartHook::of(&entries)?;
    let (trailer, entries) = entries.split_last().context("it is empty")?;
    let mut new = Vec::with_capacity(archive.len() + binary.len());
    for entry in entries {
        // mkinitcpio's own list still names our hook if the generator once put it there.
        let names_us = || String::from_utf8_lossy(entry.data).contains("bootprefetch");
        match hook.list() {
            Some((name, line)) if entry.name == name.as_bytes() && !names_us() => {
                let is_ended = entry.data.last().is_none_or(|&byte| byte == b'\n');
                let data = [entry.data, if is_ended { b"" } else { b"\n" }, line.as_bytes()];
                cpio::append(&mut new, entry.name, entry.mode, &data.concat());
            }
            _ => new.extend(entry.raw),
        }
    }
    let mut made_dirs = Vec::new();
    let mut add = |name: &str, mode, data: &[u8]| {
        // The kernel creates no directory by itself.
        for dir in name.match_indices('/').map(|(end, _)| name.as_bytes()[..end].to_vec()) {
            if !made_dirs.contains(&dir) && !entries.iter().any(|entry| entry.name == dir) {
                cpio::append(&mut new, &dir, DIRECTORY, &[]);
                made_dirs.push(dir);
            }
        }
        cpio::append(&mut new, name.as_bytes(), mode, data);
    };
    add(BINARY.trim_start_matches('/'), PROGRAM, binary);
    add(&format!("{MARKER_DIR}/sha256-{sha256}"), TEXT, &[]);
    for (name, mode, text) in hook.files() {
        add(&name, mode, text.as_bytes());
    }
    new.extend(trailer.raw);
    Ok(new)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLACES: [&[&str]; 4] = [
        &["usr/lib/systemd/system/initrd.target"],
        &["var/lib/dracut/hooks/pre-pivot"],
        &["scripts/init-bottom/ORDER"],
        &["config", "init_functions"],
    ];

    fn archive(random: &mut impl FnMut(usize) -> usize) -> Vec<u8> {
        let mut archive = Vec::new();
        let others = (0..random(20)).map(|number| format!("{number}{}", "x".repeat(number % 5)));
        for name in others.chain(PLACES[random(4)].iter().map(|&name| name.into())) {
            cpio::append(
                &mut archive,
                name.as_bytes(),
                TEXT,
                "text\n".repeat(random(9)).as_bytes(),
            );
        }
        cpio::append(&mut archive, b"TRAILER!!!", 0, &[]);
        archive.resize(archive.len().next_multiple_of(512), 0);
        archive
    }

    fn files_in(archive: &[u8]) -> Vec<&[u8]> {
        let entries = entries(archive).unwrap();
        entries.iter().filter(|entry| !entry.is_dir()).map(|entry| entry.raw).collect()
    }

    #[test]
    fn removing_undoes_adding() {
        for seed in 0..200 {
            let random = &mut kit::random(seed);
            let (old, binary) = (archive(random), vec![7; random(9)]);
            let new = add_ours(&old, &binary, "00").unwrap();
            let mut added = entries(&new).unwrap().into_iter();
            assert!(
                added.any(|entry| entry.name == b"usr/bin/bootprefetch" && entry.data == binary)
            );
            assert_eq!(files_in(&remove_ours(&new).unwrap()), files_in(&old), "seed {seed}");
        }
    }

    #[test]
    fn a_damaged_archive_is_refused_or_stays_whole() {
        let mut refused = 0;
        for seed in 0..2000 {
            let random = &mut kit::random(seed);
            let mut damaged = archive(random);
            let at = random(damaged.len());
            match random(2) {
                0 => damaged.truncate(at),
                _ => damaged[at] = b"0F\0z"[random(4)],
            }
            match add_ours(&damaged, b"binary", "00") {
                Ok(new) => assert!(files_in(&new).len() > files_in(&damaged).len(), "seed {seed}"),
                Err(_) => refused += 1,
            }
        }
        assert!(refused > 500, "{refused}");
    }
}
