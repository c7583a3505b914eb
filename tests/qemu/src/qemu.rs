//! QEMU's command line and process. Emulation is in software, and no guest can reach a real network.

use crate::debian::Architecture;
use anyhow::{Context, Result, bail, ensure};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

/// Far more than a boot takes on a busy machine.
const TIMEOUT: Duration = Duration::from_secs(400);

pub const ARRAY_MEMBERS: [&str; 2] = ["member1", "member2"];

/// Limits on reading from a disk.
#[derive(Clone, Copy, Debug)]
pub struct Throttle {
    pub requests_per_second: u32,
    pub megabytes_per_second: u32,
}

#[derive(Clone)]
pub struct Hardware {
    pub architecture: Architecture,
    pub spare_disk: bool,
    /// The spare disk is an NVMe namespace that several controllers could share.
    pub spare_is_multipath: bool,
    /// Two more disks, each this slow.
    pub array_members: Option<Throttle>,
    pub memory_mib: u32,
    pub nvme: bool,
    pub throttle: Option<Throttle>,
    /// Serial numbers and images; the guest finds each at `/dev/disk/by-id/virtio-SERIAL`.
    pub more_disks: Vec<(&'static str, PathBuf)>,
    /// In place of the root disk's image.
    pub root_device: Option<PathBuf>,
    /// Reads of the root disk fail if they touch one of these.
    pub bad_sectors: Vec<u64>,
    pub has_time: bool,
    pub has_grub: bool,
    /// The machine starts from the disk's own boot loader, which has the kernel's arguments.
    pub boots_by_itself: bool,
    /// More options for QEMU.
    pub options: Vec<String>,
    /// QEMU runs in the network and mount namespaces of this process.
    pub beside: Option<u32>,
}

impl Throttle {
    fn options(self) -> String {
        let bytes = u64::from(self.megabytes_per_second) * 1_000_000;
        format!(",throttling.iops-read={},throttling.bps-read={bytes}", self.requests_per_second)
    }
}

impl Default for Hardware {
    fn default() -> Self {
        Hardware {
            architecture: Architecture::Amd64,
            spare_disk: false,
            spare_is_multipath: false,
            array_members: None,
            memory_mib: 768,
            nvme: false,
            throttle: None,
            more_disks: Vec::new(),
            root_device: None,
            bad_sectors: Vec::new(),
            has_time: true,
            has_grub: false,
            boots_by_itself: false,
            options: Vec::new(),
            beside: None,
        }
    }
}

impl Hardware {
    /// The guest kernel's name for the root disk.
    pub fn disk_name(&self) -> &'static str {
        if self.nvme { "nvme0n1" } else { "vda" }
    }

    /// Runs the machine whose files are in `dir`, until it powers off or `pull_power` says so.
    pub fn run(&self, dir: &Path, arguments: &str, pull_power: impl Fn() -> bool) -> Result<()> {
        let messages = dir.join("qemu.log");
        if self.has_grub {
            make_grub(dir, arguments)?;
        }
        let mut command = self.command(dir, arguments);
        command.stdin(Stdio::null()).stderr(File::create(&messages)?);
        let mut qemu = Running(command.spawn().context("cannot start QEMU")?);
        let deadline = Instant::now() + TIMEOUT;
        while !pull_power() {
            if let Some(status) = qemu.0.try_wait()? {
                ensure!(status.success(), "QEMU: {status}: {}", fs::read_to_string(messages)?);
                break;
            }
            if Instant::now() > deadline {
                bail!("the guest was still running after {} s", TIMEOUT.as_secs());
            }
            std::thread::sleep(Duration::from_millis(40));
        }
        Ok(())
    }

    fn command(&self, dir: &Path, arguments: &str) -> Command {
        let enter = self.beside.map(|pid| format!("nsenter --target {pid} --net --mount --wd "));
        let emulator = enter.unwrap_or_default() + self.architecture.emulator();
        let mut emulator = emulator.split(' ');
        let mut qemu = Command::new(emulator.next().unwrap_or_default());
        qemu.args(emulator).current_dir(dir);
        qemu.args(["-accel", "tcg", "-nic", "none", "-nodefaults", "-display", "none"]);
        qemu.args(["-no-reboot", "-m"]);
        qemu.arg(self.memory_mib.to_string());
        qemu.args(["-serial", "file:console"]);
        let console = if self.architecture == Architecture::Amd64 {
            qemu.args(["-serial", "file:results"]);
            "ttyS0"
        } else {
            // The results must be on ttyS1 here too.
            for (id, backend) in [("unused", "null"), ("results", "file,path=results")] {
                qemu.args(["-chardev", &format!("{backend},id={id}")]);
                qemu.args(["-device", &format!("pci-serial,chardev={id}")]);
            }
            "ttyAMA0"
        };
        qemu.args(&self.options);
        if self.boots_by_itself {
            if self.architecture == Architecture::Arm64 {
                qemu.args(["-bios", "/usr/lib/u-boot/qemu_arm64/u-boot.bin"]);
            }
        } else if self.has_grub {
            qemu.args(["-kernel", "grub"]);
        } else {
            qemu.args(["-kernel", "vmlinuz", "-append", &format!("console={console} {arguments}")]);
            if dir.join("initrd.img").exists() {
                qemu.args(["-initrd", "initrd.img"]);
            }
        }
        let limits = self.throttle.map(Throttle::options).unwrap_or_default();
        let controller = if self.nvme { "nvme" } else { VIRTIO };
        attach(&mut qemu, controller, "root", &(self.root_drive() + &limits));
        attach(&mut qemu, VIRTIO, "script", &format!("{IMAGE}script,readonly=on"));
        if self.spare_is_multipath {
            qemu.args(["-device", "nvme-subsys,id=shared"]);
            qemu.args(["-device", "nvme,serial=spare,subsys=shared"]);
            qemu.args(["-drive", &format!("if=none,id=spare,format=raw,{IMAGE}spare.img")]);
            qemu.args(["-device", "nvme-ns,drive=spare,shared=on"]);
        } else if self.spare_disk {
            attach(&mut qemu, VIRTIO, "spare", &format!("{IMAGE}spare.img"));
        }
        if let Some(limits) = self.array_members.map(Throttle::options) {
            for name in ARRAY_MEMBERS {
                attach(&mut qemu, VIRTIO, name, &format!("{IMAGE}{name}.img{limits}"));
            }
        }
        for (serial, image) in &self.more_disks {
            attach(
                &mut qemu,
                VIRTIO,
                serial,
                &(IMAGE.to_owned() + &image.to_string_lossy().replace(',', ",,")),
            );
        }
        if !self.has_time {
            qemu.args(["-rtc", "base=1970-01-01"]);
        }
        qemu
    }

    fn root_drive(&self) -> String {
        let errors = self.bad_sectors.iter().enumerate().flat_map(|(number, sector)| {
            let rule = ["event=read_aio".into(), "iotype=read".into(), format!("sector={sector}")];
            rule.map(|option| format!(",file.inject-error.{number}.{option}"))
        });
        match (&self.root_device, errors.collect::<String>()) {
            (Some(device), _) => format!("cache=none,file={}", device.display()),
            (None, errors) if errors.is_empty() => format!("{IMAGE}disk.img"),
            (None, errors) => {
                format!("cache=unsafe,file.driver=blkdebug,file.image.filename=disk.img{errors}")
            }
        }
    }
}

/// Makes a GRUB that QEMU can start as if it were a kernel, with its configuration built in.
fn make_grub(dir: &Path, arguments: &str) -> Result<()> {
    let config = format!(
        "search.file /boot/kernel root\nlinux /boot/kernel console=ttyS0 {arguments}\n\
         initrd /boot/initramfs\nboot\n"
    );
    fs::write(dir.join("grub.cfg"), config)?;
    let script = "grub-mkimage -O i386-pc -p /boot -c grub.cfg -o core biosdisk ext2 linux boot \
        search_fs_file; cat /usr/lib/grub/i386-pc/lnxboot.img core >grub";
    kit::run(Command::new("sh").args(["-ec", script]).current_dir(dir)).map(drop)
}

const VIRTIO: &str = "virtio-blk-pci";
const IMAGE: &str = "cache=unsafe,file=";

fn attach(qemu: &mut Command, controller: &str, serial: &str, drive: &str) {
    qemu.arg("-drive").arg(format!("if=none,id={serial},format=raw,{drive}"));
    qemu.arg("-device").arg(format!("{controller},drive={serial},serial={serial}"));
}

/// No guest outlives its test.
pub(crate) struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
