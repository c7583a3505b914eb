//! Looks a user up through the system's own tools, since a static binary cannot load NSS modules.

use anyhow::{Context, Result, bail};
use linux::sys::process::Credentials;
use rustix::process::{Gid, Uid};
use std::process::{Command, Stdio};

/// Gives `command` the user's environment, and returns the identity that it should take on.
pub(crate) fn log_in(user: &str, command: &mut Command) -> Result<Credentials> {
    let entry = output("getent", &["passwd", "--", user]).unwrap_or_default();
    let fields: Vec<_> = entry.trim_end().split(':').collect();
    let [name, _, user_id, group_id, _, home, _] = fields[..] else {
        // A numeric id is accepted even if it has no account, as other tools do.
        let id = parse_id(user).with_context(|| format!("there is no user `{user}`"))?;
        return Ok(Credentials {
            user: Uid::from_raw(id),
            group: Gid::from_raw(id),
            groups: vec![],
        });
    };
    command.envs([("HOME", home), ("USER", name), ("LOGNAME", name)]);
    let (Some(user_id), Some(group_id)) = (parse_id(user_id), parse_id(group_id)) else {
        bail!("the account `{user}` has no valid ids");
    };
    let groups = output("id", &["-G", "--", name]).unwrap_or_default();
    let groups = groups.split_whitespace().filter_map(parse_id).map(Gid::from_raw).collect();
    Ok(Credentials { user: Uid::from_raw(user_id), group: Gid::from_raw(group_id), groups })
}

/// Refuses -1, which `setresuid` and `setresgid` take to mean "leave it as it is".
fn parse_id(text: &str) -> Option<u32> {
    text.parse().ok().filter(|&id| id != u32::MAX)
}

/// Returns None if the program is missing or fails.
fn output(program: &str, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).output().ok()?;
    if !output.status.success() {
        return None;
    }
    Some(String::from_utf8_lossy(&output.stdout).into_owned())
}
