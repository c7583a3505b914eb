//! Scores the predictor on a list of events, for `simulate --predict`.

use super::memory::MemoryGuard;
use super::reader::decode;
use anyhow::{Result, ensure};
use model::plan::digest;
use model::predict::Predictor;
use serde::Serialize;
use std::io::{BufRead, Read};

const MAX_LINE_BYTES: u64 = 64 << 10;
const MAX_CONTEXTS: u32 = 1 << 20;

#[derive(Default, Serialize)]
pub struct PredictionScore {
    pub events: u64,
    pub guesses: u64,
    pub correct: u64,
}

/// Each line that is not blank is an event, which is guessed before it is learned.
pub fn score(input: impl Read, depth: u8) -> Result<PredictionScore> {
    let mut input = decode(input);
    let mut predictor = Predictor::new(depth, MAX_CONTEXTS);
    let mut score = PredictionScore::default();
    let mut memory = MemoryGuard::default();
    let mut line = Vec::new();
    for number in 1u64.. {
        line.clear();
        let length = input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? as u64;
        if length == 0 {
            break;
        }
        ensure!(
            length < MAX_LINE_BYTES,
            "line {number}: it is past the limit of {MAX_LINE_BYTES} bytes"
        );
        // Lists that were joined with `cat` have this invisible character where each one began.
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        if text.is_empty() {
            continue;
        }
        let event = digest(text);
        score.events += 1;
        if let Some((&guess, _)) = predictor.guess() {
            score.guesses += 1;
            score.correct += u64::from(guess == event);
        }
        predictor.learn(event);
        memory.check()?;
    }
    Ok(score)
}
