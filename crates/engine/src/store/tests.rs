use crate::store::envelope::{Refusal, seal, unseal};
use model::plan::Plan;
use model::plan::budget::select;
use model::plan::merge::merge;
use model::plan::trace::Traces;
use model::testing::{plan_of, seeded, traces, with_valid_checksum};
use model::units::{Bytes, Millis};
use proptest::prelude::*;
use proptest::sample::Index;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn what_is_sealed_opens_unchanged(traces in traces()) {
        prop_assert_eq!(&unseal::<Traces>(&seal(&traces).unwrap()).unwrap(), &traces);
        let plan = merge(&traces);
        prop_assert_eq!(unseal::<Plan>(&seal(&plan).unwrap()).unwrap(), plan);
    }

    #[test]
    fn any_cut_or_flipped_bit_is_damage_and_never_a_newer_version(traces in traces(), at: Index, bit in 0..8u8) {
        let mut bytes = seal(&traces).unwrap();
        let at = at.index(bytes.len());
        prop_assert!(matches!(unseal::<Traces>(&bytes[..at]), Err(Refusal::Damaged(_))));
        bytes[at] ^= 1 << bit;
        prop_assert!(matches!(unseal::<Traces>(&bytes), Err(Refusal::Damaged(_))));
    }

    #[test]
    fn a_forged_plan_is_refused_or_is_safe_to_use(traces in traces(), changes in prop::collection::vec(any::<(Index, u8)>(), 1..3)) {
        let mut bytes = seal(&merge(&traces)).unwrap();
        for (at, byte) in changes {
            let at = 48 + at.index(bytes.len() - 48);
            bytes[at] = byte;
        }
        if let Ok(plan) = unseal::<Plan>(&with_valid_checksum(bytes)) {
            prop_assert!(plan.phase_starts().0.iter().all(|&start| start <= plan.duration() + Millis(32)));
            prop_assert_eq!(select(&plan, Bytes::mib(1), false).pages.len(), plan.files.len());
            prop_assert_eq!(merge(&Traces::from_plan(&plan)).bytes(), plan.bytes());
        }
    }
}

#[test]
fn a_plan_with_a_path_that_leads_outside_is_refused() {
    let plan = plan_of(["/xx/etc"]);
    let mut bytes = seal(&plan).unwrap();
    let at = bytes.windows(4).rposition(|part| part == b"/xx/").unwrap();
    bytes[at + 1..at + 3].copy_from_slice(b"..");
    assert!(matches!(unseal::<Plan>(&with_valid_checksum(bytes)), Err(Refusal::Damaged(_))));
}

#[test]
fn a_file_of_another_kind_is_not_taken_for_a_newer_one() {
    let refusal = unseal::<Plan>(&seal(&Traces::default()).unwrap()).unwrap_err();
    assert_eq!(refusal.to_string(), "damaged: it holds no plan");
}
