//! The description of a guest, and how it becomes a machine.

use crate::qemu::{Hardware, Throttle};
use crate::system::GuestSystem;
use crate::{GuestGenerator, GuestKernel, Layout, VirtualMachine, image};
use anyhow::{Context, Result};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// Where each point of `guest/fault` lies. The point `initramfs` is before any unit.
const FAULT_POINTS: [(&str, &str); 4] = [
    ("bootprefetch", "ExecStartPre=+/usr/local/sbin/fault hand-over"),
    ("bootprefetch", "ExecStartPost=+/usr/local/sbin/fault root"),
    ("bootprefetch-mounts", "ExecStartPost=+/usr/local/sbin/fault mounts"),
    ("bootprefetch-gui", "ExecStartPost=+/usr/local/sbin/fault gui"),
];

/// Debian 12 on ext4 with initramfs-tools and the product installed, until told otherwise.
#[derive(Clone)]
pub struct Guest {
    system: GuestSystem,
    hardware: Hardware,
    arguments: String,
    settle_seconds: u32,
    settings: String,
    files: Vec<(String, Vec<u8>, u32)>,
    preparations: String,
}

impl Guest {
    pub fn new(kernel: GuestKernel) -> Self {
        let generator = GuestGenerator::InitramfsTools;
        Guest {
            system: GuestSystem { kernel, generator, layout: Layout::Ext4, with_product: true },
            hardware: Hardware { architecture: kernel.architecture(), ..Hardware::default() },
            arguments: String::new(),
            settle_seconds: 1,
            settings: String::new(),
            files: Vec::new(),
            preparations: String::new(),
        }
    }

    pub fn generator(mut self, generator: GuestGenerator) -> Self {
        self.system.generator = generator;
        self.hardware.nvme = generator == GuestGenerator::NoInitramfs;
        self
    }

    pub fn layout(mut self, layout: Layout) -> Self {
        self.system.layout = layout;
        self
    }

    /// Leaves out `bootprefetch install` and the settings file.
    pub fn without_product(mut self) -> Self {
        self.system.with_product = false;
        self
    }

    /// Adds kernel arguments to every boot.
    pub fn arguments(mut self, arguments: &str) -> Self {
        self.arguments += &format!(" {arguments}");
        self
    }

    pub fn memory_mib(mut self, mib: u32) -> Self {
        self.hardware.memory_mib = mib;
        self
    }

    pub fn throttle(mut self, throttle: Throttle) -> Self {
        self.hardware.throttle = Some(throttle);
        self
    }

    /// Adds an empty disk, `/dev/disk/by-id/virtio-spare`.
    pub fn spare_disk(mut self) -> Self {
        self.hardware.spare_disk = true;
        self
    }

    /// Adds an empty disk, `/dev/nvme0n1`, which the kernel reaches through NVMe's multipathing.
    pub fn multipath_disk(mut self) -> Self {
        self.hardware.spare_is_multipath = true;
        self.spare_disk()
    }

    /// Adds two empty disks, `/dev/disk/by-id/virtio-member1` and `-member2`.
    pub fn array_members(mut self, throttle: Throttle) -> Self {
        self.hardware.array_members = Some(throttle);
        self
    }

    pub fn settle_seconds(mut self, seconds: u32) -> Self {
        self.settle_seconds = seconds;
        self
    }

    /// Adds a line to `config.toml`.
    pub fn setting(mut self, line: &str) -> Self {
        self.settings += &format!("{line}\n");
        self
    }

    pub fn file(self, path: &str, contents: impl Into<Vec<u8>>) -> Self {
        self.file_with_mode(path, contents, 0o644)
    }

    pub fn program(self, path: &str, contents: impl Into<Vec<u8>>) -> Self {
        self.file_with_mode(path, contents, 0o755)
    }

    /// Adds a unit file that `multi-user.target` wants.
    pub fn unit(self, name: &str, text: &str) -> Self {
        self.file(&format!("/etc/systemd/system/{name}"), text)
            .prepare(&format!("systemctl add-wants multi-user.target {name}"))
    }

    /// Adds a service that runs a shell script. `options` are lines of its `[Service]` section.
    pub fn service(self, name: &str, options: &str, script: &str) -> Self {
        let program = format!("/usr/local/sbin/{name}");
        let unit = format!("[Service]\nExecStart={program}\n{options}\n");
        self.program(&program, format!("#!/bin/sh -eu\n{script}\n"))
            .unit(&format!("{name}.service"), &unit)
    }

    /// Has `guest/fault` run at each point of a boot.
    pub fn fault_points(mut self) -> Self {
        for (number, (unit, line)) in FAULT_POINTS.iter().enumerate() {
            let drop_in = format!("/etc/systemd/system/{unit}.service.d/{number}.conf");
            self = self.file(&drop_in, format!("[Service]\n{line}\n"));
        }
        let generator = "#!/bin/sh\nexec /usr/local/sbin/fault initramfs\n";
        self.program("/usr/local/sbin/fault", include_str!("../guest/fault"))
            .program("/etc/systemd/system-generators/fault", generator)
    }

    /// Adds a script to run in a chroot, once the product and the files are in place.
    pub fn prepare(mut self, script: &str) -> Self {
        self.preparations += &format!("{script}\n");
        self
    }

    /// Installs one of the generic kernel's extras, which `debian.rs` lists.
    pub fn extra(self, name: &str) -> Self {
        // Python's pre-dependencies are three deep.
        let install = format!("dpkg --install --auto-deconfigure /var/cache/extras/{name}/*.deb");
        self.prepare(&format!("export INITRD=No; {install} || {install} || {install}"))
    }

    fn file_with_mode(mut self, path: &str, contents: impl Into<Vec<u8>>, mode: u32) -> Self {
        self.files.push((path.into(), contents.into(), mode));
        self
    }

    pub fn build(self) -> Result<VirtualMachine> {
        image::check_host()?;
        let guest = self.with_standard_files()?;
        let layout = guest.system.layout;
        let disk_name = guest.hardware.disk_name();
        let root = layout.root_arguments(&format!("/dev/{disk_name}"));
        let arguments = format!("ro {root} guest.disk={disk_name}{}", guest.arguments);
        let machine = VirtualMachine::new(guest.hardware.clone(), arguments)?;

        let disk = machine.disk();
        image::copy(&guest.system.image()?, &disk)?;
        guest.copy_files_to(&disk)?;
        let customise = fs::read_to_string(image::asset("customise.sh"))?;
        machine.chroot(&format!("{customise}\n{}", guest.preparations))?;
        if layout != Layout::Ext4 {
            lay_out(&guest.system, disk).with_context(|| format!("cannot lay out {layout:?}"))?;
        }
        Ok(machine)
    }

    fn with_standard_files(mut self) -> Result<Self> {
        if self.system.with_product {
            let settings = format!("settle_seconds = {}\n{}", self.settle_seconds, self.settings);
            self = self.file("/etc/bootprefetch/config.toml", settings);
            // A call that a unit forbids would otherwise fail quietly, and go unnoticed.
            // Debian 11's systemd cannot allow `cachestat`, which it does not know.
            let is_strict = self.system.kernel != GuestKernel::Debian11;
            for units in ["bootprefetch", "bootprefetch-"].iter().filter(|_| is_strict) {
                let drop_in = format!("/etc/systemd/system/{units}.service.d/strict.conf");
                self = self.file(&drop_in, "[Service]\nSystemCallErrorNumber=kill\n");
            }
        }
        let unit = fs::read(image::asset("guest-script.service"))?;
        Ok(self
            .file("/etc/systemd/system/guest-script.service", unit)
            .program("/usr/local/sbin/guest-script", fs::read(image::asset("guest-script"))?))
    }

    fn copy_files_to(&self, disk: &Path) -> Result<()> {
        let staging = tempfile::tempdir()?;
        for (path, contents, mode) in &self.files {
            let staged = staging.path().join(path.trim_start_matches('/'));
            fs::create_dir_all(staged.parent().context("a file needs a name")?)?;
            fs::write(&staged, contents)?;
            fs::set_permissions(&staged, fs::Permissions::from_mode(*mode))?;
        }
        image::mounted(disk, r#"umask 022; cp -r "$1/." "$ROOT""#, &[staging.path()]).map(drop)
    }
}

/// Replaces the ext4 image at `disk` with one in the system's layout.
fn lay_out(system: &GuestSystem, disk: PathBuf) -> Result<()> {
    let tree = disk.with_file_name("tree.img");
    fs::rename(&disk, &tree)?;
    image::create_empty(&disk)?;
    let functions = system.layout.script()?;
    if system.layout.is_made_in_a_guest() {
        let mut helper = Guest::new(system.kernel).without_product();
        helper.hardware.more_disks = vec![("tree", tree.clone()), ("target", disk)];
        // The tree has the tools for its own layout.
        let script = format!(
            "mount /dev/disk/by-id/virtio-tree /mnt
            for dir in dev proc sys run; do mount --rbind /$dir /mnt/$dir; done
            mount --bind /mnt /mnt/media
            chroot /mnt sh -eu <<'LAYOUT'\n{functions}\nlay_out /media /dev/disk/by-id/virtio-target\nLAYOUT
            sync"
        );
        helper.build()?.boot_and_pull_power(&script)?;
    } else {
        image::mounted(&tree, &format!("{functions}\nlay_out \"$ROOT\" \"$1\""), &[&disk])?;
    }
    Ok(fs::remove_file(tree)?)
}
