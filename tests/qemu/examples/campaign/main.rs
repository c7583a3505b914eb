//! A campaign of faulted boots: `scripts/campaign`.

mod disk;
mod fault;
mod platform;
mod scoreboard;
mod series;

use anyhow::{Result, ensure};
use clap::Parser;
use fault::Fault;
use platform::{PLATFORMS, Platform};
use scoreboard::Scoreboard;
use series::FaultSeries;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Mutex;

/// Boots guests with a fault in every boot, and checks each boot and the recovery from it.
#[derive(Parser)]
#[command(name = "scripts/campaign")]
struct CampaignArgs {
    /// How many faulted boots in all. Each guest adds a clean one before and after its share
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
    /// Chooses the faults, their order, the moments of the cuts and the canaries' contents
    seed: u64,
    /// Only these guests
    #[arg(long, value_delimiter = ',', value_parser = PLATFORMS.map(|platform| platform.name))]
    guests: Vec<String>,
    /// Only faults whose names begin with one of these, such as `cut` or `kill-gui`
    #[arg(long, value_delimiter = ',')]
    faults: Vec<String>,
    /// How many guests run at once
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    jobs: u32,
    /// Where the consoles of failed boots are kept
    #[arg(long, value_name = "DIR", default_value = "target/campaign")]
    keep: PathBuf,
    /// Print each guest's faults, and boot nothing
    #[arg(long)]
    dry_run: bool,
}

fn main() -> Result<ExitCode> {
    let args = CampaignArgs::parse();
    let all_series = schedule(&args)?;
    if args.dry_run {
        for (platform, faults) in &all_series {
            let names: Vec<String> = faults.iter().map(Fault::to_string).collect();
            println!("{} ({}): {}", platform.name, faults.len(), names.join(" "));
        }
        return Ok(ExitCode::SUCCESS);
    }
    slowdisk::private_mounts()?;
    let scoreboard = Scoreboard::new(args.keep.join(format!("seed-{}", args.seed)));
    let queue = Mutex::new(all_series.into_iter());
    let next = || queue.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..args.jobs {
            scope.spawn(|| {
                while let Some((platform, faults)) = next() {
                    FaultSeries::run(platform, &faults, args.seed, &scoreboard);
                }
            });
        }
    });
    Ok(if scoreboard.summarise(args.count) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Each guest's faults. The longest series is first, so that the jobs end together.
fn schedule(args: &CampaignArgs) -> Result<Vec<(&'static Platform, Vec<Fault>)>> {
    let is_named = |fault: &Fault, prefix: &String| fault.to_string().starts_with(prefix);
    for prefix in &args.faults {
        ensure!(fault::DECK.iter().any(|fault| is_named(fault, prefix)), "no fault is `{prefix}`");
    }
    let deck = |platform: &Platform| {
        let mut deck = fault::DECK.to_vec();
        deck.retain(|fault| fault.applies_to(platform));
        deck.retain(|fault| {
            args.faults.is_empty() || args.faults.iter().any(|prefix| is_named(fault, prefix))
        });
        deck
    };
    let platforms: Vec<&Platform> = PLATFORMS
        .iter()
        .filter(|platform| args.guests.is_empty() || args.guests.iter().any(|g| g == platform.name))
        .filter(|platform| !deck(platform).is_empty())
        .collect();
    ensure!(!platforms.is_empty(), "none of these faults applies to these guests");

    let total: u32 = platforms.iter().map(|platform| platform.share).sum();
    let boots_for = |shares: u32| u64::from(args.count) * u64::from(shares) / u64::from(total);
    let (mut all_series, mut shares) = (Vec::new(), 0);
    for platform in platforms {
        let count = (boots_for(shares + platform.share) - boots_for(shares)) as usize;
        shares += platform.share;
        if count > 0 {
            all_series.push((platform, deal(deck(platform), count, platform.seed(args.seed, 0))));
        }
    }
    all_series.sort_by_key(|(platform, faults)| std::cmp::Reverse(platform.cost(faults.len())));
    Ok(all_series)
}

/// The whole deck is dealt before it is shuffled again, so a short series still has variety.
fn deal(mut deck: Vec<Fault>, count: usize, seed: u64) -> Vec<Fault> {
    let (mut random, mut dealt) = (kit::random(seed), Vec::new());
    while dealt.len() < count {
        for index in 1..deck.len() {
            deck.swap(index, random(index + 1));
        }
        dealt.extend(&deck);
    }
    dealt.truncate(count);
    dealt
}
