//! Takes the names of users' files out of a plan that is to leave this machine.
//!
//! A name is private if any of these holds:
//!
//! - It is in a home directory, under whichever link or bind mount.
//! - A user owns the file, or a directory on the way to it.
//! - The system is not known to have opened it, and it is not part of the installed software.

use crate::workload::Workload;
use anyhow::{Context, Result};
use linux::Host;
use linux::files::status::{FileKey, Status};
use linux::files::walk::Walker;
use model::plan::opener::Opener;
use model::plan::path::FilePath;
use model::plan::{Plan, PlannedFile};
use model::units::Bytes;
use std::collections::{HashMap, HashSet};

const USUAL_HOMES: [&str; 4] = ["/home", "/root", "/var/home", "/var/roothome"];
/// Where package managers put programs and their data. A desktop opens most of these as its user.
const SOFTWARE: [&str; 16] = [
    "/bin",
    "/boot",
    "/etc",
    "/gnu",
    "/lib",
    "/lib32",
    "/lib64",
    "/nix",
    "/opt",
    "/sbin",
    "/snap",
    "/usr",
    "/var/cache",
    "/var/lib",
    "/var/opt",
    "/var/usrlocal",
];

/// Removes the files with private names from `plan`, and returns those names.
pub fn remove_private_names(
    plan: &mut Plan,
    host: &Host,
    workload: &Workload,
) -> Result<Vec<FilePath>> {
    let mut judge = PrivacyJudge::new(host)?;
    let private = plan.files.extract_if(.., |file| judge.is_private(file, workload));
    Ok(private.map(|file| file.path).collect())
}

struct PrivacyJudge<'a> {
    walker: Walker<'a>,
    homes: HashSet<FilePath>,
    home_keys: HashSet<FileKey>,
    /// The owner of the root directory. In a tree that was unpacked without privileges, this user
    /// stands for root.
    owner_of_root: u32,
    is_users_dir: HashMap<FilePath, bool>,
}

impl<'a> PrivacyJudge<'a> {
    fn new(host: &'a Host) -> Result<Self> {
        let walker = Walker::new(host);
        let usual = USUAL_HOMES.iter().filter_map(|home| FilePath::new(home.as_bytes()));
        // A link directly in /home leads to a home directory. A link inside a home directory may
        // lead anywhere, and is not followed.
        let in_home = FilePath::new(b"/home").map(|dir| walker.follow_with_links_inside(&dir));
        let mut found: Vec<_> = in_home.into_iter().flatten().map(|(_, end)| end).collect();
        let mut homes: HashSet<_> = usual.chain(homes_in_passwd(host)?).collect();
        found.extend(homes.iter().filter_map(|home| walker.follow(home)));
        found.retain(|home| !home.path.is_root());
        homes.extend(found.iter().map(|home| home.path.clone()));
        Ok(Self {
            home_keys: found.iter().filter_map(|home| Some(home.status?.key())).collect(),
            owner_of_root: Status::of(&host.root)?.owner,
            is_users_dir: HashMap::new(),
            walker,
            homes,
        })
    }

    fn is_private(&mut self, file: &PlannedFile, workload: &Workload) -> bool {
        let is_opened_by_system = workload.policy().opener.unwrap_or(file.opener) == Opener::System;
        let status = self.status(&file.path);
        // A file that has gone does not count as software, because we cannot check who owned it.
        let is_software = status.is_some()
            && (file.path.is_root() || SOFTWARE.iter().any(|dir| file.path.is_under(dir)));
        !(is_opened_by_system || is_software)
            || self.is_users(&file.path, status)
            || std::iter::successors(file.path.parent(), FilePath::parent).any(|dir| {
                let known = self.is_users_dir.get(&dir).copied();
                let is_users = known.unwrap_or_else(|| self.is_users(&dir, self.status(&dir)));
                self.is_users_dir.insert(dir, is_users);
                is_users
            })
    }

    fn is_users(&self, path: &FilePath, status: Option<Status>) -> bool {
        let is_owned = |owner| owner != self.owner_of_root && Opener::of_id(owner) == Opener::User;
        !path.is_root()
            && (self.homes.contains(path)
                || status
                    .is_some_and(|at| is_owned(at.owner) || self.home_keys.contains(&at.key())))
    }

    fn status(&self, path: &FilePath) -> Option<Status> {
        self.walker.follow(path)?.status
    }
}

/// The home directories of root and of the users. Services' homes are not private: they hold the
/// data that a plan is meant to load.
fn homes_in_passwd(host: &Host) -> Result<Vec<FilePath>> {
    const PASSWD: &str = "/etc/passwd";
    let accounts = host.root.read(PASSWD, Bytes::mib(16));
    let accounts = accounts.with_context(|| host.root.outside(PASSWD).display().to_string())?;
    let home = |line: &[u8]| {
        let fields: Vec<_> = line.split(|&byte| byte == b':').collect();
        let id = str::from_utf8(fields.get(2)?).ok()?.parse().ok()?;
        let is_person = id == 0 || Opener::of_id(id) == Opener::User;
        FilePath::root().join(fields.get(5)?).filter(|_| is_person)
    };
    Ok(accounts.unwrap_or_default().split(|&byte| byte == b'\n').filter_map(home).collect())
}
