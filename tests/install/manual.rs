//! The man pages and the example keep up with the commands and the settings.

use crate::system::System;
use bootprefetch::cli::Cli;
use clap::CommandFactory;
use engine::settings::{self, Settings};
use linux::files::root::Root;

const COMMANDS: &str = include_str!("../../packaging/man/bootprefetch.8");
const SETTINGS: &str = include_str!("../../packaging/man/bootprefetch-config.5");
const EXAMPLE: &str = include_str!("../../packaging/config.example.toml");

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && !"-_".contains(c)).filter(|word| !word.is_empty())
}

/// The text of each tagged paragraph, without the macro that opens its tag.
fn entries(page: &str) -> Vec<String> {
    let page = page.replace("\\-", "-").replace("\\fB", "").replace("\\fI", "").replace("\\fR", "");
    let entries = page.split("\n.TP\n").skip(1);
    entries.map(|entry| entry.split_once(' ').unwrap().1.to_owned()).collect()
}

fn flags(command: &clap::Command) -> Vec<String> {
    let shown = command.get_arguments().filter(|arg| !arg.is_hide_set());
    let own = shown.filter_map(|arg| Some(format!("--{}", arg.get_long()?)));
    own.chain(command.get_subcommands().flat_map(flags)).collect()
}

#[test]
fn the_man_page_has_every_command_with_its_flags() {
    let (cli, entries) = (Cli::command(), entries(COMMANDS));
    let entry = |name: &str| {
        let found = entries.iter().find(|entry| words(entry).next() == Some(name));
        found.unwrap_or_else(|| panic!("bootprefetch.8 has no entry for {name}"))
    };
    for global in cli.get_arguments().filter(|arg| !arg.is_hide_set()) {
        entry(&format!("--{}", global.get_long().unwrap()));
    }
    assert!(cli.has_subcommands());
    for command in cli.get_subcommands().filter(|command| !command.is_hide_set()) {
        let text = entry(command.get_name());
        let inner = command.get_subcommands().map(|inner| inner.get_name().to_owned());
        for word in flags(command).into_iter().chain(inner) {
            assert!(words(text).any(|found| found == word), "{} lacks {word}", command.get_name());
        }
    }
}

#[test]
fn the_man_page_and_the_example_have_every_setting() {
    let entries = entries(SETTINGS);
    for key in settings::keys() {
        assert!(entries.iter().any(|entry| words(entry).next() == Some(key)), "no entry for {key}");
        assert!(EXAMPLE.lines().any(|line| words(line).next() == Some(key)), "no example of {key}");
    }
}

#[test]
fn the_example_is_valid_and_shows_the_defaults() {
    let load = |text: &str| {
        let system = System::empty();
        let lines = text.lines().filter(|line| !line.starts_with("# "));
        let lines: Vec<_> = lines.map(|line| line.trim_start_matches('#')).collect();
        system.write(settings::PATH, lines.join("\n"));
        Settings::load(&Root::open(system.root()).unwrap()).unwrap()
    };
    assert_eq!(load(EXAMPLE).mounts.len(), 1);
    let defaults = load(EXAMPLE.split_once("#end_unit").unwrap().0);
    assert_eq!(Settings { everywhere: Default::default(), ..defaults }, Settings::default());
}
