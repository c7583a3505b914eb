//! The fuzzer's checks on seeded changes to valid inputs: quick, and always the same.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

#[test]
fn every_seed_is_accepted_and_every_parser_has_a_fuzz_target() {
    for parser in parsers::ALL {
        let (name, seeds) = (parser.name, (parser.seeds)());
        assert!(!seeds.is_empty() && seeds.iter().all(|seed| (parser.check)(seed)), "{name}");
        assert!(include_str!("../../../.fuzz/Cargo.toml").contains(&format!("name = \"{name}\"")));
    }
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 1000, ..Config::default()
    })]

    #[test]
    fn no_change_to_a_valid_input_does_harm(
        seed: Index, changes in prop::collection::vec((any::<Index>(), 0..3usize, any::<Option<u8>>()), 1..4)
    ) {
        for parser in parsers::ALL {
            let mut input = seed.get(&(parser.seeds)()).clone();
            for &(at, removed, byte) in &changes {
                let at = at.index(input.len());
                input.splice(at..input.len().min(at + removed), byte);
            }
            (parser.check)(&input);
        }
    }
}
