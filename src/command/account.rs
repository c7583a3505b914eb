//! Looks a user up through the system's own tools, since a static binary cannot load NSS modules.

use crate::sys::process::Identity;
use anyhow::{Context, Result};
use rustix::process::{Gid, Uid};
use std::process::{Command, Stdio};

/// Gives `command` the user's environment, and returns the identity that it should take on.
pub fn log_in(user: &str, command: &mut Command) -> Result<Identity> {
    let id = |text: &str| text.parse().ok().filter(|&id| id != u32::MAX);
    let entry = output("getent", &["passwd", "--", user]).unwrap_or_default();
    let [name, _, user_id, group_id, _, home, _] =
        entry.trim_end().split(':').collect::<Vec<_>>()[..]
    else {
        // A number needs no account, as with other tools.
        let id = id(user).with_context(|| format!("there is no user `{user}`"))?;
        return Ok(Identity { user: Uid::from_raw(id), group: Gid::from_raw(id), groups: vec![] });
    };
    command.envs([("HOME", home), ("USER", name), ("LOGNAME", name)]);
    let (user_id, group_id) = id(user_id)
        .zip(id(group_id))
        .with_context(|| format!("the account `{user}` has no valid ids"))?;
    let groups = output("id", &["-G", "--", name]).unwrap_or_default();
    let groups = groups.split_whitespace().filter_map(id).map(Gid::from_raw).collect();
    Ok(Identity { user: Uid::from_raw(user_id), group: Gid::from_raw(group_id), groups })
}

fn output(program: &str, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}
