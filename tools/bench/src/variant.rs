//! One way to run bootprefetch: a binary, its settings and its environment.

use anyhow::Result;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;

/// Without a prefetcher outside, the runtime directory is not there.
const DROP_IN: &str = "[Unit]\nConditionVirtualization=\nConditionPathIsDirectory=/run/bootprefetch\n\
    [Service]\nStandardError=append:/run/bench/units.log\n";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Variant {
    pub name: String,
    /// Empty until the run's own binary is filled in.
    pub binary: PathBuf,
    pub settings: String,
    pub environment: Vec<(String, String)>,
    /// A shell command to run on the mounted image after learning.
    pub then: Option<String>,
    /// Its first boot has readahead off, which gives the trace that an exact boot would.
    pub is_exact: bool,
    /// It differs from the variant before it only in `then`, and so shares its learning boots.
    pub shares_learning: bool,
}

impl Variant {
    /// Installs the binary, its own units and the settings into an image.
    pub fn install(&self, root: &Path) -> Result<()> {
        kit::run(Command::new(&self.binary).arg("--root").arg(root).arg("install"))?;
        // The units stay out of containers. This drop-in applies to all that begin with its name.
        for unit in ["bootprefetch.service", "bootprefetch-.service"] {
            let dir = root.join(format!("etc/systemd/system/{unit}.d"));
            fs::create_dir_all(&dir)?;
            fs::write(dir.join("bench.conf"), DROP_IN)?;
        }
        if !self.settings.is_empty() {
            fs::create_dir_all(root.join("etc/bootprefetch"))?;
            fs::write(root.join("etc/bootprefetch/config.toml"), &self.settings)?;
        }
        Ok(())
    }
}

impl FromStr for Variant {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, items) = text.split_once(':').ok_or("expected NAME:KEY=VALUE;KEY=VALUE")?;
        let mut variant = Self { name: name.into(), ..Self::default() };
        for item in items.split(';').map(str::trim).filter(|item| !item.is_empty()) {
            match item.split_once('=').ok_or_else(|| format!("{item:?} is not KEY=VALUE"))? {
                ("binary", path) => variant.binary = path.into(),
                ("exact", "true") => variant.is_exact = true,
                ("then", command) => variant.then = Some(command.into()),
                (key, value) if key.starts_with(|c: char| c.is_ascii_uppercase()) => {
                    variant.environment.push((key.into(), value.into()));
                }
                _ => variant.settings += &format!("{item}\n"),
            }
        }
        variant.shares_learning = variant.binary == Path::new("")
            && !variant.is_exact
            && variant.settings.is_empty()
            && variant.environment.is_empty();
        toml::from_str::<toml::Table>(&variant.settings)
            .map_err(|error| format!("the settings are not TOML: {error}"))?;
        Ok(variant)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_are_sorted_into_settings_environment_and_binary() {
        let expected = Variant {
            name: "old".into(),
            binary: "/b".into(),
            settings: "wait=\"never\"\n".into(),
            environment: vec![("A_B".into(), "x=y".into())],
            ..Variant::default()
        };
        assert_eq!("old:wait=\"never\"; A_B=x=y;binary=/b".parse(), Ok(expected));
        for bad in ["old", "old:wait", "old:wait=never"] {
            assert!(bad.parse::<Variant>().is_err(), "{bad}");
        }
    }
}
