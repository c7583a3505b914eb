//! Parses `/proc/self/mountinfo`.

use crate::files::status::DeviceNumber;
use model::plan::path::FilePath;

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    pub id: u64,
    pub parent: u64,
    pub device: DeviceNumber,
    /// The directory of its file system that it shows. None if that has no plain path.
    pub top: Option<FilePath>,
    pub point: FilePath,
    pub kind: String,
    pub source: String,
    /// False if the file system has been told never to flush the disk's cache.
    pub has_barriers: bool,
    /// True for a FUSE mount that a user other than root has made.
    pub is_users: bool,
    /// An overlay's directories, top first, as they were given.
    pub layers: Vec<Vec<u8>>,
}

/// Lines that cannot be understood are left out.
pub fn parse(table: &[u8]) -> Vec<Mount> {
    table.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let text = |at: usize| str::from_utf8(fields.get(at)?).ok();
    let dash = 6 + fields.get(6..)?.iter().position(|&field| field == b"-")?;
    let (major, minor) = text(2)?.split_once(':')?;
    let options = fields.get(dash + 3).copied().unwrap_or_default();
    Some(Mount {
        id: text(0)?.parse().ok()?,
        parent: text(1)?.parse().ok()?,
        device: (major.parse().ok()?, minor.parse().ok()?),
        top: FilePath::new(&unescape(fields[3])),
        point: FilePath::new(&unescape(fields[4]))?,
        kind: text(dash + 1)?.to_owned(),
        source: String::from_utf8_lossy(&unescape(fields.get(dash + 2)?)).into_owned(),
        has_barriers: !options.split(|&byte| byte == b',').any(|option| option == b"nobarrier"),
        is_users: options
            .split(|&byte| byte == b',')
            .any(|option| option.starts_with(b"user_id=") && option != b"user_id=0"),
        layers: layers(options),
    })
}

fn layers(options: &[u8]) -> Vec<Vec<u8>> {
    let mut layers = Vec::new();
    for option in options.split(|&byte| byte == b',').map(unescape) {
        let value = |key: &str| option.strip_prefix(key.as_bytes());
        if let Some(list) = value("lowerdir=") {
            layers.extend(split_list(list));
        } else if let Some(dir) = value("lowerdir+=").or_else(|| value("datadir+=")) {
            layers.push(dir.to_vec());
        } else if let Some(dir) = value("upperdir=") {
            layers.insert(0, dir.to_vec());
        }
    }
    layers
}

/// Splits a list of directories at its colons. A backslash escapes the byte that follows it.
fn split_list(list: &[u8]) -> Vec<Vec<u8>> {
    let (mut dirs, mut dir, mut bytes) = (Vec::new(), Vec::new(), list.iter().chain(b":"));
    while let Some(&byte) = bytes.next() {
        match byte {
            b'\\' => dir.extend(bytes.next()),
            b':' if dir.is_empty() => {}
            b':' => dirs.push(std::mem::take(&mut dir)),
            _ => dir.push(byte),
        }
    }
    dirs
}

/// The kernel writes a space, a tab, a newline and a backslash as `\` and three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let octal = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits.get(..3)?).ok()?, 8).ok();
    let mut bytes = Vec::with_capacity(field.len());
    while let Some((&first, rest)) = field.split_first() {
        let (byte, rest) = match (first, octal(rest)) {
            (b'\\', Some(byte)) => (byte, &rest[3..]),
            _ => (first, rest),
        };
        bytes.push(byte);
        field = rest;
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mount_points_are_bytes_and_optional_fields_are_skipped() {
        let table =
            b"36 35 8:1 /@home /a\\040b\\134\xff rw shared:1 master:2 - btrfs /dev/sda1 rw\n\
                      broken line\n";
        let point = FilePath::new(b"/a b\\\xff").unwrap();
        let top = FilePath::new(b"/@home");
        let (kind, source) = ("btrfs".into(), "/dev/sda1".into());
        assert_eq!(
            parse(table),
            [Mount {
                has_barriers: true,
                is_users: false,
                id: 36,
                parent: 35,
                device: (8, 1),
                top,
                point,
                kind,
                source,
                layers: vec![]
            }]
        );
    }

    #[test]
    fn an_overlays_layers_are_listed_top_first_in_both_notations() {
        let expected = [&b"/up,per"[..], b"/a:b", b"/c d", b"/objects"];
        let old = br"rw,lowerdir=/a\134:b:/c\040d::/objects,upperdir=/up\054per,workdir=/w";
        let new = br"lowerdir+=/a:b,lowerdir+=/c\040d,datadir+=/objects,upperdir=/up\054per";
        assert_eq!(layers(old), expected);
        assert_eq!(layers(new), expected);
    }
}
