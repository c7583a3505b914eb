//! Checks of the parsers of text that people and other programs write.
//!
//! Each returns whether its input was accepted, and panics if a parser breaks its promises.

use bootprefetch::apps::identity::{self, InterpreterTarget};
use bootprefetch::simulate::policy::Replacement;
use bootprefetch::simulate::readahead::{ReadaheadKind, ReadaheadTuning};
use bootprefetch::simulate::reader::LogReader;
use bootprefetch::simulate::{CacheConfig, guessing, simulate};
use engine::boot::protocol::{ControlReply, ControlRequest, read_message};
use engine::settings::cmdline::Cmdline;
use engine::settings::{self, Settings};
use linux::mounts::fstab::Fstab;
use linux::mounts::mountinfo;
use linux::process::systemd::Properties;
use model::plan::cost::Model;
use model::plan::path::FilePath;
use model::plan::versions::{Standing, stem, successors};
use model::units::{Bytes, MAX_PAGES, Pages};
use std::io::Cursor;

/// A longer log is read but not simulated, to keep each input quick.
const MAX_SIMULATED: Pages = Pages(2000);

fn seeds(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().into()).collect()
}

fn path(text: &str) -> FilePath {
    FilePath::new(text.as_bytes()).unwrap()
}

pub fn socket(input: &[u8]) -> bool {
    let mut rest = input;
    let request = read_message::<ControlRequest>(&mut rest);
    let line_end = input.iter().position(|&byte| byte == b'\n').map_or(input.len(), |end| end + 1);
    assert!(rest.len() >= input.len() - line_end, "it read past its line");
    let reply = read_message::<ControlReply>(input);
    request.is_ok() || reply.is_ok()
}

pub fn socket_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "{\"protocol\":1,\"command\":\"phase\",\"name\":\"gui\\u00e9\"}\nmore",
        "{\"protocol\":1,\"command\":\"take_over\",\"snapshot\":1,\"new\":[{},-1.5e3]}\n",
        "{\"protocol\":1,\"command\":\"settling\",\"has_desktop\":true,\"ends_in_ms\":5}\n",
        "{\"protocol\":1,\"command\":\"finish\",\"startup\":{\"finished_us\":9,\"firmware_us\":0}}\n",
        "{\"protocol\":1,\"progress\":[[[8,1],2],{\"loaded_bytes\":1,\"limit_in_ms\":2}]}\n",
        "{\"protocol\":1,\"log\":[\"a\"],\"more_within_ms\":7,\"error\":null,\"snapshot_bytes\":9}\n",
    ])
}

pub fn settings(input: &[u8]) -> bool {
    let (settings, faults) = settings::parse(input);
    for fault in &faults {
        assert!(fault.starts_with("line ") && !fault.contains(char::is_control), "{fault:?}");
    }
    assert!(settings.excludes(&path("/var/lib/bootprefetch/boot.plan")));
    settings.excludes(&path("/home/user/a file.iso"));
    assert!(settings.memory.bytes(Bytes(1 << 30)) <= Bytes(1 << 30));
    assert!(settings.wait_limit.max(settings.limit).as_secs() <= 86_400);
    faults.is_empty() && settings != Settings::default()
}

pub fn settings_seeds() -> Vec<Vec<u8>> {
    let example = include_str!("../../../packaging/config.example.toml");
    let uncommented = example.lines().filter_map(|line| line.strip_prefix('#'));
    let assignments: Vec<_> = uncommented.filter(|line| !line.starts_with(' ')).collect();
    seeds(&[
        &assignments.join("\n"),
        "\u{feff}Memory: 512 MiB\r\n; note\r\nexclude = [\n'*.iso',\n\"/a/[b-c]?\"]\n[/home]\nwait = “never”\n",
    ])
}

/// The kernel's command line, and the same bytes as an interpreter's arguments.
pub fn cmdline(input: &[u8]) -> bool {
    let arguments: Vec<_> = input.split(|&byte| byte == b' ').collect();
    for program in ["/bin/sh", "/bin/python3", "/bin/java", "/bin/flatpak", "/lib/ld-linux.so"] {
        if let InterpreterTarget::File(file) = identity::target(&path(program), &arguments)
            && let Some(script) = path("/home/user").join(file)
        {
            identity::AppId::of(script);
        }
    }
    let line = String::from_utf8_lossy(input);
    if line.matches('"').count().is_multiple_of(2) {
        assert!(Cmdline::parse(&format!("{line} bootprefetch.enable=0"), false).disabled);
    }
    let parsed = Cmdline::parse(&line, true);
    assert!(line.replace('"', "").contains("bootprefetch.") || !parsed.disabled);
    parsed.faults.is_empty()
}

pub fn cmdline_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "ro quiet rd.bootprefetch.enable=off bootprefetch.mode=\"log\" title=\"a b\" init=/bin/sh\n",
        "-cp lib -m -o run ../app.py systemd.unit=rescue.target",
    ])
}

pub fn mountinfo(input: &[u8]) -> bool {
    let mounts = mountinfo::parse(input);
    assert!(mounts.len() <= input.split(|&byte| byte == b'\n').count());
    for point in mounts.iter().map(|mount| &mount.point) {
        assert_eq!(point.rerooted(&FilePath::root()).as_ref(), Some(point));
        assert!(!point.to_string().contains(char::is_control));
    }
    !mounts.is_empty()
}

pub fn mountinfo_seeds() -> Vec<Vec<u8>> {
    seeds(&["25 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
        36 25 0:33 /@home /a\\040b rw shared:2 master:3 - btrfs /dev/x\\134y rw\n"])
}

pub fn log(input: &[u8]) -> bool {
    if let Ok(score) = guessing::score(input, 3) {
        assert!(score.correct <= score.guesses && score.guesses <= score.events);
    }
    let Ok(mut reader) = LogReader::new(input) else { return false };
    let mut accessed = Pages::ZERO;
    loop {
        let row = match reader.next_row() {
            Ok(Some(row)) => row,
            Ok(None) => break,
            Err(_) => return false,
        };
        assert!(row.pages.end <= MAX_PAGES);
        if row.op.is_access() {
            accessed += row.pages.len();
        }
    }
    if (Pages::ONE..MAX_SIMULATED).contains(&accessed) {
        check_simulation(input, accessed.0);
    }
    true
}

fn check_simulation(log: &[u8], accesses: u64) {
    let tuning = ReadaheadTuning {
        min_pages: Pages(2),
        max_pages: Pages(8),
        ratio: 50,
        hit_rate: 2,
        depth: 2,
    };
    let config =
        |replacement, readahead| CacheConfig { capacity: Pages(5), replacement, readahead, tuning };
    let configs = [
        config(Replacement::Arc, ReadaheadKind::Context),
        config(Replacement::TwoQueues, ReadaheadKind::Classic),
        config(Replacement::Clock, ReadaheadKind::Predictor),
        config(Replacement::Opt, ReadaheadKind::None),
    ];
    for counts in simulate(Cursor::new(log), &configs, &Model::CARD, None).unwrap().counts {
        assert!(counts.accesses == accesses && counts.misses <= accesses);
    }
}

pub fn log_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "seq,time_ns,op,dev,ino,page,count,pid,comm,path\n1,5,read,8,5,0,30,7,cat,/a\n\
         2,6,fault,8,6,9,1,7,cat,/b\n4,7,punch,8,5,2,99,7,rm,/a\n5,8,write,8,5,2,2,7,dd,/a\n",
        "A title\r\nOP;Ino;page\r\n\"read\";5.0;1\r\nevict;5;1\r\nreadahead;5;2\r\n",
    ])
}

pub fn fstab(input: &[u8]) -> bool {
    let fstab = Fstab::parse(input);
    assert!(fstab.0.len() <= input.split(|&byte| byte == b'\n').count());
    fstab.holding("/var/lib/bootprefetch").is_some()
}

pub fn fstab_seeds() -> Vec<Vec<u8>> {
    seeds(&["# root\r\nUUID=1 / ext4 noatime,ro 0 1\r\n/dev/b\t/var/ xfs\n/swap none swap sw\n"])
}

pub fn properties(input: &[u8]) -> bool {
    let properties = Properties(String::from_utf8_lossy(input).into_owned());
    assert!(properties.text("ActiveState").is_none_or(|state| !state.contains('\n')));
    properties.number::<u64>("Finish") > 0
}

pub fn properties_seeds() -> Vec<Vec<u8>> {
    seeds(&["ActiveState=active\nFinishing=\nFinish=12345\n"])
}

/// The names in a directory, with slashes between them.
pub fn versions(input: &[u8]) -> bool {
    let mut names: Vec<_> = input.split(|&byte| byte == b'/').collect();
    let Some(first) = stem(names[0]) else { return false };
    names.retain(|name| name.len() <= 255 && stem(name).as_ref() == Some(&first));
    let standings = [Standing::Planned, Standing::New(1), Standing::Old, Standing::New(2)];
    let family: Vec<_> = names.into_iter().zip(standings.into_iter().cycle()).collect();
    let pairs = successors(&family);
    assert!(pairs.iter().all(|&(old, _)| family.contains(&(old, Standing::Planned))));
    !pairs.is_empty()
}

pub fn versions_seeds() -> Vec<Vec<u8>> {
    seeds(&["6.1.0-27-amd64/6.1.0-28-amd64/6.1.0-9-amd64", "app-1a2b3c4d.so.1/app-9f8e7d6c.so.1.2"])
}
