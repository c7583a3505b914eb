//! Several machines' plans as one.

use crate::plan::Plan;
use crate::plan::fleet::{merge_fleet, merge_within};
use crate::plan::merge::merge;
use crate::plan::span::Moment;
use crate::plan::trace::Recording;
use crate::testing::{each_page, one_phase, path, ranges, recording, seeded, traced, traces_of};
use crate::units::Bytes;
use proptest::prelude::*;
use std::collections::BTreeMap;

fn plan_of(recording: Recording) -> Plan {
    merge(&traces_of(&[recording]))
}

/// Each page, with the time of its first use.
fn pages_of(plan: &Plan) -> Vec<((String, u64), Moment)> {
    let spans = plan.files.iter().flat_map(|file| file.spans.iter().map(move |span| (file, span)));
    let pages = spans.flat_map(|(file, span)| {
        each_page(&span.pages.into()).into_iter().map(|at| ((file.path.to_text(), at), span.time))
    });
    pages.collect()
}

#[test]
fn what_only_one_of_two_machines_reads_is_not_taken_for_a_scan() {
    let system = || traced("/system", &(0..2000).into(), 0);
    let tables = traced("/tables", &(0..76_800).into(), 0);
    let plans = [vec![system()], vec![system(), tables]].map(one_phase).map(plan_of);
    let fleet = merge_fleet(2, 1, |index| Ok(&plans[index])).unwrap();
    assert_eq!(fleet.bytes(), Bytes::kib(8000) + Bytes::mib(300));
}

#[test]
fn a_fleet_whose_machines_all_differ_is_still_counted_exactly() {
    // Every machine has 20 files of its own. The first 50 have page 0 of a shared file, and the
    // last 49 have page 1.
    let machine = |index: usize| {
        let own = (0..20).map(|file| traced(&format!("/own/{index}/{file}"), &(0..1).into(), 0));
        let shared = if index < 50 { 0..1 } else { 1..1 + u64::from(index > 50) };
        Ok(plan_of(one_phase(own.chain([traced("/shared", &shared.into(), 0)]).collect())))
    };
    let room_for_ten = 300_000;
    let fleet = merge_within(room_for_ten, 100, 50, machine).unwrap();
    let [file] = &fleet.files[..] else { panic!("{fleet:?}") };
    assert_eq!((&file.path, ranges(&file.pages())), (&path("/shared"), vec![0..1]));

    let refusal = merge_within(room_for_ten, 100, 1, machine).unwrap_err().to_string();
    assert!(refusal.contains("differ too much"), "{refusal}");
}

#[test]
fn a_phase_that_only_later_plans_have_takes_its_place_among_the_others() {
    let plan = |phases: &[&str]| {
        let file = |name: &&str| traced(&format!("/{name}"), &(0..1).into(), 0);
        let phases = phases.iter().map(|name| (name.to_string(), vec![file(name)])).collect();
        plan_of(Recording { phases, ..Recording::default() })
    };
    let plans = [plan(&["root", "gui"]), plan(&["root", "mounts", "gui"])];
    assert_eq!(pages_of(&merge_fleet(2, 1, |at| Ok(&plans[at])).unwrap()), pages_of(&plans[1]));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_fleets_plan_has_just_the_pages_that_enough_machines_have(boots in prop::collection::vec(recording(), 1..9), quorum in 1..7usize, room in 8_000..60_000usize) {
        let plans: Vec<_> = boots.into_iter().map(plan_of).collect();
        let mut uses = BTreeMap::<_, Vec<_>>::new();
        for (page, time) in plans.iter().flat_map(pages_of) {
            uses.entry(page).or_default().push(time);
        }
        uses.retain(|_, times| times.len() >= quorum);
        let expected: Vec<_> = uses.into_iter().map(|(page, times)| (page, times.into_iter().min().unwrap())).collect();
        let fleet = merge_fleet(plans.len(), quorum, |index| Ok(&plans[index])).unwrap();
        prop_assert!(fleet.check().is_ok());
        prop_assert_eq!(pages_of(&fleet), expected);
        // With little room the result is the same, or there is none.
        if let Ok(cramped) = merge_within(room, plans.len(), quorum, |index| Ok(&plans[index])) {
            prop_assert_eq!(cramped, fleet);
        }
    }
}
