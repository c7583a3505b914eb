//! The CSV log as other programs hand it back.

use crate::generate::seeded;
use crate::simulating::{run, trial};
use bootprefetch::eventlog::format::cell;
use bootprefetch::simulate::guessing::score;
use bootprefetch::simulate::policy::Replacement;
use bootprefetch::simulate::readahead::Kind;
use bootprefetch::simulate::reader::Reader;
use proptest::prelude::*;

const LOG: &str =
    "seq,op,dev,ino,page,count,path\n1,read,8,5,0,3,/a\n2,fault,9,5,1,1,/b\n7,read,8,5,2,2,/a\n";

fn counts(log: &str) -> anyhow::Result<(u64, u64)> {
    run(log, trial(10, Replacement::Lru, Kind::None)).map(|counts| (counts.accesses, counts.misses))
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
fn a_fault_is_named_with_its_line() {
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
    let mut reader = Reader::new(LOG.as_bytes()).unwrap();
    while reader.next_row().unwrap().is_some() {}
    assert_eq!((reader.rows, reader.lost_events), (3, 4));
}

#[test]
fn each_event_is_guessed_before_it_is_learned() {
    let scored = score(&b"\xef\xbb\xbfa\r\nb\n\na\nb\na"[..], 1).unwrap();
    assert_eq!((scored.events, scored.correct), (5, 2));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_name_can_become_a_formula_or_a_second_cell(name in "[-=+@ \t\r\n,;\"a\\\\x]{0,8}") {
        let cell = cell(name.as_bytes());
        prop_assert!(!cell.starts_with(['=', '+', '-', '@', ' ']) && !cell.contains([',', ';', '"', '\t', '\r', '\n']));
    }

    #[test]
    fn any_text_is_read_or_refused(text in "[op,ino;age\"\n\r0-9 read]{0,80}") {
        let outcome = counts(&format!("op,ino,page\n{text}"));
        let message = outcome.err().map(|error| format!("{error:#}"));
        prop_assert!(message.is_none_or(|message| message.starts_with("line ")));
    }
}
