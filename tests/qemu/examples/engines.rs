//! Sets io_uring against plain `fadvise` in throttled guests, on the kernels that users run.

use anyhow::{Result, ensure};
use bootprefetch_qemu::{Guest, GuestKernel, Throttle};

const SLOW: Throttle = Throttle { requests_per_second: 100, megabytes_per_second: 30 };
const RUNS: usize = 3;

fn main() -> Result<()> {
    println!("| Kernel | Engine | MB used | MB late | Requests |\n|---|---|--:|--:|--:|");
    std::thread::scope(|scope| {
        let kernels = [GuestKernel::V6_1, GuestKernel::V6_12];
        let threads = kernels.map(|kernel| scope.spawn(move || compare(kernel)));
        threads.into_iter().try_for_each(|thread| thread.join().expect("it has said why"))
    })
}

/// Every boot has the same plan, and no phase waits for it, so a slow replay shows as late bytes.
fn compare(kernel: GuestKernel) -> Result<()> {
    let guest = Guest::new(kernel).throttle(SLOW);
    let learned = guest.setting("narrow_plans = false\nwait = 'never'").build()?;
    learned.boot("true")?;
    for (setting, engine) in [("auto", "io_uring"), ("fadvise", "fadvise")].repeat(RUNS) {
        let machine = learned.copy()?;
        machine
            .chroot(&format!("echo \"engine = '{setting}'\" >>/etc/bootprefetch/config.toml"))?;
        let boot = machine.boot("true")?;
        let report = boot.report()?;
        ensure!(report.engine.as_deref() == Some(engine), "another engine ran\n{boot}");
        let used = (report.hit_bytes + report.missed_bytes) as f64 / 1e6;
        let (late, requests) = (report.late_bytes as f64 / 1e6, boot.reads.requests);
        println!("| {kernel:?} | {engine} | {used:.1} | {late:.1} | {requests} |");
    }
    Ok(())
}
