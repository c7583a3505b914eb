//! The binary, the units, the hooks and the binary's copy in each initramfs.

use super::DoctorReport;
use crate::install::files::{self, BINARY, ENABLED, EmbeddedFile};
use crate::install::generator::{self, Generator};
use crate::install::rebuild::Rebuild;
use crate::install::setup::{check_support, own_binary};
use crate::install::tree::Tree;
use crate::install::{boot_files, kernels};
use crate::plan::path::printable;
use std::cell::LazyCell;
use std::path::Path;

const RUN_INSTALL: &str = "Run `bootprefetch install`.";

pub(crate) fn check(tree: &Tree, report: &mut DoctorReport) {
    let Ok(installed) = tree.read(BINARY) else {
        return report.fault(format_args!("not installed: there is no {BINARY}"), RUN_INSTALL);
    };
    if let Err(error) = check_support(tree, &installed) {
        return report
            .fault(error, "Run `bootprefetch install` to replace the binary, if it is the cause.");
    }
    // Only the installed version knows what its files should contain.
    let same_version = own_binary().is_ok_and(|own| own == installed);
    if same_version {
        report.ok(format_args!("{BINARY} is this binary, and static"));
    } else {
        report.note(format_args!("{BINARY} is another build than this one"));
    }

    let generator = Generator::detect(tree);
    let faults_before = report.faults;
    for file in files::needed(generator) {
        check_file(tree, file, same_version, report);
    }
    if !tree.has(ENABLED) {
        report.fault("bootprefetch.service is not enabled", RUN_INSTALL);
    }
    if report.faults == faults_before {
        match generator {
            Some(generator) => report
                .ok(format_args!("the units are enabled, and the {generator} hooks are in place")),
            None => report.ok("the units are enabled"),
        }
    }

    for kernel in kernels::installed(tree) {
        if let Some(flaw) = kernel.flaw {
            report.note(format_args!("the kernel {} {flaw}", printable(kernel.release.as_bytes())));
        }
    }
    let images = boot_files::images(tree);
    match generator {
        Some(generator) if !images.is_empty() => {
            // Planning unpacks every initramfs of an image, so it waits until one is outdated.
            let rebuild = LazyCell::new(|| Rebuild::plan(tree, generator));
            for image in &images {
                let why_left_alone = || rebuild.why_left_alone(image);
                check_image(tree, generator, image, why_left_alone, report);
            }
        }
        _ => report.note(
            "no initramfs of a known kind in /boot: \
             if the boot has none, bootprefetch.service starts prefetch",
        ),
    }
}

fn check_file(tree: &Tree, file: &EmbeddedFile, same_version: bool, report: &mut DoctorReport) {
    let path = file.path;
    let remedy = if files::belongs_to_package(tree, path) {
        "Install the package again."
    } else {
        RUN_INSTALL
    };
    if !tree.has(path) {
        // A preset matters only on an image's first boot, and `systemctl enable` does without it.
        if !path.ends_with(".preset") {
            report.fault(format_args!("{path} is missing"), remedy);
        }
    } else if same_version && !file.to_write().is_done(tree) {
        report.fault(format_args!("{path} has been changed"), remedy);
    }
    if let Some(unit) = path.strip_prefix("/usr/lib/systemd/system/") {
        let link = tree.read_link(format!("/etc/systemd/system/{unit}"));
        if link.is_ok_and(|target| target == Path::new("/dev/null")) {
            report.fault(
                format_args!("{unit} is masked"),
                format_args!("Run `systemctl unmask {unit}`."),
            );
        }
    }
}

fn check_image<'a>(
    tree: &Tree,
    generator: Generator,
    image: &Path,
    why_left_alone: impl Fn() -> Option<&'a str>,
    report: &mut DoctorReport,
) {
    let name = printable(image.as_os_str().as_encoded_bytes());
    let sums = generator
        .sha256_in_image(tree, image)
        .and_then(|in_image| Ok((in_image, generator::sha256(tree, BINARY)?)));
    if matches!(&sums, Ok((Some(in_image), installed)) if in_image == installed) {
        return report.ok(format_args!("{name} holds the installed binary"));
    }
    if let Some(reason) = why_left_alone() {
        return report.note(format_args!(
            "{name} lacks the installed binary, so prefetch may start later there. \
             It is left alone, because {reason}."
        ));
    }
    let advice = generator.advice_if_left_out();
    match sums {
        Ok((Some(_), _)) => report
            .fault(format_args!("{name} holds another build than the installed one"), RUN_INSTALL),
        Ok((None, _)) => report.fault(
            format_args!("{name} does not hold bootprefetch"),
            format_args!("{RUN_INSTALL} If that does not help: {advice}"),
        ),
        Err(error) => report.fault(
            format_args!("{name} cannot be examined: {error:#}"),
            "Run `bootprefetch install`, which rebuilds it.",
        ),
    }
}
