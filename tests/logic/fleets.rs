//! Several machines' plans as one.

use crate::generate::{each_page, recording, seeded, traces_of};
use bootprefetch::plan::fleet::merge_fleet;
use bootprefetch::plan::merge::merge;
use proptest::prelude::*;
use std::collections::BTreeMap;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_fleets_plan_has_just_the_pages_that_enough_machines_have(boots in prop::collection::vec(recording(), 1..6), quorum in 1..4usize) {
        let plans: Vec<_> = boots.into_iter().map(|boot| merge(&traces_of(&[boot]))).collect();
        let mut counts = BTreeMap::new();
        for file in plans.iter().flat_map(|plan| &plan.files) {
            for page in each_page(&file.pages()) {
                *counts.entry((&file.path, page)).or_insert(0) += 1;
            }
        }
        counts.retain(|_, count| *count >= quorum);
        let fleet = merge_fleet(&plans, quorum).unwrap();
        prop_assert!(fleet.check().is_ok());
        let kept = fleet.files.iter().flat_map(|file| each_page(&file.pages()).into_iter().map(|page| (&file.path, page)));
        prop_assert!(kept.eq(counts.into_keys()));
    }
}
