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

    /// A small system with two kernels and a stub of initramfs-tools.
    pub fn with_initramfs() -> Self {
        let system = Self::small();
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

    pub fn bootprefetch(&self, args: &[&str]) -> Output {
        Command::new(BINARY).arg("--root").arg(self.root()).args(args).output().unwrap()
    }

    /// Runs bootprefetch on this system, and returns what it printed.
    #[track_caller]
    pub fn succeeds(&self, args: &[&str]) -> String {
        kit::run(Command::new(BINARY).arg("--root").arg(self.root()).args(args)).unwrap()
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
        if !self.has("/dev/null") {
            kit::run(Command::new("mknod").arg(self.path("/dev/null")).args(["c", "1", "3"]))
                .unwrap();
        }
        kit::run(command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")).unwrap()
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
