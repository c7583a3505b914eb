//! Works out which application an exec starts. For an interpreter or a loader, the arguments name it.

use engine::workload::plain_name;
use model::plan::path::FilePath;
use std::os::unix::ffi::OsStrExt;

const SHELLS: [&str; 8] = ["sh", "ash", "bash", "dash", "zsh", "ksh", "mksh", "fish"];
const INTERPRETERS: [&str; 22] = [
    "python", "pypy", "perl", "ruby", "node", "nodejs", "deno", "bun", "php", "lua", "luajit",
    "tclsh", "wish", "guile", "gjs", "julia", "java", "mono", "dotnet", "wine", "electron",
    "Rscript",
];
const LOADER_PREFIXES: [&str; 5] = ["ld-linux", "ld-musl", "ld-2.", "ld.so", "ld64.so"];
const PACKAGE_RUNNERS: [&str; 2] = ["flatpak", "snap"];
/// For each family of interpreters, the options whose next argument is a value, not the application.
const OPTIONS_WITH_VALUE: [(&str, &[&str]); 6] = [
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
pub struct AppId {
    /// The program's file name, followed by a hash of its path.
    pub name: String,
    pub program: FilePath,
}

/// What an interpreter has been told to run.
#[derive(Debug, PartialEq)]
pub enum InterpreterTarget<'a> {
    File(&'a [u8]),
    /// A module, a class or a package.
    Named(&'a [u8]),
    /// A prompt, or code on the command line.
    Nothing,
}

impl AppId {
    pub fn of(program: FilePath) -> Self {
        Self { name: unique_name(file_name(&program), program.as_bytes()), program }
    }

    /// For a module, a class or a package that `interpreter` runs.
    pub(crate) fn named(interpreter: FilePath, name: &[u8]) -> Self {
        let key = [interpreter.as_bytes(), name].join(&0);
        Self { name: unique_name(name, &key), program: interpreter }
    }
}

fn unique_name(label: &[u8], key: &[u8]) -> String {
    format!("{}-{}", plain_name(label), &blake3::hash(key).to_hex()[..8])
}

fn file_name(path: &FilePath) -> &[u8] {
    path.as_path().file_name().map_or(&[], OsStrExt::as_bytes)
}

/// The file name without a version, so that `python3.11` is `python`.
fn family(program: &FilePath) -> &str {
    let name = str::from_utf8(file_name(program)).unwrap_or_default();
    name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.')
}

pub(crate) fn is_loader(program: &FilePath) -> bool {
    let name = file_name(program);
    LOADER_PREFIXES.iter().any(|prefix| name.starts_with(prefix.as_bytes()))
}

pub(crate) fn is_shell(program: &FilePath) -> bool {
    SHELLS.contains(&family(program))
}

/// Whether it is a shell, a loader, an interpreter or a package runner.
pub fn runs_others(program: &FilePath) -> bool {
    let family = family(program);
    is_shell(program)
        || is_loader(program)
        || INTERPRETERS.contains(&family)
        || PACKAGE_RUNNERS.contains(&family)
}

/// Finds what `program` is told to run. `arguments` come without the program's own name.
pub fn target<'a>(program: &FilePath, arguments: &[&'a [u8]]) -> InterpreterTarget<'a> {
    let family = family(program);
    let mut words = arguments.iter().copied();
    let mut expects_name = family == "java";
    while let Some(word) = words.next() {
        match word {
            b"run" if PACKAGE_RUNNERS.contains(&family) => expects_name = true,
            b"run" | b"exec" if ["deno", "bun", "dotnet"].contains(&family) => {}
            b"-jar" => expects_name = false,
            b"-m" | b"--module" if ["python", "pypy", "java"].contains(&family) => {
                expects_name = true;
            }
            // For a shell, `-e` stops at errors, and `-c` may be one of several letters.
            [b'-', letters @ ..] if is_shell(program) && letters.first() != Some(&b'-') => {
                if letters.contains(&b'c') {
                    return InterpreterTarget::Nothing;
                }
                if letters.ends_with(b"o") {
                    // Skip the name of the shell option.
                    words.next();
                }
            }
            b"-" | b"-c" | b"-e" | b"--eval" => return InterpreterTarget::Nothing,
            _ if takes_value(family, word) => {
                words.next();
            }
            [] | [b'-', ..] => {}
            _ if expects_name => return InterpreterTarget::Named(word),
            _ if PACKAGE_RUNNERS.contains(&family) => return InterpreterTarget::Nothing,
            _ => return InterpreterTarget::File(word),
        }
    }
    InterpreterTarget::Nothing
}

fn takes_value(family: &str, option: &[u8]) -> bool {
    OPTIONS_WITH_VALUE.iter().any(|(prefix, options)| {
        family.starts_with(prefix) && options.iter().any(|known| known.as_bytes() == option)
    })
}
