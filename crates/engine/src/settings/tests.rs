use crate::settings::cmdline::{Cmdline, Mode};
use crate::settings::{Budget, Settings, parse, parse_size};
use model::plan::cost::{Class, Wait};
use model::testing::{path, seeded};
use model::units::Bytes;
use proptest::prelude::*;
use std::time::Duration;

const PLAIN: &str = "wait = \"never\"\nmemory = \"512M\"\nsettle_seconds = 5\n[mount.\"/home\"]\ndevice = \"hdd\"\n";

#[test]
fn settings_mean_the_same_however_they_are_typed() {
    let (plain, faults) = parse(PLAIN.as_bytes());
    assert_eq!(
        (plain.memory, plain.settle, faults),
        (Budget::Bytes(Bytes::mib(512)), Duration::from_secs(5), vec![])
    );
    assert_eq!(
        [plain.device(&path("/home/a")), plain.device(&path("/homer"))],
        [Some(Class::Hdd), None]
    );
    assert_eq!(plain.wait(&path("/home")), Wait::Never);
    let utf16 = format!("\u{feff}{PLAIN}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let variants = [
        format!("\u{feff}{}", PLAIN.replace('\n', "\r\n")),
        PLAIN.replace("wait = \"never", "Wait = \"Never").replace("hdd", "HDD"),
        PLAIN.replace("512M", "512 MiB").replace("settle_seconds = 5", "settle-seconds = '5 s'"),
        PLAIN.replace("512M", "0.5gb").replace("mount.\"/home\"", "\"/home/\""),
        PLAIN.replace('"', "").replace('\n', "\r"),
        PLAIN.replace("\"512M\"", "512 MiB # half").replace("\"never\"", "“never”;"),
        format!("; a note\n{}", PLAIN.replace(" = ", ":\u{a0}").replace('_', " ")),
    ];
    for variant in variants.map(String::into_bytes).into_iter().chain([utf16]) {
        assert_eq!(
            parse(&variant),
            (plain.clone(), vec![]),
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
}

#[test]
fn utf16_is_read_in_both_byte_orders_and_with_a_newline_that_echo_added() {
    let text = format!("\u{feff}{}", PLAIN.trim_end());
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let mut bytes: Vec<u8> = text.encode_utf16().flat_map(to_bytes).collect();
        assert_eq!(parse(&bytes), parse(PLAIN.as_bytes()));
        bytes.push(b'\n');
        assert_eq!(parse(&bytes), parse(PLAIN.as_bytes()));
    }
}

#[test]
fn sizes_are_binary_however_the_unit_is_spelt() {
    for (prefix, shift) in [("k", 10), ("m", 20), ("g", 30), ("t", 40)] {
        for suffix in ["", "b", "B", "i", "ib", "iB"] {
            for text in
                [format!("3{prefix}{suffix}"), format!("3 {}{suffix}", prefix.to_uppercase())]
            {
                assert_eq!(parse_size(&text), Ok(Bytes(3 << shift)), "{text}");
            }
        }
    }
    for (text, bytes) in [
        ("1.5 GiB", 3 << 29),
        (".5G", 1 << 29),
        ("2.M", 2 << 20),
        ("0.7k", 716),
        ("512\u{a0}M ", 512 << 20),
        ("512\tM", 512 << 20),
        ("99999999999T", u64::MAX),
        ("0M", 0),
        ("0", 0),
        ("0.0", 0),
        ("1048576", 1 << 20),
        ("1048576.5", 1 << 20),
    ] {
        assert_eq!(parse_size(text), Ok(Bytes(bytes)), "{text}");
    }
}

#[test]
fn a_small_bare_number_or_a_doubtful_size_is_refused() {
    for text in ["512", "1048575", "0.5", "512B", "", "M", "-1M", "1,5G", "1 2M", "1e9", "5 mega"] {
        assert_eq!(parse_size(text), Err("a size needs a unit, as in 512M"), "{text}");
    }
}

#[test]
fn a_fault_names_its_line_and_the_likely_intent() {
    let cases = [
        ("\ndevise = 'hdd'", "line 2: `devise` is not a setting; did you mean `device`?"),
        ("wait = 'allways'", "did you mean `always`?"),
        ("memory = 512", "must be a size such as \"512M\""),
        ("memory = '150%'", "line 1: `memory` is `150%`"),
        ("limit_seconds = -1", "must be a number of seconds"),
        ("exclude = ['[']", "bad pattern"),
        ("end_unit = '--all'", "must name a unit"),
        ("[mount.'/a']\nfrozen = true", "line 2: `frozen` holds for the whole machine"),
        ("[mount.home]\nwait = 'never'", "line 1: a mount's table is named by its absolute path"),
        ("\n\nwait = ", "line 3: "),
        ("exclude = /a /b", "line 1: "),
        ("wait = 'never'\nWait = 'always'", "is set twice"),
    ];
    for (text, expected) in cases {
        let (_, faults) = parse(text.as_bytes());
        assert!(faults.len() == 1 && faults[0].contains(expected), "{text}: {faults:?}");
    }
}

#[test]
fn a_pattern_works_however_its_spaces_and_slashes_are_typed() {
    for pattern in
        [" /a/b", "/a/b ", "//a//b//", "/a/./b", "./b", "a//b", " *.iso", "/", "b/x, y.iso", "/a/*"]
    {
        let (settings, faults) = parse(format!("exclude = ['{pattern}']").as_bytes());
        assert!(faults.is_empty() && settings.excludes(&path("/a/b/x, y.iso")), "{pattern}");
        assert_eq!(settings.excludes(&path("/usr/c")), pattern == "/", "{pattern}");
    }
    for point in [" /a/b", "//a//b/", "/a/./b "] {
        let (settings, faults) = parse(format!("[mount.'{point}']\nwait = 'never'").as_bytes());
        assert_eq!((settings.wait(&path("/a/b")), faults), (Wait::Never, vec![]), "{point}");
    }
}

#[test]
fn a_pattern_that_cannot_mean_what_it_says_is_named_and_the_others_still_hold() {
    for (pattern, why) in [
        ("~/x", "not expanded"),
        ("~ann", "not expanded"),
        ("$HOME/x", "not expanded"),
        ("${HOME}/x", "not expanded"),
        ("%h/x", "not expanded"),
        ("*.{a,b}", "braces"),
        ("/a, /b", "several"),
        ("/a:/b", "several"),
        ("*.a *.b", "several"),
        ("!/a", "no meaning"),
        ("/a/../b", "`..`"),
        (" ", "empty"),
    ] {
        let (settings, faults) = parse(format!("exclude = ['/p', '{pattern}', '/q']").as_bytes());
        assert!(matches!(&faults[..], [fault] if fault.contains(why)), "{pattern}: {faults:?}");
        let excluded = ["/p/x", "/q/x", "/r/x"].map(|name| settings.excludes(&path(name)));
        assert_eq!(excluded, [true, true, false], "{pattern}");
    }
    for point in ["~/x", "/a, /b", "/mnt/*", "/{a,b}"] {
        assert_eq!(parse(format!("[mount.'{point}']\nwait = 'never'").as_bytes()).1.len(), 1);
    }
}

#[test]
fn a_line_that_is_not_toml_is_skipped_and_a_bad_header_takes_its_table_along() {
    let text = "frozen = true\nwait = 'nev\nexclude = ['/private']\n[mount.'/a\ndevice = 'hdd'\n";
    let (settings, faults) = parse(text.as_bytes());
    assert!(settings.frozen && settings.excludes(&path("/private/file")), "{faults:?}");
    assert_eq!(settings.device(&path("/")), None);
    assert_eq!(faults.iter().map(|fault| &fault[..7]).collect::<Vec<_>>(), ["line 2:", "line 4:"]);
}

#[test]
fn a_fault_over_several_lines_either_keeps_the_other_settings_or_says_that_it_does_not() {
    for tail in ["exclude = [\n'/b',\n]", "wait = '''\nnever", "memory = [\n{\nwait = 'never'"] {
        let (settings, faults) = parse(format!("frozen = true\nexclude = []\n{tail}").as_bytes());
        assert_ne!(settings.frozen, faults[0].contains("no setting at all"), "{faults:?}");
    }
}

#[test]
fn the_last_kernel_argument_wins_and_rd_holds_in_the_initramfs_only() {
    let disabled = |line, in_initramfs| Cmdline::parse(line, in_initramfs).disabled;
    assert!(disabled("ro bootprefetch.enable=off\n", false));
    assert!(!disabled("bootprefetch.enable=0 bootprefetch.enable", false));
    assert!(
        disabled("rd.bootprefetch.enable=0", true) && !disabled("rd.bootprefetch.enable=0", false)
    );
    assert_eq!(
        Cmdline::parse("title=\"a single bootprefetch.enable=0\"", true),
        Cmdline::default()
    );
    let parsed = Cmdline::parse("bootprefetch.mode=\"record\" bootprefetch.mode=fast", false);
    assert_eq!(
        (parsed.mode, parsed.faults),
        (Mode::Record, vec!["bootprefetch.mode=fast".to_owned()])
    );
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_file_cut_anywhere_gives_a_fault_or_a_part_of_its_settings(cut in 0..PLAIN.len()) {
        let (settings, faults) = parse(&PLAIN.as_bytes()[..cut]);
        prop_assert!(faults.iter().all(|fault| fault.starts_with("line ")));
        prop_assert!([Settings::default().memory, Budget::Bytes(Bytes::mib(512))].contains(&settings.memory));
    }
}
