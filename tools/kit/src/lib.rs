//! What the tests, the guests and the benchmark share: commands, the cache and Debian trees.

use anyhow::{Context, Result, ensure};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// Runs a command and returns its standard output. A failure carries all that it printed.
pub fn run(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot start {command:?}"))?;
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    Ok(stdout)
}

/// The top of the source tree.
pub fn workspace() -> &'static Path {
    let kit = Path::new(env!("CARGO_MANIFEST_DIR"));
    kit.ancestors().nth(2).unwrap_or(kit)
}

/// Where images are kept between runs: `$BOOTPREFETCH_CACHE`, or a directory under `/var/cache`.
pub fn cache_dir() -> Result<PathBuf> {
    let dir = std::env::var_os("BOOTPREFETCH_CACHE")
        .map_or_else(|| "/var/cache/bootprefetch-dev".into(), PathBuf::from);
    fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
    Ok(dir)
}

/// Returns the cached file for `recipe`, first having `build` write it if there is none.
///
/// Concurrent callers wait for one build, and an interrupted build leaves no entry.
pub fn cached(
    name: &str,
    recipe: &[u8],
    build: impl FnOnce(&Path) -> Result<()>,
) -> Result<PathBuf> {
    let dir = cache_dir()?;
    let entry = format!("{}-{name}", &blake3::hash(recipe).to_hex()[..12]);
    let lock = File::create(dir.join(format!(".{entry}.lock")))?;
    lock.lock()?;
    let path = dir.join(&entry);
    if !path.exists() {
        let partial = dir.join(format!("partial-{entry}"));
        if partial.exists() {
            fs::remove_file(&partial)?;
        }
        build(&partial).with_context(|| format!("cannot build {name}"))?;
        fs::rename(&partial, &path)?;
    }
    Ok(path)
}

/// A cached tar archive of Debian 12 with `packages` installed. `options` go to mmdebstrap.
pub fn debian_tar(name: &str, packages: &[&str], options: &[&str]) -> Result<PathBuf> {
    debian_tar_of("bookworm", name, packages, options)
}

pub fn debian_tar_of(
    suite: &str,
    name: &str,
    packages: &[&str],
    options: &[&str],
) -> Result<PathBuf> {
    let recipe = format!("{packages:?} {options:?}");
    let name = if suite == "bookworm" { name.into() } else { format!("{name}-{suite}") };
    cached(&format!("{name}.tar"), recipe.as_bytes(), |tar| {
        eprintln!("building the Debian tree `{name}`; this happens once and takes minutes");
        let mut mmdebstrap = Command::new("mmdebstrap");
        mmdebstrap.args(["--variant=apt", "--format=tar"]);
        mmdebstrap.arg(format!("--include={}", packages.join(",")));
        mmdebstrap.args(options).arg(suite).arg(tar);
        // Its security archive lists packages that can no longer be had.
        if suite == "bullseye" {
            mmdebstrap.arg("http://deb.debian.org/debian");
        }
        run(&mut mmdebstrap).map(drop)
    })
}

/// The `/usr` of the mkinitcpio on `PATH`, which may have been installed with `DESTDIR`.
pub fn mkinitcpio_prefix() -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    let bin = std::env::split_paths(&path).find(|dir| dir.join("mkinitcpio").is_file())?;
    Some(bin.canonicalize().ok()?.parent()?.to_owned())
}

/// The static release binary: `$BOOTPREFETCH_BINARY`, or else built from this tree.
pub fn release_binary() -> Result<PathBuf> {
    if let Some(given) = std::env::var_os("BOOTPREFETCH_BINARY") {
        return Ok(given.into());
    }
    build_release(workspace())
}

/// The static release binary of an earlier commit. It is built once, which takes minutes.
pub fn binary_of_commit(commit: &str) -> Result<PathBuf> {
    cached(&format!("bootprefetch-{commit}"), commit.as_bytes(), |binary| {
        let (tree, tar) = (binary.with_extension("tree"), binary.with_extension("tar"));
        let mut git = Command::new("git");
        // The tests run as root, in a tree that is the user's.
        git.arg("-c").arg(format!("safe.directory={}", workspace().display()));
        run(git.current_dir(workspace()).args(["archive", "--output"]).arg(&tar).arg(commit))
            .with_context(|| format!("THIS TEST CANNOT RUN: git does not have {commit}"))?;
        fs::create_dir_all(&tree)?;
        run(Command::new("tar").arg("-xf").arg(&tar).arg("-C").arg(&tree))?;
        fs::copy(build_release(&tree)?, binary)?;
        fs::remove_file(tar)?;
        Ok(fs::remove_dir_all(tree)?)
    })
}

fn build_release(tree: &Path) -> Result<PathBuf> {
    let target = tree.join("target");
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(tree);
    cargo.args(["build", "--release", "--locked", "--package", "bootprefetch", "--target-dir"]);
    run(cargo.arg(&target))?;
    Ok(target.join("release/bootprefetch"))
}

/// Pages that the kernel has taken from the page cache since it started, to free memory.
///
/// Some hosts have it do so every few seconds, which undoes a prefetch at random.
pub fn reclaimed_pages() -> u64 {
    let table = fs::read_to_string("/proc/vmstat").unwrap_or_default();
    table.lines().find_map(|line| line.strip_prefix("pgsteal_file ")?.parse().ok()).unwrap_or(0)
}

/// A seeded random generator. Each call returns a number below the bound that it is given.
pub fn random(seed: u64) -> impl FnMut(usize) -> usize {
    let mut stream = blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof();
    move |bound| {
        let mut word = [0; 4];
        stream.fill(&mut word);
        u32::from_le_bytes(word) as usize % bound
    }
}

/// For `perl -e`, with a file and page numbers as arguments. It maps the file as any program would,
/// and touches those pages. It knows x86-64's number for `mmap` only.
pub const TOUCH_PAGES: &str = r#"
    open(my $file, "<", shift) or die "open: $!";
    my $address = syscall(9, 0, -s $file, 1, 1, fileno($file), 0);
    die "mmap: $!" if $address == -1;
    my $sum = 0;
    $sum += ord(unpack("P1", pack("Q", $address + 4096 * $_))) for @ARGV;
"#;
