//! A built guest. Its disk persists between boots, and is deleted with it.

use crate::qemu::{ARRAY_MEMBERS, Hardware, Throttle};
use crate::{Boot, boot, image};
use anyhow::{Context, Result, ensure};
use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use tempfile::TempDir;

/// Emulated processors are slow enough without mitigations and self-tests. Fixed addresses let
/// QEMU reuse its translations of libraries.
const STANDARD_ARGUMENTS: &str = "panic=-1 systemd.wants=guest-script.service \
    mitigations=off cryptomgr.notests tsc=reliable no_timer_check init_on_alloc=0 \
    print-fatal-signals=1 norandmaps modprobe.blacklist=ata_piix,ata_generic";

/// What a boot loader would do: the kernel boots directly, from copies outside the disk.
const COPY_BOOT_FILES: &str = r#"
    kernel=$(echo "$ROOT"/boot/vmlinuz-*)
    initrd=$ROOT/boot/initrd.img-${kernel##*/vmlinuz-}
    cp "$kernel" "$1/vmlinuz"
    [ ! -e "$initrd" ] || cp "$initrd" "$1/initrd.img""#;

pub struct VirtualMachine {
    dir: TempDir,
    pub(crate) hardware: Hardware,
    pub(crate) arguments: String,
    /// Parts of the warnings that the next boot may log.
    expected_warnings: Mutex<Vec<&'static str>>,
}

impl VirtualMachine {
    pub(crate) fn new(hardware: Hardware, arguments: String) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("machine-").tempdir_in(kit::cache_dir()?)?;
        if hardware.spare_disk {
            image::create_empty(&dir.path().join("spare.img"))?;
        }
        for name in ARRAY_MEMBERS.iter().filter(|_| hardware.array_members.is_some()) {
            image::create_empty(&dir.path().join(format!("{name}.img")))?;
        }
        Ok(VirtualMachine { dir, hardware, arguments, expected_warnings: Mutex::default() })
    }

    pub fn disk(&self) -> PathBuf {
        self.dir.path().join("disk.img")
    }

    /// Another machine like this one, with a copy of its root disk.
    pub fn copy(&self) -> Result<Self> {
        let copy = Self::new(self.hardware.clone(), self.arguments.clone())?;
        for name in ["disk.img", "vmlinuz", "initrd.img"] {
            image::copy(&self.dir.path().join(name), &copy.dir.path().join(name))?;
        }
        Ok(copy)
    }

    /// Later boots have this block device for a root disk, and pass their flushes on to it.
    pub fn boot_from(&mut self, device: &Path) {
        self.hardware.root_device = Some(device.into());
    }

    /// Undoes [`Self::boot_from`].
    pub fn boot_from_own_disk(&mut self) {
        self.hardware.root_device = None;
    }

    /// In later boots, the disk cannot read these sectors.
    pub fn fail_reads_at(&mut self, sectors: Vec<u64>) {
        self.hardware.bad_sectors = sectors;
    }

    /// In later boots, the disk cannot read the block at which each of these files now begins.
    pub fn fail_reads_of(&mut self, paths: &[&str]) -> Result<()> {
        let sector = |path| {
            let first = format!("filefrag -e -b512 {path} | awk '$1 == \"0:\" {{print $4 + 0}}'");
            Ok(self.chroot(&first)?.trim().parse()?)
        };
        self.hardware.bad_sectors = paths.iter().map(sector).collect::<Result<_>>()?;
        Ok(())
    }

    /// In later boots, GRUB reads the kernel and the initramfs from the root disk, through the BIOS.
    /// The disk must be plain ext4, and this machine needs Debian's `grub-pc-bin`.
    pub fn boot_through_grub(&mut self) -> Result<()> {
        self.chroot("cd /boot; ln -sf vmlinuz-* kernel; ln -sf initrd.img-* initramfs")?;
        self.hardware.has_grub = true;
        Ok(())
    }

    /// Turns the disk into an image as it is shipped, by a function of `guest/ship.sh`. Later boots go
    /// through its own boot loader, and have a network card that reaches nothing.
    pub fn ship(&mut self, function: &str) -> Result<()> {
        let functions = fs::read_to_string(image::asset("ship.sh"))?;
        let arguments = format!("{STANDARD_ARGUMENTS} audit=0 guest.disk=vda");
        let mut sh = Command::new("unshare");
        sh.args(["--mount", "sh", "-euc", &format!("{functions}\n{function}")]);
        kit::run(sh.env("ARGUMENTS", arguments).current_dir(self.dir.path()))?;
        self.hardware.boots_by_itself = true;
        self.add_options(
            "-netdev user,id=net,restrict=on -device virtio-net-pci,netdev=net,romfile=",
        );
        Ok(())
    }

    /// Adds options to QEMU's command line in later boots.
    pub fn add_options(&mut self, options: &str) {
        self.hardware.options.extend(options.split(' ').map(String::from));
    }

    /// The directory that has the machine's files, and that QEMU runs in.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Slows the root disk down in later boots.
    pub fn throttle(&mut self, throttle: Throttle) {
        self.hardware.throttle = Some(throttle);
    }

    /// Lets the next boot log warnings that contain one of these. Any other warning fails a boot.
    pub fn expect_warnings(&self, parts: &[&'static str]) -> &Self {
        self.expected_warnings.lock().unwrap().extend(parts);
        self
    }

    /// Later boots begin in 1970, as with a flat battery.
    pub fn lose_the_time(&mut self) {
        self.hardware.has_time = false;
    }

    /// For a boot that switches itself off before its script, as by hibernating.
    pub fn boot_until_off(&self, arguments: &str) -> Result<()> {
        self.switch_on(arguments, "false", || false)
    }

    /// Boots, waits for the recording to end, runs `script` under `sh -eu`, and shuts down.
    /// A script that fails is an error.
    pub fn boot(&self, script: &str) -> Result<Boot> {
        self.boot_with("", script)
    }

    /// Like [`Self::boot`], with more kernel arguments.
    pub fn boot_with(&self, arguments: &str, script: &str) -> Result<Boot> {
        self.run(arguments, script, || false)
    }

    /// Like [`Self::boot`], but the power goes off when the script has run.
    pub fn boot_and_pull_power(&self, script: &str) -> Result<Boot> {
        self.run("guest.stay", script, || boot::is_complete(&self.text("results")))
    }

    /// Like [`Self::boot_with`], but QEMU is killed once `is_due` accepts the console so far.
    /// Returns the console. A machine that switches itself off first is an error.
    pub fn boot_and_cut(
        &self,
        arguments: &str,
        script: &str,
        is_due: impl Fn(&str) -> bool,
    ) -> Result<String> {
        let was_due = Cell::new(false);
        self.switch_on(arguments, script, || {
            was_due.set(is_due(&self.text("console")));
            was_due.get()
        })?;
        let console = self.text("console");
        let was_off = console.contains("reboot: Power down");
        ensure!(was_due.get() && !was_off, "the machine was off before the cut");
        Ok(console)
    }

    /// What the last boot showed, if its script ran to the end.
    pub fn last_boot(&self) -> Result<Boot> {
        self.outcome(Ok(()))
    }

    /// All that the last boot printed, however it ended.
    pub fn transcript(&self) -> String {
        format!("{}\n--- the guest said:{}", self.text("console"), self.text("results"))
    }

    /// Runs `script` in a chroot of the disk, which must be plain ext4. The next boot uses the
    /// initramfs that is on the disk afterwards.
    pub fn chroot(&self, script: &str) -> Result<String> {
        let steps = format!("in_chroot \"$2\"\n{COPY_BOOT_FILES}");
        image::mounted(&self.disk(), &steps, &[self.dir.path(), Path::new(script)])
    }

    /// Has the next boot use an initramfs that the guest has rebuilt.
    pub fn reload_initramfs(&self) -> Result<()> {
        self.chroot("true").map(drop)
    }

    /// Reads a file from the disk, which must be plain ext4.
    pub fn read(&self, path: &str) -> Result<Vec<u8>> {
        let copy = self.dir.path().join("copy");
        image::mounted(&self.disk(), r#"cp "$ROOT$1" "$2""#, &[Path::new(path), &copy])?;
        Ok(fs::read(copy)?)
    }

    fn run(&self, arguments: &str, script: &str, pull_power: impl Fn() -> bool) -> Result<Boot> {
        self.outcome(self.switch_on(arguments, script, pull_power))
    }

    fn outcome(&self, ran: Result<()>) -> Result<Boot> {
        let (console, results) = (self.text("console"), self.text("results"));
        let expected = std::mem::take(&mut *self.expected_warnings.lock().unwrap());
        let boot = ran.and_then(|()| Boot::parse(&console, &results)).with_context(|| {
            format!("the console ended with:\n{}\nthe guest said:{results}", boot::tail(&console))
        })?;
        let mut unexpected = boot.warnings();
        unexpected.retain(|line| !expected.iter().any(|part| line.contains(part)));
        ensure!(unexpected.is_empty(), "unexpected warnings: {unexpected:#?}\n{boot}");
        Ok(boot)
    }

    fn switch_on(
        &self,
        arguments: &str,
        script: &str,
        pull_power: impl Fn() -> bool,
    ) -> Result<()> {
        let dir = self.dir.path();
        let mut sectors = format!("{script}\n").into_bytes();
        sectors.resize(sectors.len().next_multiple_of(4096), 0);
        fs::write(dir.join("script"), sectors)?;
        for stale in ["console", "results"] {
            fs::write(dir.join(stale), "")?;
        }
        // Once auditing is off, no later argument turns it on.
        let audit = if self.arguments.contains("audit=") { "" } else { "audit=0" };
        let arguments = format!("{STANDARD_ARGUMENTS} {audit} {} {arguments}", self.arguments);
        self.hardware.run(dir, &arguments, pull_power)
    }

    fn text(&self, name: &str) -> String {
        let bytes = fs::read(self.dir.path().join(name)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).replace('\r', "")
    }
}
