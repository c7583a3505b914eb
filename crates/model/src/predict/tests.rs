use crate::predict::Predictor;
use crate::testing::seeded;
use proptest::collection::vec;
use proptest::prelude::*;

fn trained(depth: u8, events: &str) -> Predictor<char> {
    let mut predictor = Predictor::new(depth, 1000);
    for event in events.chars() {
        predictor.learn(event);
    }
    predictor
}

fn guess(depth: u8, events: &str) -> Option<char> {
    trained(depth, events).guess().map(|(event, _)| *event)
}

#[test]
fn a_longer_context_tells_apart_what_a_short_one_confuses() {
    assert_eq!(guess(1, "axbcxdcxdax"), Some('d'));
    assert_eq!(guess(2, "axbcxdcxdax"), Some('b'));
}

#[test]
fn an_unknown_context_falls_back_to_a_shorter_one() {
    assert_eq!(guess(5, "abzyxwa"), Some('b'));
    assert_eq!(guess(5, "abz"), None);
}

#[test]
fn a_new_habit_overtakes_an_old_one() {
    let old = "ab".repeat(500);
    assert_eq!(guess(1, &format!("{old}aca")), Some('b'));
    assert_eq!(guess(1, &format!("{old}{}a", "ac".repeat(8))), Some('c'));
}

#[test]
fn a_chain_ends_where_confidence_does() {
    let predictor = trained(1, &format!("{}a", "abcxabcy".repeat(10)));
    assert_eq!(predictor.chain(0.6, 10), ['b', 'c']);
    assert_eq!(predictor.chain(0.6, 1), ['b']);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn its_memory_is_bounded_and_its_confidence_is_a_share(
        events in vec(0..30u8, 0..400),
        depth in 0..6u8,
        max_contexts in 0..60u32,
    ) {
        let mut predictor = Predictor::new(depth, max_contexts);
        for event in events {
            predictor.learn(event);
            prop_assert!(predictor.context_count() <= max_contexts as usize);
            if let Some((_, confidence)) = predictor.guess() {
                prop_assert!(confidence > 0.0 && confidence < 1.0);
            }
        }
    }

    #[test]
    fn any_cycle_within_its_depth_is_learned(cycle in vec(0..3u8, 1..6)) {
        let mut predictor = Predictor::new(5, 1000);
        for event in cycle.repeat(30) {
            predictor.learn(event);
        }
        prop_assert_eq!(predictor.chain(0.5, cycle.len()), cycle);
    }
}
