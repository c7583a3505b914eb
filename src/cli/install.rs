use super::Global;
use crate::image::bake::{self, BakeOptions};
use crate::install::{self, InstallExtras, InstallOptions};
use std::path::Path;
use std::process::ExitCode;

const MAX_UNIT_NAME_LEN: usize = 255;

#[derive(clap::Args)]
pub(crate) struct InstallArgs {
    #[command(flatten)]
    pub(super) options: InstallOptions,
    #[command(flatten)]
    extras: InstallExtras,
    /// Boot a copy of the image that --root names until UNIT is up, and leave the plan in the image
    #[arg(long, value_name = "UNIT", value_parser = parse_unit_name)]
    pub(super) learn: Option<String>,
    #[command(flatten)]
    bake: BakeOptions,
}

impl InstallArgs {
    /// Does what a dry run has only announced, so that it meets the same errors.
    pub(super) fn try_for_real(&self, copy: &Path) -> anyhow::Result<()> {
        let options = InstallOptions { dry_run: false, ..self.options };
        install::quietly(|| install::install(copy, options, &self.extras))
    }
}

pub(crate) fn run(global: &Global, args: &InstallArgs) -> anyhow::Result<ExitCode> {
    let InstallArgs { options, extras, learn, bake } = args;
    match learn {
        None => install::install(&global.root, *options, extras)?,
        Some(unit) => {
            let request = bake::Request { unit, options: bake, install: *options, extras };
            bake::run(&global.root, &global.runtime_dir, &request)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn parse_unit_name(name: &str) -> Result<String, &'static str> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || ":_.@-\\".contains(c));
    let has_type =
        name.rsplit_once('.').is_some_and(|(stem, kind)| !stem.is_empty() && !kind.is_empty());
    if !is_plain || !has_type || name.len() > MAX_UNIT_NAME_LEN {
        return Err("expected a unit's whole name, such as multi-user.target or nginx.service");
    }
    Ok(name.to_owned())
}
