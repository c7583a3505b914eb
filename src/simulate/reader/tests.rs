//! The CSV log as spreadsheets and editors save it.

use crate::simulate::guessing::score;
use crate::simulate::policy::Replacement;
use crate::simulate::readahead::ReadaheadKind;
use crate::simulate::reader::LogReader;
use crate::simulate::tests::{config, run};
use engine::eventlog::format::{escape_cell, unescape_cell};
use model::testing::seeded;
use proptest::prelude::*;

const LOG: &str =
    "seq,op,dev,ino,page,count,path\n1,read,8,5,0,3,/a\n2,fault,9,5,1,1,/b\n7,read,8,5,2,2,/a\n";

fn counts(log: &(impl AsRef<[u8]> + ?Sized)) -> anyhow::Result<(u64, u64)> {
    run(log, config(10, Replacement::Lru, ReadaheadKind::None))
        .map(|counts| (counts.accesses, counts.misses))
}

#[test]
fn every_way_of_saving_it_gives_the_same_result() {
    let each_line = |change: fn(&str) -> String| {
        LOG.lines().map(|line| change(line) + "\n").collect::<String>()
    };
    for saved in [
        LOG.to_owned(),
        format!("\u{feff}{LOG}"),
        LOG.replace('\n', "\r\n"),
        LOG.replace('\n', "\r"),
        LOG.replace(',', ";"),
        LOG.replace(',', "\t"),
        LOG.replace(',', " , "),
        LOG.to_uppercase(),
        LOG.replace('\n', "\n\n,,,\n"),
        LOG.trim_end().to_owned(),
        LOG.replace(",5,", ",5.0,"),
        format!("Boot of Tuesday, page by page\nsep=,\n\n{LOG}"),
        each_line(|line| line.rsplit(',').collect::<Vec<_>>().join(",")),
        each_line(|line| format!("\"{}\",\"a, note\"", line.replace(',', "\",\""))),
    ] {
        assert_eq!(counts(&saved).unwrap(), (6, 5), "{saved:?}");
    }
}

#[test]
fn utf16_is_read_in_both_byte_orders() {
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let utf16 = |text: &str| -> Vec<u8> {
            format!("\u{feff}{text}").encode_utf16().flat_map(to_bytes).collect()
        };
        assert_eq!(counts(&utf16(LOG)).unwrap(), (6, 5));
        // The optimum reads the log twice.
        let optimum = config(10, Replacement::Opt, ReadaheadKind::None);
        assert_eq!(run(&utf16(LOG), optimum).unwrap().misses, 5);
        let scored = score(&utf16("a\r\nb\n\na\nb\na")[..], 1).unwrap();
        assert_eq!((scored.events, scored.correct), (5, 2));
    }
}

#[test]
fn bytes_that_are_not_utf8_are_kept() {
    for mark in ["", "\u{feff}"] {
        let log = [mark.as_bytes(), b"op,ino,page,path\nread,1,1,/caf\xe9\n"].concat();
        let mut reader = LogReader::new(&log[..]).unwrap();
        assert_eq!(reader.next_row().unwrap().unwrap().path, b"/caf\xe9");
    }
}

#[test]
fn an_error_is_named_with_its_line() {
    let long = format!("op,ino,page\nread,1,1\nread,1,1,{}\n", "x".repeat(70_000));
    for (log, expected) in [
        ("", "line 1: there is no header"),
        ("title\nop,inode,page\n", "line 2: the header has no column `ino`"),
        ("op,ino,page,Page\n", "line 1: two columns are called `page`"),
        ("op,ino,page\r\n\r\nread,1,1\r\nraed,1,2\r\n", "line 4: `op` is `raed`"),
        ("op,ino,page\nread,1\n", "line 2: `page` is missing"),
        ("op,ino,page\nread,1,-1\n", "line 2: `page` is `-1`"),
        (
            "op,ino,page\nread,1.2E+11,1\n",
            "line 2: `ino` is `1.2E+11`: a spreadsheet has rounded it",
        ),
        ("op,ino,page,count\nread,1,1,99999999999\n", "line 2: `count` is past the limit"),
        (
            "op,ino,page,path\nread,1,1,\"/a\nread,1,2,/b\nread,1,3,/c\n",
            "line 2: a quote is left open",
        ),
        (&long, "line 3: the row is past the limit"),
    ] {
        let message = format!("{:#}", counts(log).unwrap_err());
        assert!(message.starts_with(expected), "{message}");
    }
}

#[test]
fn gaps_in_the_sequence_are_counted() {
    for log in [LOG.to_owned(), LOG.replace("\n2,", "\n2E+00,")] {
        let mut reader = LogReader::new(log.as_bytes()).unwrap();
        while reader.next_row().unwrap().is_some() {}
        assert_eq!((reader.rows, reader.lost_events), (3, 4));
    }
}

#[test]
fn each_event_is_guessed_before_it_is_learned() {
    let scored = score(&b"\xef\xbb\xbfa\r\nb\n\na\nb\na"[..], 1).unwrap();
    assert_eq!((scored.events, scored.correct), (5, 2));
}

#[test]
fn lists_of_events_can_be_joined_with_their_byte_order_marks() {
    let scored = score("\u{feff}a\nb\n".repeat(3).as_bytes(), 1).unwrap();
    assert_eq!((scored.events, scored.correct), (6, 3));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_name_can_become_a_formula_or_a_second_cell(name in "[-=+@ \t\r\n,;\"a\\\\x]{0,8}") {
        let cell = escape_cell(name.as_bytes());
        prop_assert!(!cell.starts_with(['=', '+', '-', '@', ' ']));
        prop_assert!(!cell.contains([',', ';', '"', '\t', '\r', '\n']));
    }

    #[test]
    fn a_name_comes_back_from_its_cell_even_if_that_was_trimmed(
        text in "[-= \t\u{a0},\"a2\\\\x]{0,8}",
        bytes in proptest::collection::vec(any::<u8>(), 0..4),
    ) {
        for name in [text.as_bytes(), &[&bytes, text.as_bytes(), &bytes].concat()] {
            let cell = escape_cell(name);
            prop_assert_eq!(&*unescape_cell(cell.trim().as_bytes()), name);
        }
    }

    #[test]
    fn any_text_is_read_or_refused(text in "[op,ino;age\"\n\r0-9 read]{0,80}") {
        let result = counts(&format!("op,ino,page\n{text}"));
        let message = result.err().map(|error| format!("{error:#}"));
        prop_assert!(message.is_none_or(|message| message.starts_with("line ")));
    }
}
