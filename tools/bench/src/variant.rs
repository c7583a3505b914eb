//! One way to run bootprefetch: a binary, its settings and its environment.

use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::str::FromStr;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Variant {
    pub name: String,
    /// Empty until the run's own binary is filled in.
    pub binary: PathBuf,
    pub settings: String,
    pub environment: Vec<(String, String)>,
    /// A shell command to run on the mounted image after learning.
    pub then: Option<String>,
    /// It differs from the plain row only in `then`, and so shares that row's learning boots.
    pub learns_as_plain: bool,
}

impl Variant {
    /// Puts the binary and the settings into an image.
    pub fn install(&self, root: &Path) -> Result<()> {
        std::os::unix::fs::symlink(
            "/usr/bin/bootprefetch",
            root.join("usr/local/sbin/bootprefetch"),
        )?;
        fs::copy(&self.binary, root.join("usr/bin/bootprefetch"))
            .with_context(|| format!("cannot copy {}", self.binary.display()))?;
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
                ("then", command) => variant.then = Some(command.into()),
                (key, value) if key.starts_with(|c: char| c.is_ascii_uppercase()) => {
                    variant.environment.push((key.into(), value.into()));
                }
                _ => variant.settings += &format!("{item}\n"),
            }
        }
        variant.learns_as_plain = variant.binary == Path::new("")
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
