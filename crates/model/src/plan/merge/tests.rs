use crate::plan::Plan;
use crate::plan::budget::select;
use crate::plan::merge::merge;
use crate::plan::pages::PageSet;
use crate::plan::span::{Access, Moment};
use crate::plan::trace::Traces;
use crate::testing::traces_of;
use crate::testing::{each_page, one_phase, recording, seeded, traced, traces};
use crate::units::{Bytes, PAGE_SIZE};
use proptest::prelude::*;
use std::collections::BTreeMap;

fn first_uses(plan: &Plan) -> BTreeMap<(String, u64), Moment> {
    let spans = plan.files.iter().flat_map(|file| file.spans.iter().map(move |span| (file, span)));
    spans
        .flat_map(|(file, span)| {
            span.pages.iter().map(|page| ((file.path.to_text(), page.0), span.time))
        })
        .collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_plan_is_the_union_of_the_last_three_with_each_page_at_its_earliest(
        boots in prop::collection::vec(recording(), 1..6)
    ) {
        let mut expected = BTreeMap::new();
        for boot in boots.iter().rev().take(3) {
            for (phase, (_, files)) in (0..).zip(&boot.phases) {
                for (file, used) in files.iter().flat_map(|file| file.uses.iter().map(move |used| (file, used))) {
                    let moment = Moment { phase, ms: used.time };
                    for page in used.pages.iter() {
                        let known = expected.entry((file.path.to_text(), page.0)).or_insert(moment);
                        *known = moment.min(*known);
                    }
                }
            }
        }
        let plan = merge(&traces_of(&boots));
        prop_assert_eq!(plan.check(), Ok(()));
        prop_assert_eq!(first_uses(&plan), expected);
    }

    #[test]
    fn an_imported_plan_merges_back_to_the_same_pages(traces in traces()) {
        let plan = merge(&traces);
        prop_assert_eq!(first_uses(&merge(&Traces::from_plan(&plan))), first_uses(&plan));
    }

    #[test]
    fn the_budget_is_filled_and_nothing_cut_outranks_anything_kept(traces in traces(), room in 0..400u64) {
        let plan = merge(&traces);
        let selection = select(&plan, PAGE_SIZE * room, false);
        let kept: Bytes = selection.pages.iter().map(PageSet::bytes).sum();
        prop_assert_eq!((kept, kept + selection.cut), (plan.bytes().min(PAGE_SIZE * room), plan.bytes()));
        let (mut worst_kept, mut cut) = (None, Vec::new());
        for (file, pages) in plan.files.iter().zip(&selection.pages) {
            let pages = each_page(pages);
            for (span, page) in file.spans.iter().flat_map(|span| span.pages.iter().map(move |page| (span, page))) {
                let rank = Some((file.opener, span.info, span.time));
                if pages.contains(&page.0) { worst_kept = worst_kept.max(rank) } else { cut.push(rank) }
            }
        }
        prop_assert!(cut.iter().all(|rank| *rank >= worst_kept));
    }
}

#[test]
fn a_phase_that_no_longer_occurs_is_forgotten_in_the_end() {
    let mut first = one_phase(vec![]);
    first.phases.push(("gui".into(), vec![traced("/a", &(0..1).into(), 0)]));
    let mut traces = traces_of(&[first]);
    let phases = (0..8).map(|_| {
        traces.add(one_phase(vec![]));
        traces.phases.len()
    });
    assert_eq!(phases.collect::<Vec<_>>(), [2, 2, 2, 2, 2, 2, 2, 1]);
}

#[test]
fn a_flood_is_left_out_but_a_newly_added_program_is_not() {
    let usual = traced("/usual", &(0..1000).into(), 0);
    let mut program = traced("/program", &(0..100_000).into(), 0);
    program.uses[0].info = Access::Mapped;
    let whole = traced("/usual", &(0..3000).into(), 0);
    let flooded = vec![whole, program, traced("/archive", &(0..500_000).into(), 0)];
    let plan = merge(&traces_of(&[one_phase(vec![usual]), one_phase(flooded)]));
    let kept: Vec<_> =
        plan.files.iter().map(|file| (file.path.to_text(), file.pages().count().0)).collect();
    assert_eq!(kept, [("/program".into(), 100_000), ("/usual".into(), 1000)]);
}
