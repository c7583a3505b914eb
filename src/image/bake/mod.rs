//! `install --learn`: boots copies of an image, and leaves only their plan in it.
//!
//! bootprefetch is installed in a *master* copy of the image. Each boot runs on a throwaway copy of
//! that, so each is a first boot, and nothing that it writes can stay. Only the plan is carried over
//! into the master, which at last takes the image's place.
//!
//! A virtual `machine` runs the image's own kernel, and so sees all that a clone will read. Where
//! there can be none, a `container` stands in for it.

mod boot_entry;
mod container;
mod machine;
mod machine_files;
mod nspawn;
mod outcome;
mod seed;

use super::file::ImageFile;
use super::is_installed;
use super::raw::RawImage;
use super::tree::{MountedImage, Scratch};
use crate::install::init::Init;
use crate::install::{self, InstallExtras, InstallOptions, UndoLog, quietly, say};
use crate::reorder::{self, ReorderOptions};
use crate::report::words::{count, size};
use anyhow::{Context, Result, anyhow, bail, ensure};
use engine::planner::import::import;
use engine::settings::Settings;
use engine::setup::Setup;
use engine::store::{EARLY_PLAN, ESTIMATE, MACHINE, STATE, Writer};
use engine::workload::Workload;
use linux::Host;
use linux::files::root::Root;
use linux::mounts::fstab::Fstab;
use linux::sys::deferral::DeferredSignals;
use machine::VirtualMachine;
use model::history::estimate::{Estimate, Reads};
use model::plan::Plan;
use outcome::Learned;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The flags that only `install --learn` has.
#[derive(clap::Args)]
pub(crate) struct BakeOptions {
    /// Keep the names of files in users' home directories in that plan
    #[arg(long, requires = "learn")]
    with_home: bool,
    /// Give cloud-init this user-data in those boots
    #[arg(long, value_name = "FILE", requires = "learn")]
    user_data: Option<PathBuf>,
    /// Let QEMU use KVM for those boots, instead of emulating the processor
    #[arg(long, requires = "learn")]
    kvm: bool,
    /// Boot in a container even where QEMU could be used. It is quicker, and learns less
    #[arg(long, requires = "learn", conflicts_with = "kvm")]
    container: bool,
}

pub(crate) struct Request<'a> {
    pub unit: &'a str,
    pub options: &'a BakeOptions,
    pub install: InstallOptions,
    pub extras: &'a InstallExtras,
}

/// What a boot is for.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// To count the reads without prefetch.
    Baseline,
    /// To find out exactly which pages are needed.
    Learn,
    /// To count the reads with the finished plan.
    Check,
}

/// A virtual machine's baseline gives the first plan. A container's cannot, because its plan is made
/// exact by turning readahead off.
const MACHINE_BOOTS: &[Purpose] = &[Purpose::Baseline, Purpose::Learn, Purpose::Check];
const CONTAINER_BOOTS: &[Purpose] =
    &[Purpose::Baseline, Purpose::Learn, Purpose::Learn, Purpose::Check];

struct Bake<'a> {
    request: &'a Request<'a>,
    scratch: &'a Scratch,
    user_data: Option<Vec<u8>>,
    /// None if the image is a directory.
    file: Option<ImageFile>,
}

pub(crate) fn run(path: &Path, runtime_dir: &Path, request: &Request) -> Result<()> {
    let shown = path.display();
    let real = path.canonicalize().with_context(|| format!("cannot open the image {shown}"))?;
    ensure!(real != Path::new("/"), "--learn is for an image: name it with --root");
    ensure!(real.is_dir() || real.is_file(), "{shown} is neither a directory nor a disk image");
    let file = real.is_file().then(|| ImageFile::open(path, true)).transpose()?;
    let user_data = request.options.user_data.as_deref().map(seed::read_user_data).transpose()?;
    let scratch = &Scratch::new(runtime_dir)?;
    let bake = Bake { request, scratch, user_data, file };
    let named = |error| format!("{shown}: {}", scratch.describe(&error, path));

    let (master, result) =
        bake.learn(&real).map_err(|error| anyhow!("{}; the image is as it was", named(error)))?;
    let Some((plan, estimate)) = result else {
        say("It boots, so the real run should work. Nothing was changed.");
        return Ok(());
    };
    match &bake.file {
        Some(file) => file.write_back(&master),
        None => bake.put_in_directory(&real, &plan, &estimate),
    }
    .map_err(|error| anyhow!(named(error)))?;
    let (bytes, files) = (size(plan.bytes()), count(plan.files_with_pages(), "file"));
    say(format_args!("The image's first boot will be prefetched: {bytes} of {files}."));
    let [with, without] = [estimate.with, estimate.without]
        .map(|Reads { requests, bytes }| format!("{requests} reads of {}", size(bytes)));
    say(format_args!("It made {with} with the plan, and {without} without."));
    if !request.options.with_home {
        say("Users' files are left out of the plan; --with-home keeps them.");
    }
    Ok(())
}

impl Bake<'_> {
    /// Returns the master, and what has been put into it. A dry run ends after one boot.
    fn learn(&self, image: &Path) -> Result<(RawImage, Option<(Plan, Estimate)>)> {
        say("Copying the image.");
        let master = match &self.file {
            Some(file) => file.copy()?,
            None => RawImage::of_directory(image)?,
        };
        let machine = master.with_root(self.scratch, |mounted| self.prepare(mounted))?;
        let boots = if machine.is_some() { MACHINE_BOOTS } else { CONTAINER_BOOTS };
        let (mut plan, mut estimate) = (Plan::default(), Estimate::default());
        for (index, &purpose) in boots.iter().enumerate() {
            say(format_args!("Boot {} of {}:", index + 1, boots.len()));
            let learned = self.boot(&master.copy()?, machine.as_ref(), purpose)?;
            if self.request.install.dry_run {
                return Ok((master, None));
            }
            master.with_root(self.scratch, |mounted| {
                let setup = self.setup(mounted.top())?;
                match purpose {
                    Purpose::Baseline => estimate.without = learned.reads,
                    Purpose::Learn => {}
                    Purpose::Check => {
                        (estimate.with, estimate.bytes_used) = (learned.reads, learned.bytes_used);
                        let writer = Writer::lock(&setup.host.root)?;
                        writer.save(ESTIMATE, &estimate)?;
                        if machine.is_some() {
                            writer.save(MACHINE, &learned.of_kernel)?;
                        }
                    }
                }
                if purpose == Purpose::Learn || (purpose == Purpose::Baseline && machine.is_some())
                {
                    plan = import_what_exists(&setup, &learned.plan)?;
                }
                let is_plan_finished = boots.get(index + 1) == Some(&Purpose::Check);
                if is_plan_finished && self.request.extras.reorder && self.file.is_some() {
                    lay_out(&setup)?;
                }
                self.label(mounted.top())
            })?;
        }
        Ok((master, Some((plan, estimate))))
    }

    /// Installs bootprefetch in the master, and returns the virtual machine if there can be one.
    fn prepare(&self, master: &MountedImage) -> Result<Option<VirtualMachine>> {
        let Request { unit, options, install, extras } = *self.request;
        let root = Root::open(master.top())?;
        let init = Init::detect(&root)?;
        ensure!(init == Init::Systemd, "--learn needs systemd, and it has {init}: `import` a plan");
        if self.file.is_none() {
            check_partitions(&root)?;
        }
        // A directory's initramfs is repacked in the directory itself, in the last step.
        let no_rebuild = install.no_rebuild || (self.file.is_none() && !install.dry_run);
        let install_options = InstallOptions { dry_run: false, no_rebuild, brings_plan: true };
        let install_it = || install::install(master.top(), install_options, extras);
        if self.file.is_some() && !install.dry_run { install_it() } else { quietly(install_it) }?;
        self.label(master.top())?;

        let machine = match &self.file {
            _ if options.container => Err("--container asks for one".into()),
            None => Err("the image is a directory".into()),
            Some(_) => VirtualMachine::for_image(master, options.kvm)?,
        };
        match &machine {
            Ok(machine) => say(format_args!("Copies boot in {machine}, until {unit} is up.")),
            Err(why) if root.is_foreign() => bail!("only QEMU can boot it here, and {why}"),
            Err(why) if options.kvm => bail!("--kvm is for QEMU, and {why}"),
            Err(why) if !is_installed(nspawn::PROGRAM) => {
                bail!(
                    "it needs a container, because {why}, and {} is not installed",
                    nspawn::PROGRAM
                )
            }
            Err(why) => say(format_args!("Copies boot in a container until {unit} is up: {why}.")),
        }
        Ok(machine.ok())
    }

    fn boot(
        &self,
        copy: &RawImage,
        machine: Option<&VirtualMachine>,
        purpose: Purpose,
    ) -> Result<Learned> {
        let Request { unit, options, .. } = *self.request;
        let clean = |root: &Root| {
            outcome::forget_earlier_boots(root, purpose)?;
            seed::add(root, self.user_data.as_deref())
        };
        let Some(machine) = machine else {
            return copy.with_root(self.scratch, |mounted| {
                clean(&Root::open(mounted.top())?)?;
                let container::ContainerBoot { is_exact, reads } =
                    container::boot(self.setup(mounted.top())?, self.scratch, unit, purpose)?;
                let mut learned = Learned::read(mounted.top(), STATE, options.with_home)?;
                if is_exact {
                    container::prove(&mut learned.plan);
                }
                Ok(Learned { reads, ..learned })
            });
        };
        let limit = copy.with_root(self.scratch, |mounted| {
            let root = Root::open(mounted.top())?;
            let limit = Settings::load(&root)?.limit;
            clean(&root)?;
            machine::add_driver(&root, unit)?;
            Ok(limit)
        })?;
        let console = machine.boot(copy, self.scratch, purpose, limit)?;
        copy.with_root(self.scratch, |mounted| {
            machine::check_unit(&Root::open(mounted.top())?, unit, &console)?;
            Learned::read(mounted.top(), machine::RESULTS, options.with_home)
        })
    }

    /// Installs and imports, or leaves every file as it was.
    fn put_in_directory(&self, dir: &Path, plan: &Plan, estimate: &Estimate) -> Result<()> {
        let _deferred = DeferredSignals::new()?;
        let (root, setup, mut undo_log) = (Root::open(dir)?, self.setup(dir)?, UndoLog::default());
        for path in [&*Workload::Boot.traces(), &Workload::Boot.plan(), EARLY_PLAN, ESTIMATE] {
            undo_log.remember(&root, path.as_ref()).context(path.to_owned())?;
        }
        // The plan goes first, because an install cannot be taken back once it has worked.
        let options = InstallOptions { brings_plan: true, ..self.request.install };
        let installed = import_what_exists(&setup, plan)
            .and_then(|_| Writer::lock(&root)?.save(ESTIMATE, estimate))
            .and_then(|()| install::install(dir, options, self.request.extras));
        if let Err(error) = installed {
            undo_log.undo(&root).with_context(|| format!("{error:#}; also"))?;
            return Err(error);
        }
        if let Err(error) = import_what_exists(&setup, plan) {
            log::warn!("{error:#}; the plan lacks bootprefetch's own files");
        }
        install::label_our_files(dir)
    }

    /// A directory's master is thrown away, so it needs no labels.
    fn label(&self, master: &Path) -> Result<()> {
        if self.file.is_some() { install::label_our_files(master) } else { Ok(()) }
    }

    fn setup(&self, root_dir: &Path) -> Result<Setup> {
        let host = Arc::new(Host::open(root_dir)?);
        let settings = Settings::load(&host.root)?;
        Ok(Setup::new(host, settings, Workload::Boot, &self.scratch.dir))
    }
}

/// The names of what the boots made must not stay, not even in the traces.
fn import_what_exists(setup: &Setup, plan: &Plan) -> Result<Plan> {
    let mut plan = plan.clone();
    plan.files.retain(|file| setup.host.root.symlink_metadata(file.path.as_path()).is_ok());
    import(setup, plan)
}

/// The move is forced, because the builder's disk says nothing about the gain on the clones'.
fn lay_out(setup: &Setup) -> Result<()> {
    let options = ReorderOptions { dry_run: false, force: true, deadline: None };
    for result in reorder::reorder(setup, options, &mut |_, _| {})? {
        let done = result?;
        say(format_args!("Laid {} out on {}.", size(done.moved_bytes), done.mount_point));
    }
    Ok(())
}

/// Files that we put under another partition's mount point would be hidden, and go stale.
fn check_partitions(root: &Root) -> Result<()> {
    let fstab = Fstab::of(root);
    for entry in ["/boot", "/usr", STATE].iter().filter_map(|path| fstab.holding(path)) {
        let point = entry.point.to_text();
        ensure!(
            !root.names(&point).is_empty(),
            "its fstab has {point} on a partition that was not found: mount all of the \
             partitions in one directory, and give that to --root"
        );
    }
    Ok(())
}
