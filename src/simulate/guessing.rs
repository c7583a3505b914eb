//! Scores the predictor on a list of events.

use crate::plan::digest;
use crate::predict::Predictor;
use anyhow::{Result, ensure};
use serde::Serialize;
use std::io::{BufRead, Read};

const LONGEST_LINE: u64 = 64 << 10;
const MAX_CONTEXTS: u32 = 1 << 20;

#[derive(Default, Serialize)]
pub struct Score {
    pub events: u64,
    pub guesses: u64,
    pub correct: u64,
}

/// One event a line, each guessed before it is learned. Blank lines are not events.
pub fn score(mut input: impl BufRead, depth: u8) -> Result<Score> {
    let (mut predictor, mut score) = (Predictor::new(depth, MAX_CONTEXTS), Score::default());
    let mut line = Vec::new();
    for number in 1u64.. {
        line.clear();
        let length = input.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)? as u64;
        ensure!(
            length < LONGEST_LINE,
            "line {number}: it is past the limit of {LONGEST_LINE} bytes"
        );
        match line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii() {
            _ if length == 0 => break,
            [] => {}
            event => {
                let (event, guess) = (digest(event), predictor.guess().map(|(guess, _)| *guess));
                score.events += 1;
                score.guesses += u64::from(guess.is_some());
                score.correct += u64::from(guess == Some(event));
                predictor.learn(event);
            }
        }
    }
    Ok(score)
}
