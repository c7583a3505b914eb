use crate::plan::pages::PageSet;
use crate::plan::path::{FilePath, printable};
use crate::testing::{each_page, page_set, path, ranges, seeded};
use crate::units::{PageRange, Pages};
use proptest::prelude::*;

/// The reversal that docs/dev/formats.md gives.
fn unescape(text: &str) -> Vec<u8> {
    let mut parts = text.split("\\x");
    let mut bytes = parts.next().unwrap().as_bytes().to_vec();
    for part in parts {
        bytes.push(u8::from_str_radix(&part[..2], 16).unwrap());
        bytes.extend(part[2..].bytes());
    }
    bytes
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn page_sets_behave_as_sets(a in page_set(), b in page_set()) {
        let (x, y) = (each_page(&a), each_page(&b));
        for (found, expected) in [(a.union(&b), &x | &y), (a.minus(&b), &x - &y), (a.intersection(&b), &x & &y)] {
            prop_assert_eq!(each_page(&found), expected);
            prop_assert!(PageSet::try_from(found.ranges().collect::<Vec<_>>()).is_ok());
        }
    }

    #[test]
    fn bridging_fills_exactly_the_short_gaps(set in page_set(), gap in 0..20u64) {
        let runs = ranges(&set);
        let short = runs.windows(2).map(|pair| pair[0].end..pair[1].start).filter(|g| g.end - g.start <= gap);
        prop_assert_eq!(set.bridged(Pages(gap)), set.union(&short.map(PageRange::from).collect()));
    }

    #[test]
    fn any_name_prints_as_harmless_text_that_can_be_reversed(
        name in prop::collection::vec(prop::sample::select(b"\\x5cf\n\x1b\xff\xc2\x9b\xc3\xa9\xe2\x80\xae".to_vec()), 1..12)
    ) {
        let bytes = [b"/", &name[..]].concat();
        let text = printable(&bytes);
        let harmful = |c: char| c.is_control() || c == '\u{202e}';
        prop_assert!(!text.chars().any(harmful));
        prop_assert_eq!(&unescape(&text), &bytes);
        prop_assert_eq!(&unescape(&FilePath::new(&bytes).unwrap().to_text()), &bytes);
    }
}

#[test]
fn a_path_cannot_lead_outside_its_root() {
    for bad in ["", "etc", "/..", "/a/../b", "/a/./b", "//a", "/a/", "/a\0b", &"/a".repeat(2048)] {
        assert_eq!(FilePath::new(bad.as_bytes()), None, "{bad}");
    }
    assert!(path("/home/a").is_under("/home") && !path("/homer").is_under("/home"));
    assert_eq!(path("/mnt/etc").rerooted(&path("/mnt")), Some(path("/etc")));
    assert_eq!(path("/mnt").rerooted(&path("/mnt")), Some(path("/")));
}
