//! `--help`: the commands in groups, each with an example. clap itself can print only a flat list.

use super::Cli;
use clap::{Command, CommandFactory};

struct HelpGroup {
    heading: &'static str,
    /// Each command's name, and the arguments of its example.
    commands: &'static [(&'static str, &'static str)],
}

const GROUPS: [HelpGroup; 4] = [
    HelpGroup {
        heading: "Everyday",
        commands: &[
            ("install", "--apps"),
            ("uninstall", "--dry-run"),
            ("doctor", ""),
            ("report", "--html boot.html"),
            ("compare", "--boots 2"),
            ("apps", "list"),
            ("reorder", "--dry-run"),
        ],
    },
    HelpGroup {
        heading: "Images and commands",
        commands: &[
            ("export", "kiosk.plan"),
            ("import", "--root /mnt/image kiosk.plan"),
            ("run", "--name build --user alice -- make"),
            ("replay", "--name build"),
            ("plans", "attach mariadb.service /var/lib/mysql"),
        ],
    },
    HelpGroup {
        heading: "Analysis",
        commands: &[
            ("show", "--path /usr/lib --sort size"),
            ("log", "--output build.csv -- make"),
            ("simulate", "build.csv --memory 256M,512M"),
        ],
    },
    HelpGroup {
        heading: "Called by the units and the initramfs",
        commands: &[
            ("start", "--root /sysroot --initramfs"),
            ("resume", ""),
            ("phase", "gui"),
            ("finish", "--when-settled"),
            ("later", ""),
            ("merge", ""),
        ],
    },
];

/// The command line parser, with the grouped list and each command's example in its help.
pub(crate) fn command() -> Command {
    let mut cli = Cli::command();
    let width = cli.get_subcommands().map(|command| command.get_name().len()).max().unwrap_or(0);
    let mut listing = String::new();
    for group in &GROUPS {
        listing += &format!("{}:\n", group.heading);
        for (name, arguments) in group.commands {
            let example = example(name, arguments);
            cli = cli.mut_subcommand(name, |command| {
                let about = command.get_about().cloned().unwrap_or_default();
                listing += &format!("  {name:width$}  {about}\n  {:width$}    $ {example}\n", "");
                command.after_help(format!("Example:\n  {example}"))
            });
        }
        listing.push('\n');
    }
    cli.help_template(format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\
         `bootprefetch help COMMAND` lists a command's own options.\n\n{listing}Options:\n{{options}}"
    ))
}

fn example(name: &str, arguments: &str) -> String {
    format!("bootprefetch {name} {arguments}").trim_end().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed() -> impl Iterator<Item = (&'static str, &'static str)> {
        GROUPS.iter().flat_map(|group| group.commands).copied()
    }

    #[test]
    fn every_command_is_in_exactly_one_group() {
        let cli = Cli::command();
        let mut defined: Vec<_> = cli.get_subcommands().map(Command::get_name).collect();
        let mut grouped: Vec<_> = listed().map(|(name, _)| name).collect();
        defined.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(grouped, defined);
    }

    #[test]
    fn every_example_parses_and_is_shown() {
        let overview = command().render_help().to_string();
        for (name, arguments) in listed() {
            let example = example(name, arguments);
            let matches = command().try_get_matches_from(example.split(' ')).unwrap();
            assert_eq!(matches.subcommand_name(), Some(name));
            assert!(overview.contains(&example), "{overview}");
            for request in [["bootprefetch", "help", name], ["bootprefetch", name, "--help"]] {
                let help = command().try_get_matches_from(request).unwrap_err().to_string();
                assert!(help.contains(&example), "{help}");
            }
        }
    }

    #[test]
    fn the_overview_fits_a_screen_and_a_half() {
        let overview = command().render_help().to_string();
        assert!(overview.lines().count() <= 60, "{overview}");
        assert!(overview.lines().all(|line| line.len() <= 100), "{overview}");
    }
}
