//! What `/etc/fstab` says will be mounted.

use crate::files::root::Root;
use model::plan::path::FilePath;
use model::units::Bytes;

/// A larger fstab is treated as empty.
const MAX_SIZE: Bytes = Bytes::mib(1);

pub struct Fstab(pub Vec<FstabEntry>);

pub struct FstabEntry {
    pub source: String,
    pub point: FilePath,
    pub kind: String,
    pub options: String,
}

impl FstabEntry {
    pub fn is_read_only(&self) -> bool {
        self.options.split(',').rfind(|option| matches!(*option, "ro" | "rw")) == Some("ro")
    }

    /// What follows `prefix` in the last option that begins with it.
    pub fn option(&self, prefix: &str) -> Option<&str> {
        self.options.rsplit(',').find_map(|option| option.strip_prefix(prefix))
    }
}

impl Fstab {
    pub fn of(root: &Root) -> Self {
        Self::parse(&root.read("/etc/fstab", MAX_SIZE).ok().flatten().unwrap_or_default())
    }

    pub fn parse(text: &[u8]) -> Self {
        let entries = text.split(|&byte| byte == b'\n').filter_map(|line| {
            let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
            let source = fields.next().filter(|source| !source.starts_with(b"#"))?;
            let point = fields.next()?;
            let point = point.strip_suffix(b"/").filter(|rest| !rest.is_empty()).unwrap_or(point);
            let [source, kind, options] = [Some(source), fields.next(), fields.next()]
                .map(|field| String::from_utf8_lossy(field.unwrap_or_default()).into_owned());
            Some(FstabEntry { source, point: FilePath::new(point)?, kind, options })
        });
        Self(entries.collect())
    }

    /// The entry that `path` lies on.
    pub fn holding(&self, path: &str) -> Option<&FstabEntry> {
        let path = FilePath::new(path.as_bytes())?;
        let above = self.0.iter().filter(|entry| path.starts_with(&entry.point));
        above.max_by_key(|entry| entry.point.as_bytes().len())
    }
}

#[cfg(test)]
mod tests {
    use super::Fstab;

    #[test]
    fn the_deepest_entry_and_its_last_option_decide() {
        let is_read_only = |text: &str| {
            Fstab::parse(text.as_bytes()).holding("/var/lib/x").map(|entry| entry.is_read_only())
        };
        assert_eq!(
            is_read_only("/dev/a / ext4 noatime,ro 0 1\r\n/dev/b /home ext4 rw"),
            Some(true)
        );
        assert_eq!(is_read_only("/dev/a / ext4 ro\n/dev/b\t/var/ ext4 ro,rw"), Some(false));
        assert_eq!(is_read_only("/dev/a / ext4 errors=remount-ro\n#b /var ext4 ro"), Some(false));
        assert_eq!(is_read_only("/dev/b /var/li ext4 ro\n/swap none swap ro"), None);
    }
}
