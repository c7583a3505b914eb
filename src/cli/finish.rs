use super::{Global, warn_and_succeed};
use crate::boot::{ControlRequest, client, runtime, settle};
use crate::host::Host;
use crate::settings::Settings;
use anyhow::Result;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct FinishArgs {
    /// First wait for the end of the boot: a login or the `end_unit`, and then `settle_seconds`
    #[arg(long)]
    when_settled: bool,
}

pub(crate) fn run(global: &Global, args: &FinishArgs) -> ExitCode {
    warn_and_succeed(finish(global, args))
}

fn finish(global: &Global, args: &FinishArgs) -> Result<()> {
    if args.when_settled {
        let host = Host::open(&global.root)?;
        // The recorder has already logged any fault in the settings.
        let (settings, _) = Settings::load_what_is_valid(&host.root);
        settle::wait(&host, &settings, &global.runtime_dir);
    }
    let is_recording = runtime::is_recording(&global.runtime_dir);
    let startup = is_recording.then(|| settle::startup(&global.root)).flatten();
    client::ask(&global.runtime_dir, &ControlRequest::Finish { startup })
}
