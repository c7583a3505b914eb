//! The system under `--root`, seen as from inside it.

use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::process::{Command, Stdio};

const PROGRAM_DIRS: [&str; 4] = ["/usr/sbin", "/usr/bin", "/sbin", "/bin"];
const MAX_LINKS: u32 = 40;

/// Gives a chroot the kernel's file systems, in a mount namespace that ends with the command.
const ENTER: &str = r#"set -e; root=$1; shift
for dir in proc sys dev; do
    if [ -d "$root/$dir" ] && [ ! -L "$root/$dir" ]; then mount --rbind "/$dir" "$root/$dir"; fi
done
exec chroot "$root" "$@""#;

pub struct Tree {
    root: PathBuf,
}

impl Tree {
    pub fn open(root: &Path) -> Result<Self> {
        let found = root.canonicalize();
        let root = found.with_context(|| format!("cannot open the root {}", root.display()))?;
        ensure!(root.is_dir(), "the root {} is not a directory", root.display());
        Ok(Self { root })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Whether this is the caller's own root, which may be a chroot.
    pub fn is_own(&self) -> bool {
        self.root == Path::new("/")
    }

    /// Where `path` leads. An image's absolute links must not lead out to the host's files.
    pub fn target(&self, path: impl AsRef<Path>) -> PathBuf {
        let mut reached = self.root.clone();
        self.walk(&mut reached, path.as_ref(), &mut 0);
        reached
    }

    /// Like `target`, but a link at the end is not followed.
    pub fn entry(&self, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        self.target(path.parent().unwrap_or(path)).join(path.file_name().unwrap_or_default())
    }

    fn walk(&self, reached: &mut PathBuf, path: &Path, links: &mut u32) {
        for component in path.components() {
            match component {
                Component::RootDir => reached.clone_from(&self.root),
                Component::ParentDir if *reached != self.root => drop(reached.pop()),
                Component::Normal(name) => match fs::read_link(reached.join(name)) {
                    // The kernel refuses this name, so a loop of links ends in an error.
                    Ok(_) if *links == MAX_LINKS => reached.push("\0"),
                    Ok(link) => {
                        *links += 1;
                        self.walk(reached, &link, links);
                    }
                    Err(_) => reached.push(name),
                },
                _ => {}
            }
        }
    }

    /// Whether there is anything at `path`, be it a dangling link.
    pub fn has(&self, path: impl AsRef<Path>) -> bool {
        self.entry(path).symlink_metadata().is_ok()
    }

    /// The paths in a directory, sorted; none if it cannot be read.
    pub fn list(&self, dir: impl AsRef<Path>) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.target(&dir)).into_iter().flatten().flatten();
        let mut paths: Vec<_> = entries.map(|entry| dir.as_ref().join(entry.file_name())).collect();
        paths.sort();
        paths
    }

    pub fn has_program(&self, name: &str) -> bool {
        PROGRAM_DIRS.iter().any(|dir| self.target(format!("{dir}/{name}")).is_file())
    }

    /// A command that runs one of the tree's own programs inside it.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(if self.is_own() { program } else { "unshare" });
        if !self.is_own() {
            command.args(["--mount", "--propagation=private", "sh", "-c", ENTER, "sh"]);
            command.arg(&self.root).arg(program).env_remove("TMPDIR").env("LC_ALL", "C");
        }
        let path = format!("/usr/local/sbin:/usr/local/bin:{}", PROGRAM_DIRS.join(":"));
        // An empty pipe, since a bare chroot has no /dev/null.
        command.env("PATH", path).stdin(Stdio::piped());
        command
    }
}
