//! Which name is the next version of which.

use crate::plan::versions::Standing::{self, Gone, New, Old, Planned};
use crate::plan::versions::{stem, successors};

fn pairs(family: &[(&str, Standing)]) -> Vec<String> {
    let family: Vec<_> =
        family.iter().map(|(name, standing)| (name.as_bytes(), *standing)).collect();
    let text =
        |(old, new): (&[u8], &[u8])| format!("{} {}", old.escape_ascii(), new.escape_ascii());
    successors(&family).into_iter().map(text).collect()
}

#[test]
fn an_update_keeps_the_stem_and_another_program_has_another() {
    for (a, b, is_same) in [
        ("libx.so.2.6", "libx.so.2.7.1", true),
        ("libgfortran-040039e1.so.5", "libgfortran-daac5196.so.5", true),
        ("os.cpython-311.pyc", "os.cpython-312.pyc", true),
        ("libx.so.2", "liby.so.2", false),
        ("6.1.0-27-amd64", "6.1.0-27-cloud-amd64", false),
    ] {
        assert_eq!(stem(a.as_bytes()) == stem(b.as_bytes()), is_same, "{a} {b}");
    }
    assert_eq!(stem(b"defaced"), None);
}

#[test]
fn the_closest_version_wins_and_then_the_newest() {
    let two_series = [("2.6", Planned), ("2.7", New(1)), ("3.0", Old), ("3.1", New(2))];
    assert_eq!(pairs(&two_series), ["2.6 2.7"]);
    assert_eq!(pairs(&[two_series[0], two_series[2], two_series[3]]), [""; 0]);
    assert_eq!(pairs(&[("9", Planned), ("1", Old), ("10", New(1)), ("11", New(2))]), ["9 11"]);
}

#[test]
fn numbered_files_are_no_versions_of_each_other() {
    let names = ["1", "2", "3", "4", "5", "6"];
    let family: Vec<_> = names.into_iter().zip([Planned, New(1)].into_iter().cycle()).collect();
    assert_eq!(pairs(&family), [""; 0]);
}

#[test]
fn segments_that_roll_each_get_one_successor() {
    assert_eq!(
        pairs(&[("8", Gone), ("9", Gone), ("10", New(1)), ("11", New(2))]),
        ["8 10", "9 11"]
    );
    let kept = ["2", "3", "4", "5"].map(|name| (name, Planned));
    assert_eq!(pairs(&[&kept[..], &[("1", Gone), ("6", New(1))]].concat()), ["1 6"]);
}

#[test]
fn any_family_gives_each_planned_name_one_new_name_at_most() {
    let mut random = kit::random(16);
    let mut paired = 0;
    for _ in 0..2000 {
        let mut family = std::collections::BTreeMap::new();
        for _ in 0..random(10) {
            let numbers: Vec<_> = (0..=random(3)).map(|_| random(3).to_string()).collect();
            family.insert(
                numbers.join(".").into_bytes(),
                [Planned, Gone, Old, New(1), New(2)][random(5)],
            );
        }
        let listed: Vec<_> = family.iter().map(|(name, standing)| (&name[..], *standing)).collect();
        let mut seen = std::collections::BTreeSet::new();
        for (old, new) in successors(&listed) {
            assert!(matches!(family[new], New(_)), "{listed:?}");
            assert!(matches!(family[old], Planned | Gone) && seen.insert(old), "{listed:?}");
            paired += 1;
        }
    }
    assert!(paired > 500, "{paired}");
}
