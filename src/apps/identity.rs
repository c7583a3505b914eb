//! Which application an exec starts. For an interpreter or a loader, its arguments say.

use crate::plan::path::FilePath;
use crate::store::plain_name;
use std::os::unix::ffi::OsStrExt;

const SHELLS: [&str; 8] = ["sh", "ash", "bash", "dash", "zsh", "ksh", "mksh", "fish"];
const INTERPRETERS: [&str; 22] = [
    "python", "pypy", "perl", "ruby", "node", "nodejs", "deno", "bun", "php", "lua", "luajit",
    "tclsh", "wish", "guile", "gjs", "julia", "java", "mono", "dotnet", "wine", "electron",
    "Rscript",
];
const PACKAGE_RUNNERS: [&str; 2] = ["flatpak", "snap"];
/// Options whose value is the next argument, and is not the application.
const VALUED: [(&str, &[&str]); 6] = [
    ("python", &["-W", "-X"]),
    ("perl", &["-I"]),
    ("ruby", &["-I", "-r", "-C"]),
    ("node", &["-r", "--require", "--import"]),
    (
        "java",
        &[
            "-cp",
            "-classpath",
            "--class-path",
            "-p",
            "--module-path",
            "--add-modules",
            "--add-opens",
            "--add-exports",
        ],
    ),
    ("ld-", &["--library-path", "--preload", "--argv0"]),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    /// Its file name and a hash of its path.
    pub name: String,
    pub program: FilePath,
}

/// What an interpreter has been told to run.
#[derive(Debug, PartialEq)]
pub enum Target<'a> {
    File(&'a [u8]),
    /// A module, a class or a package.
    Named(&'a [u8]),
    /// A prompt, or code on the command line.
    Nothing,
}

impl Identity {
    pub fn of(program: FilePath) -> Self {
        Self { name: name(file_name(&program), program.as_bytes()), program }
    }

    pub fn named(interpreter: FilePath, word: &[u8]) -> Self {
        Self { name: name(word, &[interpreter.as_bytes(), word].join(&0)), program: interpreter }
    }
}

fn name(label: &[u8], whole: &[u8]) -> String {
    format!("{}-{}", plain_name(label), &blake3::hash(whole).to_hex()[..8])
}

fn file_name(path: &FilePath) -> &[u8] {
    path.as_path().file_name().map_or(&[], OsStrExt::as_bytes)
}

/// The file name without a version, so that `python3.11` is `python`.
fn family(program: &FilePath) -> &str {
    let name = str::from_utf8(file_name(program)).unwrap_or_default();
    name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.')
}

pub fn is_loader(program: &FilePath) -> bool {
    let name = file_name(program);
    [&b"ld-linux"[..], b"ld-musl", b"ld-2.", b"ld.so", b"ld64.so"]
        .iter()
        .any(|s| name.starts_with(s))
}

pub fn is_shell(program: &FilePath) -> bool {
    SHELLS.contains(&family(program))
}

pub fn runs_others(program: &FilePath) -> bool {
    let family = family(program);
    is_shell(program)
        || is_loader(program)
        || INTERPRETERS.contains(&family)
        || PACKAGE_RUNNERS.contains(&family)
}

/// `arguments` come without the program's own name.
pub fn target<'a>(program: &FilePath, arguments: &[&'a [u8]]) -> Target<'a> {
    let (family, mut words) = (family(program), arguments.iter().copied());
    let valued = VALUED.iter().find(|(of, _)| family.starts_with(of)).map_or(&[][..], |at| at.1);
    let mut names_follow = family == "java";
    while let Some(word) = words.next() {
        match word {
            b"run" if PACKAGE_RUNNERS.contains(&family) => names_follow = true,
            b"run" | b"exec" if ["deno", "bun", "dotnet"].contains(&family) => {}
            b"-jar" => names_follow = false,
            b"-m" | b"--module" if ["python", "pypy", "java"].contains(&family) => {
                names_follow = true;
            }
            // For a shell, `-e` stops at errors, and `-c` may be one of several letters.
            [b'-', letters @ ..] if is_shell(program) && letters.first() != Some(&b'-') => {
                if letters.contains(&b'c') {
                    return Target::Nothing;
                }
                letters.ends_with(b"o").then(|| words.next());
            }
            b"-" | b"-c" | b"-e" | b"--eval" => return Target::Nothing,
            _ if valued.iter().any(|option| option.as_bytes() == word) => drop(words.next()),
            [] | [b'-', ..] => {}
            _ if names_follow => return Target::Named(word),
            _ if PACKAGE_RUNNERS.contains(&family) => return Target::Nothing,
            _ => return Target::File(word),
        }
    }
    Target::Nothing
}

/// `path` as seen from `dir`, worked out from the text alone: a user chose it.
pub fn joined(dir: &FilePath, path: &[u8]) -> Option<FilePath> {
    let mut parts = Vec::new();
    for part in dir.as_bytes().split(|&b| b == b'/').chain(path.split(|&b| b == b'/')) {
        match part {
            b"" | b"." => {}
            b".." => drop(parts.pop()),
            name => parts.push(name),
        }
    }
    FilePath::new(&[b"/", &*parts.join(&b'/')].concat())
}
