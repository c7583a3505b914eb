use super::{Global, let_the_boot_go_on};
use crate::boot::{ControlRequest, client, settle};
use crate::host::Host;
use crate::settings::Settings;
use anyhow::Result;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    /// First wait for the end of the boot: a login or the `end_unit`, and then `settle_seconds`
    #[arg(long)]
    when_settled: bool,
}

pub fn run(global: &Global, args: &Args) -> ExitCode {
    let_the_boot_go_on(finish(global, args))
}

fn finish(global: &Global, args: &Args) -> Result<()> {
    if args.when_settled {
        let host = Host::open(&global.root)?;
        // The recorder has already logged any fault in the settings.
        let (settings, _) = Settings::load_what_is_valid(&host.root);
        settle::wait(&host, &settings, &global.runtime_dir);
    }
    client::ask(&global.runtime_dir, &ControlRequest::Finish)
}
