use super::{Global, Name, print};
use crate::host::root::Root;
use crate::report::listing::Listing;
use anyhow::Result;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    name: Name,
}

pub fn run(global: &Global, args: &Args) -> Result<ExitCode> {
    let listing = Listing::of(&args.name.plan(&Root::open(&global.root)?)?);
    print(|output| {
        if args.json {
            crate::report::write_json(output, &listing)
        } else {
            listing.write_text(output)
        }
    })
}
