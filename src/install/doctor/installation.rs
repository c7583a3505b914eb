//! The binary, the units, the hooks and the binary's copy in each initramfs.

use super::DoctorReport;
use crate::install::files::{self, BINARY, BOOT_PROGRAM, EmbeddedFile};
use crate::install::generator::{self, Generator};
use crate::install::init::Init;
use crate::install::rebuild::Rebuild;
use crate::install::rebuild::{OTHER_BUILD, REBUILD_BY_HAND};
use crate::install::setup::{check_support, own_binary};
use crate::install::{boot_files, boot_program, kernels};
use linux::files::root::Root;
use model::plan::path::printable;
use std::cell::LazyCell;
use std::path::Path;

const RUN_INSTALL: &str = "Run `bootprefetch install`.";

pub(crate) fn check(root: &Root, report: &mut DoctorReport) {
    let Ok(installed) = root.read_file(BINARY) else {
        return report.fault(format_args!("not installed: there is no {BINARY}"), RUN_INSTALL);
    };
    let init = match check_support(root, &installed) {
        Ok(init) => init,
        Err(error) => {
            let remedy = "Run `bootprefetch install` to replace the binary, if it is the cause.";
            return report.fault(error, remedy);
        }
    };
    // Only the installed version knows what its files should contain.
    let same_version = own_binary().is_ok_and(|own| own == installed);
    if same_version {
        report.ok(format_args!("{BINARY} is this binary, and static"));
    } else {
        report.note(format_args!("{BINARY} is another build than this one"));
    }

    let generator = Generator::detect(root);
    let faults_before = report.faults;
    for file in files::needed(init, generator) {
        check_file(root, file, same_version, report);
    }
    match root.read_file(BOOT_PROGRAM) {
        Ok(found) if !same_version || found == boot_program::bytes(&installed) => {}
        _ => report.fault(format_args!("{BOOT_PROGRAM} is missing or out of date"), RUN_INSTALL),
    }
    let (one, all) = match init {
        Init::Systemd => ("bootprefetch.service".into(), "the units are enabled".into()),
        _ => (format!("bootprefetch under {init}"), format!("{init} runs our steps")),
    };
    if !files::to_enable(root, init).is_ok_and(|changes| changes.is_empty()) {
        report.fault(format_args!("{one} is not enabled"), RUN_INSTALL);
    }
    if report.faults == faults_before {
        let hooks = generator.map(|generator| format!(", and the {generator} hooks are in place"));
        report.ok(format_args!("{all}{}", hooks.unwrap_or_default()));
    }

    for kernel in kernels::installed(root) {
        if let Some(flaw) = kernel.flaw {
            report.note(format_args!("the kernel {} {flaw}", printable(kernel.release.as_bytes())));
        }
    }
    let images = boot_files::images(root);
    match generator {
        Some(generator) if !images.is_empty() => {
            // Planning unpacks every initramfs of an image, so it waits until one is outdated.
            let rebuild = LazyCell::new(|| Rebuild::plan(root, generator));
            for image in &images {
                let why_left_alone = || rebuild.why_left_alone(image);
                check_image(root, generator, image, why_left_alone, report);
            }
        }
        _ => report.note(
            "no initramfs of a known kind in /boot: \
             if the boot has none, init starts prefetch",
        ),
    }
}

fn check_file(root: &Root, file: &EmbeddedFile, same_version: bool, report: &mut DoctorReport) {
    let path = file.path;
    let remedy = if files::belongs_to_package(root, path) {
        "Install the package again."
    } else {
        RUN_INSTALL
    };
    if !root.exists(path) {
        // A preset matters only on an image's first boot, and `systemctl enable` does without it.
        if !path.ends_with(".preset") {
            report.fault(format_args!("{path} is missing"), remedy);
        }
    } else if same_version && !file.to_write().is_done(root) {
        report.fault(format_args!("{path} has been changed"), remedy);
    }
    if let Some(unit) = path.strip_prefix("/usr/lib/systemd/system/") {
        let link = root.read_link(format!("/etc/systemd/system/{unit}"));
        if link.is_ok_and(|target| target == Path::new("/dev/null")) {
            report.fault(
                format_args!("{unit} is masked"),
                format_args!("Run `systemctl unmask {unit}`."),
            );
        }
    }
}

fn check_image<'a>(
    root: &Root,
    generator: Generator,
    image: &Path,
    why_left_alone: impl Fn() -> Option<&'a str>,
    report: &mut DoctorReport,
) {
    let name = printable(image.as_os_str().as_encoded_bytes());
    let sums = generator
        .sha256_in_image(root, image)
        .and_then(|in_image| Ok((in_image, generator::sha256(root, BOOT_PROGRAM)?)));
    if matches!(&sums, Ok((Some(in_image), installed)) if in_image == installed) {
        return report.ok(format_args!("{name} holds the installed binary"));
    }
    if let Some(reason) = why_left_alone() {
        if let Ok((Some(_), _)) = sums {
            return report.fault(
                format_args!("{name} {OTHER_BUILD}. It is left alone, because {reason}."),
                REBUILD_BY_HAND,
            );
        }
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
