//! What the campaign prints: a line for each boot, and the counts at the end.

use anyhow::Result;
use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Instant;

/// A boot, or the building of a guest.
pub struct Step {
    pub guest: &'static str,
    pub number: usize,
    pub name: String,
    pub is_faulted: bool,
    pub seconds: f64,
    /// What was seen, or what was wrong.
    pub outcome: Result<String>,
}

pub struct Scoreboard {
    began: Instant,
    keep: PathBuf,
    steps: Mutex<Vec<Step>>,
}

impl Scoreboard {
    pub fn new(keep: PathBuf) -> Self {
        Self { began: Instant::now(), keep, steps: Mutex::default() }
    }

    /// `transcript` is kept if the step failed.
    pub fn add(&self, step: Step, transcript: &str) {
        let Step { guest, number, name, seconds, .. } = &step;
        let verdict = match &step.outcome {
            Ok(seen) => format!("ok      {seen}"),
            Err(error) => {
                let path = self.keep.join(format!("{guest}-{number}-{name}.log"));
                let kept = fs::create_dir_all(&self.keep)
                    .and_then(|()| fs::write(&path, format!("{error:?}\n\n{transcript}")));
                let kept = kept.map_or_else(|e| e.to_string(), |()| path.display().to_string());
                let cause = error.root_cause().to_string();
                let words: Vec<_> = cause.split_whitespace().collect();
                format!("FAILED  {:.200} ({kept})", words.join(" "))
            }
        };
        let elapsed = self.began.elapsed().as_secs();
        println!("{elapsed:5} s  {guest:17}{number:3} {name:19}{seconds:5.1} s  {verdict}");
        self.steps.lock().unwrap().push(step);
    }

    /// Prints the counts, and says whether all `wanted` faulted boots ran and nothing failed.
    pub fn summarise(&self, wanted: u32) -> bool {
        let steps = self.steps.lock().unwrap();
        let (faulted, others): (Vec<&Step>, Vec<&Step>) = steps.iter().partition(|s| s.is_faulted);
        print_table("Guest", &faulted, |step| step.guest);
        print_table("Fault", &faulted, |step| &step.name);
        print_table("Without a fault", &others, |step| &step.name);
        let (ran, elapsed) = (faulted.len(), self.began.elapsed().as_secs());
        let (failed, others_failed) = (failures(&faulted), failures(&others));
        println!(
            "\n{ran} of {wanted} faulted boots ran in {elapsed} s. \
            {failed} of them failed, and {others_failed} other steps."
        );
        ran == wanted as usize && failed + others_failed == 0
    }
}

fn failures(steps: &[&Step]) -> usize {
    steps.iter().filter(|step| step.outcome.is_err()).count()
}

fn print_table(title: &str, steps: &[&Step], key: impl Fn(&Step) -> &str) {
    let mut rows: BTreeMap<&str, Vec<&Step>> = BTreeMap::new();
    for step in steps {
        rows.entry(key(step)).or_default().push(step);
    }
    println!("\n{title:20} Count  Failed  Seconds each");
    for (name, steps) in rows {
        let mean = steps.iter().map(|step| step.seconds).sum::<f64>() / steps.len() as f64;
        println!("{name:20}{:6}{:8}{mean:14.1}", steps.len(), failures(&steps));
    }
}
