use super::Global;
use crate::image::{self, LearnOptions};
use crate::install::{self, InstallExtras, InstallOptions};
use std::process::ExitCode;

const MAX_UNIT_NAME_LEN: usize = 255;

#[derive(clap::Args)]
pub(crate) struct InstallArgs {
    #[command(flatten)]
    options: InstallOptions,
    #[command(flatten)]
    extras: InstallExtras,
    /// Boot a copy of the image until UNIT is up, and leave the plan in it. --root may be a raw image
    #[arg(long, value_name = "UNIT", value_parser = parse_unit_name)]
    learn: Option<String>,
    /// Keep the names of files in users' home directories in that plan
    #[arg(long, requires = "learn")]
    with_home: bool,
}

pub(crate) fn run(global: &Global, args: &InstallArgs) -> anyhow::Result<ExitCode> {
    let InstallArgs { options, extras, with_home, .. } = *args;
    match &args.learn {
        None => install::install(&global.root, options, extras)?,
        Some(unit) => {
            let options = LearnOptions { unit, with_home, extras, install: options };
            image::install_with_plan(&global.root, &global.runtime_dir, &options)?;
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
