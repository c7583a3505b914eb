//! Prints a shell's completions. It runs when a package is built, so the binary need not carry it.

use clap::{CommandFactory, Parser};
use clap_complete::Shell;

#[derive(Parser)]
struct CompletionsArgs {
    shell: Shell,
}

fn main() {
    let mut command = bootprefetch::cli::Cli::command();
    clap_complete::generate(
        CompletionsArgs::parse().shell,
        &mut command,
        "bootprefetch",
        &mut std::io::stdout(),
    );
}
