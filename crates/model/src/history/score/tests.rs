use crate::history::score::{score_file, timing};
use crate::history::{Tally, Tick};
use crate::plan::pages::PageSet;
use crate::plan::span::{Moment, Span};
use crate::testing::{page_set, seeded};
use crate::units::{Bytes, Millis};
use proptest::prelude::*;

fn events(pages: &PageSet, phase: u8, ms: u32) -> Vec<Span<Moment>> {
    pages
        .ranges()
        .map(|pages| Span { pages, time: Moment { phase, ms: Millis(ms) }, info: () })
        .collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn hits_waste_and_misses_are_the_three_parts_of_loaded_and_used(
        loaded in page_set(), used in page_set(), used_ms in 0..20u32
    ) {
        let mut phases = [Tally::default(); 2];
        score_file(&events(&loaded, 0, 10), &events(&used, 1, used_ms), &mut phases);
        let (hit, wasted) = (loaded.intersection(&used).bytes(), loaded.minus(&used).bytes());
        let late = if used_ms < 10 { hit } else { Bytes::ZERO };
        let missed = Tally { missed: used.minus(&loaded).bytes(), ..Tally::default() };
        prop_assert_eq!(phases, [Tally { hit, late, wasted, missed: Bytes::ZERO }, missed]);
    }
}

#[test]
fn a_prompt_is_idle_time_but_a_stall_is_not_and_a_late_timer_is_not_the_boot() {
    // A second of work, 30 s at a prompt, another second, a stall of 5 s, and a third second.
    let opens: Vec<Millis> = [0, 31_000, 37_000]
        .iter()
        .flat_map(|at| (0..=100).map(move |n| Millis(at + n * 10)))
        .collect();
    let stall = [(32_000, 0), (37_000, 5000)].map(|(ms, stalled_ms)| Tick {
        ms: Millis(ms),
        stalled_ms: Millis(stalled_ms),
        ..Tick::default()
    });
    let found = timing(&[&opens[..], &[Millis(90_000)]].concat(), &[], &stall, None);
    assert_eq!((found.idle_ms.0, found.stalled_ms.0), (30_000, 5000));
    assert!((7900..=8000).contains(&found.active_ms().0), "{found:?}");
    assert_eq!(timing(&opens, &[], &stall, Some(Millis(500))).total_ms.0, 500);
}
