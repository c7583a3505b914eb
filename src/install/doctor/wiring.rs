//! The binary, the units, the hooks and the initramfs's copy.

use super::Findings;
use crate::install::files::{self, BINARY, ENABLED, File};
use crate::install::generator::{self, Generator};
use crate::install::setup::{check_support, own_binary, why_left_out};
use crate::install::tree::Tree;
use std::fs;
use std::path::Path;

const INSTALL: &str = "Run `bootprefetch install`.";

pub fn check(tree: &Tree, findings: &mut Findings) {
    let Ok(installed) = fs::read(tree.target(BINARY)) else {
        return findings.fault(format_args!("not installed: there is no {BINARY}"), INSTALL);
    };
    if let Err(error) = check_support(tree, &installed) {
        return findings
            .fault(error, "Run `bootprefetch install` to replace the binary, if it is the cause.");
    }
    // Only the installed version knows what its files should say.
    let same_version = own_binary().is_ok_and(|own| own == installed);
    if same_version {
        findings.ok(format_args!("{BINARY} is this binary, and static"));
    } else {
        findings.note(format_args!("{BINARY} is another build than this one"));
    }

    let generator = Generator::detect(tree);
    let before = findings.faults;
    for file in files::needed(generator) {
        check_file(tree, file, same_version, findings);
    }
    if !tree.has(ENABLED) {
        findings.fault("bootprefetch.service is not enabled", INSTALL);
    }
    if findings.faults == before {
        let hooks = generator.map(|generator| format!(", and the {generator} hooks are in place"));
        findings.ok(format_args!("the units are enabled{}", hooks.unwrap_or_default()));
    }
    check_images(tree, generator, findings);
}

fn check_file(tree: &Tree, file: &File, same_version: bool, findings: &mut Findings) {
    let path = file.path;
    let is_packaged = files::is_packaged(tree) && path.starts_with("/usr/");
    let remedy = if is_packaged { "Install the package again." } else { INSTALL };
    if !tree.has(path) {
        // It matters only on an image's first boot, and `systemctl enable` does without it.
        if !path.ends_with(".preset") {
            findings.fault(format_args!("{path} is missing"), remedy);
        }
    } else if same_version && !file.to_write().is_done(tree) {
        findings.fault(format_args!("{path} has been changed"), remedy);
    }
    if let Some(unit) = path.strip_prefix("/usr/lib/systemd/system/") {
        let link = fs::read_link(tree.entry(format!("/etc/systemd/system/{unit}")));
        if link.is_ok_and(|target| target == Path::new("/dev/null")) {
            findings.fault(
                format_args!("{unit} is masked"),
                format_args!("Run `systemctl unmask {unit}`."),
            );
        }
    }
}

fn check_images(tree: &Tree, generator: Option<Generator>, findings: &mut Findings) {
    let images = generator::images(tree);
    let Some(generator) = generator.filter(|_| !images.is_empty()) else {
        return findings.note("no initramfs of a known kind in /boot: if the boot has none, bootprefetch.service starts prefetch");
    };
    for image in images {
        let shown = crate::plan::path::printable(image.as_os_str().as_encoded_bytes());
        let found = generator.copy_in(tree, &image);
        match found.and_then(|copy| Ok((copy, generator::sha256(tree, BINARY)?))) {
            Ok((Some(copy), installed)) if copy == installed => {
                findings.ok(format_args!("{shown} holds the installed binary"));
            }
            Ok((Some(_), _)) => findings
                .fault(format_args!("{shown} holds another build than the installed one"), INSTALL),
            Ok((None, _)) => findings.fault(
                format_args!("{shown} does not hold bootprefetch"),
                format_args!("{INSTALL} If that does not help: {}", why_left_out(generator)),
            ),
            Err(error) => findings.fault(
                format_args!("{shown} cannot be examined: {error:#}"),
                "Run `bootprefetch install`, which rebuilds it.",
            ),
        }
    }
}
