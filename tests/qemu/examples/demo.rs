//! Boots a Debian guest twice from a throttled disk, and prints the guest's own report.

use anyhow::Result;
use bootprefetch_qemu::{Boot, Guest, GuestKernel, Throttle};
use clap::Parser;

/// Boots a Debian guest twice from a throttled disk, and prints the guest's own report.
#[derive(Parser)]
#[command(name = "scripts/demo")]
struct DemoArgs {
    /// Read requests that the disk serves in a second
    #[arg(long, default_value_t = 80, value_parser = clap::value_parser!(u32).range(20..))]
    iops: u32,
    /// Megabytes that the disk reads in a second
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..))]
    megabytes: u32,
}

fn main() -> Result<()> {
    let DemoArgs { iops, megabytes } = DemoArgs::parse();
    println!("Building a Debian 12 guest and running `bootprefetch install` in it.");
    let throttle = Throttle { requests_per_second: iops, megabytes_per_second: megabytes };
    let machine = Guest::new(GuestKernel::V6_12).throttle(throttle).build()?;
    println!(
        "Its processor is emulated; its disk reads {iops} requests or {megabytes} MB a second."
    );

    println!("\nFirst boot: bootprefetch learns.");
    print_summary(&machine.boot("true")?);
    println!("Second boot: bootprefetch prefetches.");
    let second = machine.boot("bootprefetch report")?;
    print_summary(&second);
    println!("\nguest# bootprefetch report\n{}", second.output);
    Ok(())
}

fn print_summary(boot: &Boot) {
    let (seconds, requests) = (boot.seconds, boot.reads.requests);
    let megabytes = boot.reads.bytes / 1_000_000;
    println!("  up in {seconds:.1} s; the disk counted {requests} reads, {megabytes} MB");
}
