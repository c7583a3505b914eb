//! Throw-away systems to install into.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_bootprefetch");
pub const ENABLED: &str = "/etc/systemd/system/sysinit.target.wants/bootprefetch.service";

/// An `ldd` with long output. Under `pipefail`, which dracut sets, a pipe from it fails if the
/// reader exits at the first match.
pub const VERBOSE_LDD: &str = "set -o pipefail; ldd() { echo 'libc => /lib'; seq 100000; };";

/// A stub of initramfs-tools. It runs the real hook, and writes the list of files as the image.
const UPDATE_INITRAMFS: &str = r#"#!/bin/sh
set -e
hook=/usr/share/initramfs-tools/hooks/bootprefetch
for image in /boot/initrd.img-*; do
    export DESTDIR=/tmp/stage
    mkdir $DESTDIR
    if [ -e $hook ]; then $hook; fi
    (cd $DESTDIR && find . >$image)
    rm -r $DESTDIR
    if [ -e $hook ] && [ -e /boot/nearly-full ]; then exit 1; fi
done
"#;

/// Enters the system at `$1` as its first process, with the binary `$2` at /run/binary.
const ENTER: &str = r#"root=$1; mount --bind "$2" "$root/run/binary"; shift 2
mount -t proc proc "$root/proc"; mount -t sysfs -o ro sysfs "$root/sys"
exec chroot "$root" /bin/sh -c '"$@"; exit' sh "$@""#;

pub struct System(TempDir);

impl System {
    pub fn empty() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    /// A system with an empty file for systemd, busybox, and no initramfs.
    pub fn small() -> Self {
        let system = Self::empty();
        system.write("/usr/lib/systemd/systemd", "");
        for dir in ["/usr/bin", "/etc/systemd/system", "/var/lib", "/tmp", "/dev", "/proc"] {
            fs::create_dir_all(system.path(dir)).unwrap();
        }
        symlink("usr/bin", system.path("/bin")).unwrap();
        system.copy_in("/bin/busybox", "/bin/busybox");
        let mut links = Command::new("chroot");
        kit::run(links.arg(system.root()).args(["/bin/busybox", "--install", "-s", "/bin"]))
            .expect("root and busybox-static are needed");
        system
    }

    /// From now on bootprefetch runs inside it, and takes it for the system that has booted.
    pub fn running(self) -> Self {
        for dir in ["/run/systemd/system", "/sys", "/var/tmp"] {
            fs::create_dir_all(self.path(dir)).unwrap();
        }
        self.make_null();
        self.write("/run/binary", "");
        self
    }

    /// A small running system with two kernels and a stub of initramfs-tools.
    pub fn with_initramfs() -> Self {
        let system = Self::small().running();
        system.script("/usr/sbin/update-initramfs", UPDATE_INITRAMFS);
        system.script("/usr/sbin/mkinitramfs", "");
        system.script("/usr/bin/lsinitramfs", "#!/bin/sh\ncat \"$1\"\n");
        system.write("/boot/initrd.img-1", ".\n");
        system.write("/boot/initrd.img-2", ".\n");
        fs::create_dir_all(system.path("/usr/lib/systemd/system")).unwrap();
        for dir in ["hooks", "scripts/init-bottom"] {
            fs::create_dir_all(system.path("/usr/share/initramfs-tools").join(dir)).unwrap();
        }
        system
    }

    pub fn unpack(tar: &Path) -> Self {
        let system = Self::empty();
        kit::run(Command::new("tar").arg("-xf").arg(tar).arg("-C").arg(system.root())).unwrap();
        system
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root().join(path.trim_start_matches('/'))
    }

    pub fn has(&self, path: &str) -> bool {
        self.path(path).symlink_metadata().is_ok()
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), content).unwrap();
    }

    pub fn script(&self, path: &str, content: impl AsRef<[u8]>) {
        let temporary = format!("{path}.temporary");
        self.write(&temporary, content);
        self.copy_in(self.path(&temporary), path);
        fs::remove_file(self.path(&temporary)).unwrap();
        fs::set_permissions(self.path(path), Permissions::from_mode(0o755)).unwrap();
    }

    /// A child process does the copy. If this one had the file open for writing, another test's
    /// child could inherit the descriptor, and running the file would fail with ETXTBSY.
    pub fn copy_in(&self, source: impl AsRef<Path>, path: &str) {
        kit::run(Command::new("cp").arg("-rT").arg(source.as_ref()).arg(self.path(path))).unwrap();
    }

    /// A command inside a running system, in namespaces of its own.
    pub fn inside(&self, program: &str) -> Command {
        let mut command = Command::new("unshare");
        command.args(["--mount", "--pid", "--fork", "sh", "-ec", ENTER, "sh"]);
        // bootctl then takes a plain directory for the EFI system partition.
        command.env("SYSTEMD_ESP_PATH", "/efi").env("LC_ALL", "C").env_remove("TMPDIR");
        command.arg(self.root()).args([BINARY, program]);
        command
    }

    pub fn command(&self) -> Command {
        if self.has("/run/binary") {
            return self.inside("/run/binary");
        }
        let mut command = Command::new(BINARY);
        command.arg("--root").arg(self.root());
        command
    }

    pub fn bootprefetch(&self, args: &[&str]) -> Output {
        self.command().args(args).output().unwrap()
    }

    /// Runs bootprefetch on this system, and returns what it printed.
    #[track_caller]
    pub fn succeeds(&self, args: &[&str]) -> String {
        kit::run(self.command().args(args)).unwrap()
    }

    /// Runs bootprefetch on this system, and returns its standard error.
    #[track_caller]
    pub fn fails(&self, args: &[&str]) -> String {
        let output = self.bootprefetch(args);
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    /// Runs a script in a chroot of this system, and returns both of its streams.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let mut command = Command::new("unshare");
        let enter = r#"mount -t proc proc "$1/proc" && exec chroot "$1" /bin/sh -ec "$2" 2>&1"#;
        command.args(["--mount", "sh", "-c", enter, "sh"]).arg(self.root()).arg(script);
        self.make_null();
        kit::run(command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")).unwrap()
    }

    fn make_null(&self) {
        if !self.has("/dev/null") {
            kit::run(Command::new("mknod").arg(self.path("/dev/null")).args(["c", "1", "3"]))
                .unwrap();
        }
    }

    /// Writes systemd's EFI stub with these files as further sections.
    pub fn efi_program(&self, path: &str, sections: &[(&str, &str)]) {
        self.write(path, "");
        let mut objcopy = Command::new("objcopy");
        for (number, (name, file)) in sections.iter().enumerate() {
            objcopy.arg(format!("--add-section={name}={}", self.path(file).display()));
            objcopy.arg(format!("--change-section-vma={name}={}", (number + 1) << 28));
            objcopy.arg(format!("--set-section-flags={name}=data,readonly"));
        }
        objcopy.arg("/usr/lib/systemd/boot/efi/linuxx64.efi.stub");
        kit::run(objcopy.arg(self.path(path))).unwrap();
    }

    /// Signs an EFI program for Secure Boot, with a new key.
    pub fn sign(&self, path: &str) {
        let keys = Self::empty();
        let script = r#"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out cert
            sbsign --key key --cert cert --output "$0" "$0""#;
        let mut sh = Command::new("sh");
        kit::run(sh.args(["-ec", script]).arg(self.path(path)).current_dir(keys.root())).unwrap();
    }

    /// Every path, with a digest of its mode and content.
    pub fn snapshot(&self) -> BTreeMap<PathBuf, String> {
        let mut found = BTreeMap::new();
        let mut pending = vec![self.root().to_owned()];
        while let Some(path) = pending.pop() {
            let metadata = path.symlink_metadata().unwrap();
            if metadata.is_dir() {
                pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
            }
            let content = metadata.is_file().then(|| blake3::hash(&fs::read(&path).unwrap()));
            let digest = format!("{:o} {content:?}", metadata.permissions().mode());
            found.insert(path.strip_prefix(self.root()).unwrap().to_owned(), digest);
        }
        found
    }
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
