//! A file server for one guest. It runs in namespaces of its own, whose only network is a loopback.

use crate::qemu::Running;
use crate::{Guest, GuestKernel, VirtualMachine, image};
use anyhow::{Result, ensure};
use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const NFS: &str = "addr=10.0.2.2,port=2049,proto=tcp";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Nfs3,
    Nfs4,
    /// NFS 3, read-only and with `root_squash`.
    SharedNfs,
    Virtiofs,
    Plan9,
    Nbd,
}

/// The server ends when this is dropped. `guest/serve` says how a guest can make it fail.
pub struct FileServer {
    _process: Running,
}

impl Protocol {
    /// The source, the type and the options of its mount.
    pub fn mount(self) -> (&'static str, &'static str, String) {
        match self {
            Self::Nfs3 | Self::SharedNfs => {
                ("10.0.2.2:/mnt", "nfs", format!("vers=3,{NFS},mountport=20048,nolock"))
            }
            Self::Nfs4 => ("10.0.2.2:/root", "nfs4", format!("vers=4.1,{NFS}")),
            Self::Virtiofs => ("root", "virtiofs", "rw".into()),
            Self::Plan9 => ("root", "9p", "trans=virtio,msize=262144,cache=loose".into()),
            Self::Nbd => ("/dev/nbd0", "ext4", "rw".into()),
        }
    }

    fn options_of_qemu(self) -> &'static str {
        match self {
            Self::Virtiofs => {
                "-chardev socket,id=fs,path=socket -device vhost-user-fs-pci,chardev=fs,tag=root \
                 -object memory-backend-memfd,id=memory,size=768M,share=on -numa node,memdev=memory"
            }
            Self::Plan9 => "-virtfs local,path=/mnt,mount_tag=root,security_model=passthrough",
            _ => "-netdev user,id=net -device virtio-net-pci,netdev=net,romfile=",
        }
    }
}

impl Guest {
    /// A guest whose initramfs can mount a server's files. The kernel argument `guest.delay=5ms` adds
    /// that to each round trip on its network.
    pub fn for_a_server() -> Result<Self> {
        let tools = "#!/bin/sh\n[ \"$1\" != prereqs ] || exit 0\n\
            . /usr/share/initramfs-tools/hook-functions\ncopy_exec /sbin/tc; copy_exec /sbin/nbd-client\n";
        Ok(Self::new(GuestKernel::V6_12Generic)
            .extra("network")
            .extra("nbd")
            .file("/etc/initramfs-tools/scripts/server", fs::read(image::asset("server-root.sh"))?)
            .program("/etc/initramfs-tools/hooks/server", tools)
            .arguments("rw net.ifnames=0")
            .prepare(
                "printf '%s\\n' virtio_net nfsv3 nfsv4 virtiofs 9p 9pnet_virtio nbd sch_netem \\
                    >>/etc/initramfs-tools/modules
                rm -rf /var/log/journal /var/cache/extras; : >/etc/fstab; update-initramfs -u",
            ))
    }
}

impl FileServer {
    /// Serves the machine's disk as its root. The disk must not be changed from here meanwhile.
    pub fn of_root(machine: &mut VirtualMachine, protocol: Protocol) -> Result<Self> {
        let (source, kind, options) = protocol.mount();
        machine.arguments +=
            &format!(" boot=server root={source} rootfstype={kind} rootflags={options}");
        let unused = machine.dir().join("unused.img");
        image::create_empty(&unused)?;
        machine.boot_from(&unused);
        Self::start(machine, protocol, "disk.img")
    }

    /// Serves a copy of the machine's disk, for the guest to mount where it likes.
    pub fn beside_root(machine: &mut VirtualMachine, protocol: Protocol) -> Result<Self> {
        image::copy(&machine.disk(), &machine.dir().join("served.img"))?;
        Self::start(machine, protocol, "served.img")
    }

    fn start(machine: &mut VirtualMachine, protocol: Protocol, disk: &str) -> Result<Self> {
        let kind = match protocol {
            Protocol::Nfs3 | Protocol::Nfs4 => "nfs",
            Protocol::SharedNfs => "shared-nfs",
            Protocol::Virtiofs => "virtiofs",
            Protocol::Plan9 => "9p",
            Protocol::Nbd => "nbd",
        };
        let (log, ready) = (machine.dir().join("server.log"), machine.dir().join("ready"));
        let mut unshare = Command::new("unshare");
        unshare.args(["--net", "--mount", "--pid", "--fork", "--kill-child"]);
        unshare.arg(image::asset("serve")).args([disk, kind]).current_dir(machine.dir());
        let output = File::create(&log)?;
        unshare.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let (mut process, began) = (Running(unshare.spawn()?), Instant::now());
        while !ready.exists() {
            let is_starting = process.0.try_wait()?.is_none() && began.elapsed().as_secs() < 60;
            ensure!(is_starting, "the server did not start: {}", fs::read_to_string(log)?);
            std::thread::sleep(Duration::from_millis(50));
        }
        // The guest's network leads only into the server's namespace.
        machine.hardware.beside = Some(process.0.id());
        machine.add_options(protocol.options_of_qemu());
        Ok(Self { _process: process })
    }
}
