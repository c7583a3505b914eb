//! Boots a copy of an image in QEMU, with the image's own kernel and initramfs.
//!
//! bootprefetch records inside the machine, just as it will in a clone. A script that we add to the
//! copy ends the recording, and leaves the results on the copy's disk.

use super::Purpose;
use super::boot_entry::BootEntry;
use super::nspawn::WAITING_UNIT;
use super::outcome::{self, UNIT_PROPERTIES, last_words};
use crate::image::is_installed;
use crate::image::raw::{RawImage, path_of};
use crate::image::tree::{MountedImage, RootPlace, Scratch};
use crate::install::{FileChange, UndoLog, say};
use crate::report::words::duration;
use anyhow::{Context, Result, bail, ensure};
use engine::settings;
use engine::store::STATE;
use linux::files::elf::{EM_AARCH64, EM_ARM, EM_X86_64};
use linux::files::root::Root;
use linux::process::systemd::Properties;
use linux::sys::process::end_with_us;
use rustix::fs::{MemfdFlags, memfd_create};
use std::fmt;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// Where the script leaves the results in the copy.
pub(super) const RESULTS: &str = "/bootprefetch-results";
const SCRIPT: &str = "/etc/bootprefetch/driver.sh";
/// The copy's disk counts as a cloud volume, on which exact pages are worth finding. The script ends
/// the recording, so nothing else may.
const SETTINGS: &str =
    "device = 'network'\nsettle_seconds = 86400\nlimit_seconds = 86400\nlater_seconds = 0\n";
/// The results need a root that keeps what is written, and our script has no SELinux label. An
/// emulated Raspberry Pi resets as soon as its watchdog is started.
const ARGUMENTS: &str = "panic=-1 rootwait systemd.firstboot=no systemd.volatile=no \
    overlayroot=disabled enforcing=0 systemd.watchdog_sec=0";
/// These make an emulated boot quicker. Fixed addresses let QEMU reuse its translations of libraries.
const EMULATION_ARGUMENTS: &str = "mitigations=off cryptomgr.notests no_timer_check norandmaps";
/// The machine gets an address from QEMU itself, so that it does not wait for one. It can reach
/// nothing else, not even the builder.
const NETWORK: &str = "-netdev user,id=net,restrict=on -device virtio-net-pci,netdev=net,romfile=";
const CHECK_PERIOD: Duration = Duration::from_millis(100);
const PROGRESS_PERIOD: Duration = Duration::from_secs(30);

/// A kind of machine that QEMU offers.
struct Board {
    program: &'static str,
    options: &'static str,
    emulated_cpu: &'static str,
    console: &'static str,
}

const PC: Board = Board {
    program: "qemu-system-x86_64",
    options: "-m 2G",
    emulated_cpu: "max",
    console: "ttyS0",
};
const ARM64: Board = Board {
    program: "qemu-system-aarch64",
    options: "-machine virt -m 2G",
    emulated_cpu: "cortex-a72",
    console: "ttyAMA0",
};
const ARM: Board = Board {
    program: "qemu-system-arm",
    options: "-machine virt,highmem=off -m 2G",
    emulated_cpu: "cortex-a15",
    console: "ttyAMA0",
};
/// Raspberry Pi OS's kernels run on no generic machine.
const PI_3: Board = Board {
    program: "qemu-system-aarch64",
    options: "-machine raspi3b",
    emulated_cpu: "cortex-a53",
    // Its device tree gives the serial port to Bluetooth, so only the kernel can write there.
    console: "tty1 earlycon=pl011,0x3f201000 keep_bootcon systemd.log_target=kmsg",
};
const PI_3_DEVICE_TREES: [&str; 3] = [
    "/boot/firmware/bcm2710-rpi-3-b.dtb",
    "/boot/firmware/bcm2837-rpi-3-b.dtb",
    "/boot/bcm2710-rpi-3-b.dtb",
];

/// A way to attach the disk: the kernel's driver, QEMU's devices, and the disk's name.
type Controller = (&'static str, &'static str, &'static str);

const CONTROLLERS: [Controller; 4] = [
    ("virtio_blk", "-device virtio-blk-pci,drive=root", "vda"),
    ("nvme", "-device nvme,drive=root,serial=root", "nvme0n1"),
    ("virtio_scsi", "-device virtio-scsi-pci -device scsi-hd,drive=root", "sda"),
    ("ahci", "-device ahci,id=ahci -device ide-hd,drive=root,bus=ahci.0", "sda"),
];
const SD_CARD: Controller = ("", "", "mmcblk0");

pub(super) struct VirtualMachine {
    board: Board,
    controller: Controller,
    uses_kvm: bool,
    release: String,
    /// QEMU's options for the kernel, the initramfs and the device tree, each with its file.
    files: Vec<(&'static str, File)>,
    arguments: String,
}

impl VirtualMachine {
    /// The inner error says why the image cannot boot in QEMU here.
    pub(super) fn for_image(image: &MountedImage, uses_kvm: bool) -> Result<Result<Self, String>> {
        let root = Root::open(image.top())?;
        let Some(entry) = BootEntry::of(&root)? else { return Ok(Err("it has no kernel".into())) };
        ensure!(!uses_kvm || !root.is_foreign(), "KVM cannot run another kind of processor");
        let has_driver = |(driver, ..): &Controller| {
            entry.drivers.as_ref().is_none_or(|drivers| drivers.contains(*driver))
        };
        let controller = CONTROLLERS.into_iter().find(has_driver);
        // A Pi's kernel has NVMe too, but not the bus that a generic machine has it on.
        let is_generic = controller == Some(CONTROLLERS[0]);
        let device_tree = PI_3_DEVICE_TREES.iter().find_map(|path| root.read_file(path).ok());
        let device_tree = device_tree.filter(|_| !is_generic);
        let (board, controller) = match root.machine().and_then(|it| u16::try_from(it).ok()) {
            Some(EM_AARCH64) if device_tree.is_some() => (PI_3, Some(SD_CARD)),
            Some(EM_X86_64) => (PC, controller),
            Some(EM_AARCH64) => (ARM64, controller),
            Some(EM_ARM) => (ARM, controller),
            _ => return Ok(Err("no virtual machine is known for its processor".into())),
        };
        let Some(controller) = controller else {
            return Ok(Err("its initramfs has no driver for virtio, NVMe or AHCI".into()));
        };
        if !is_installed(board.program) {
            return Ok(Err(format!("{} is not installed", board.program)));
        }
        let arguments = [
            &*entry.arguments.join(" "),
            &root_arguments(&image.root, entry.initramfs.is_some(), controller.2),
            &format!("console={}", board.console),
            ARGUMENTS,
            if uses_kvm { "" } else { EMULATION_ARGUMENTS },
        ];
        let arguments = arguments.join(" ");
        let device_tree = device_tree.filter(|_| controller == SD_CARD);
        let mut files = Vec::new();
        for (option, bytes) in
            [("-kernel", Some(entry.kernel)), ("-initrd", entry.initramfs), ("-dtb", device_tree)]
        {
            let Some(bytes) = bytes else { continue };
            let mut file = File::from(memfd_create(option, MemfdFlags::CLOEXEC)?);
            file.write_all(&bytes)?;
            files.push((option, file));
        }
        Ok(Ok(Self { board, controller, uses_kvm, release: entry.release, files, arguments }))
    }

    /// Runs until the machine has ended, and returns what its console showed.
    pub(super) fn boot(
        &self,
        copy: &RawImage,
        scratch: &Scratch,
        purpose: Purpose,
        limit: Duration,
    ) -> Result<Vec<u8>> {
        let log_path = scratch.dir.join("console");
        let (mut command, log) = (self.command(copy, purpose)?, File::create(&log_path)?);
        end_with_us(command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log));
        let mut qemu =
            command.spawn().with_context(|| format!("cannot run {}", self.board.program))?;
        let (began, mut told_at) = (Instant::now(), Instant::now());
        let status = loop {
            std::thread::sleep(CHECK_PERIOD);
            if let Some(status) = qemu.try_wait()? {
                break status;
            }
            if has_halted(&log_path) {
                qemu.kill().and_then(|()| qemu.wait())?;
                return Ok(fs::read(log_path)?);
            }
            if began.elapsed() > limit {
                qemu.kill().and_then(|()| qemu.wait())?;
                bail!(
                    "the boot took more than `limit_seconds`{}",
                    last_words(&fs::read(log_path)?)
                );
            }
            if told_at.elapsed() >= PROGRESS_PERIOD {
                told_at = Instant::now();
                say(format_args!("  still running after {}", duration(began.elapsed().into())));
            }
        };
        let console = fs::read(log_path)?;
        ensure!(status.success(), "QEMU failed{}", last_words(&console));
        Ok(console)
    }

    fn command(&self, copy: &RawImage, purpose: Purpose) -> Result<Command> {
        let Self { board, controller, .. } = self;
        let mut qemu = Command::new(board.program);
        qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"]);
        qemu.args(["-serial", "stdio"]).args(board.options.split(' '));
        let (accelerator, cpu) =
            if self.uses_kvm { ("kvm", "host") } else { ("tcg", board.emulated_cpu) };
        qemu.args(["-accel", accelerator, "-cpu", cpu]);
        let drive = format!("format=raw,cache=unsafe,file={}", copy.path().display());
        if *controller == SD_CARD {
            // QEMU's cards come only in such sizes.
            copy.file.set_len(copy.file.metadata()?.len().next_power_of_two())?;
            qemu.args(["-nic", "none", "-drive", &format!("if=sd,{drive}")]);
        } else {
            qemu.args(["-drive", &format!("if=none,id=root,{drive}")]);
            qemu.args(controller.1.split(' ')).args(NETWORK.split(' '));
        }
        for (option, file) in &self.files {
            qemu.arg(option).arg(path_of(file));
        }
        let mode = if purpose == Purpose::Baseline { "bootprefetch.mode=record" } else { "" };
        qemu.args(["-append", &format!("{} {mode}", self.arguments)]);
        Ok(qemu)
    }
}

impl fmt::Display for VirtualMachine {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let manner = match self.uses_kvm {
            true => "QEMU with KVM",
            false if self.controller == SD_CARD => "an emulated Raspberry Pi 3",
            false => "QEMU's emulation",
        };
        write!(out, "{manner}, on their own Linux {} and cut off from any network", self.release)
    }
}

/// A kernel that has no driver to reset its board says this instead, and QEMU would run on.
fn has_halted(console: &Path) -> bool {
    let mut end = [0; 32];
    let read_end = |mut file: File| file.seek(SeekFrom::End(-32)).and(file.read_exact(&mut end));
    File::open(console).and_then(read_end).is_ok() && end.trim_ascii().ends_with(b"System halted")
}

fn root_arguments(root: &RootPlace, has_initramfs: bool, disk: &str) -> String {
    // The kernel itself can find a partition only by the id in the partition table.
    let prefixes = if has_initramfs { &["/dev/mapper/", "UUID="][..] } else { &["PARTUUID="] };
    let source = prefixes.iter().find_map(|prefix| root.partition.source(prefix));
    let source = source.map_or_else(|| format!("/dev/{disk}"), String::from);
    let flags = root.subvolume.as_ref().map(|name| format!(" rootflags=subvol={name}"));
    format!("root={source}{}", flags.unwrap_or_default())
}

/// Adds the script to a copy, with a unit that runs it once `unit` has started or failed.
pub(super) fn add_driver(root: &Root, unit: &str) -> Result<()> {
    let service = format!(
        "[Unit]\nDefaultDependencies=no\nWants={unit}\nAfter={unit} bootprefetch-gui.service\n\
         [Service]\nExecStart=/bin/sh {SCRIPT} {} {UNIT_PROPERTIES} {RESULTS}\n\
         StandardOutput=journal+console\n",
        unit.replace('\\', "\\\\")
    );
    let path = format!("/etc/systemd/system/{WAITING_UNIT}");
    let link = format!("/etc/systemd/system/sysinit.target.wants/{WAITING_UNIT}");
    // A root that is read-only when the boot begins could not get the directory for the state.
    root.create_dir_all(STATE.as_ref(), &mut Vec::new())?;
    let changes = [
        FileChange::write(SCRIPT, include_bytes!("driver.sh"), 0o644),
        FileChange::write(settings::PATH, SETTINGS.as_bytes(), 0o644),
        FileChange::write(&path, service.into_bytes(), 0o644),
        FileChange::symlink(link, &path),
    ];
    changes.iter().try_for_each(|change| UndoLog::default().apply(root, change))
}

/// Fails unless the script has run in this copy, and has found the unit up.
pub(super) fn check_unit(root: &Root, unit: &str, console: &[u8]) -> Result<()> {
    let Ok(status) = root.read_file(format!("{RESULTS}/unit")) else {
        bail!("the machine stopped before {unit} was up{}", last_words(console));
    };
    outcome::check_unit(unit, &Properties(String::from_utf8_lossy(&status).into_owned()), console)
}
