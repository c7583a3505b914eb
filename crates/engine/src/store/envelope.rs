//! The one permanent wrapping of every stored file. docs/dev/formats.md describes it.

use super::kinds::{self, StoredKind};
use super::metered::{DecodeError, MAX_DECODED_SIZE, decode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt;
use std::io::Read;

const MAGIC: &[u8; 8] = b"BOOTPREF";
/// The magic, the checksum, the version and the kind.
const HEAD_BYTES: usize = 48;

/// A type that is stored in a file of its own.
pub trait Format: Serialize + DeserializeOwned {
    const KIND: StoredKind;
    const VERSION: u32 = Self::KIND.version;

    /// Checks what decoding alone does not.
    fn check(&self) -> Result<(), &'static str> {
        Ok(())
    }

    /// Reads the contents of an earlier version.
    fn migrate(_version: u32, _contents: &[u8]) -> Result<Self, DecodeError> {
        Err(DecodeError::Invalid)
    }
}

#[derive(Debug)]
pub enum Refusal {
    Damaged(String),
    Newer { found: u32, known: u32 },
    TooLarge,
    Unreadable(std::io::Error),
}

impl Refusal {
    /// Returns true if the file itself may be fine: it is from a later release, or we lack the
    /// memory or the descriptors to read it.
    pub(super) fn may_be_sound(&self) -> bool {
        match self {
            Self::Newer { .. } => true,
            Self::Unreadable(error) => {
                matches!(error.raw_os_error(), Some(libc::ENOMEM | libc::EMFILE | libc::ENFILE))
            }
            Self::Damaged(_) | Self::TooLarge => false,
        }
    }
}

pub fn seal<T: Format>(value: &T) -> Result<Vec<u8>, postcard::Error> {
    let header = [MAGIC.as_slice(), &[0; blake3::OUT_LEN], &T::VERSION.to_le_bytes(), &T::KIND.tag];
    let mut bytes = postcard::to_extend(value, header.concat())?;
    let (checksum, covered) = bytes[MAGIC.len()..].split_at_mut(blake3::OUT_LEN);
    checksum.copy_from_slice(blake3::hash(covered).as_bytes());
    Ok(bytes)
}

pub fn unseal<T: Format>(bytes: &[u8]) -> Result<T, Refusal> {
    let (version, contents) = contents::<T>(bytes)?;
    let value =
        if version == T::VERSION { decode(contents) } else { T::migrate(version, contents) };
    match value {
        Ok(value) => value.check().map(|()| value).map_err(damaged),
        Err(DecodeError::TooLarge) => Err(Refusal::TooLarge),
        Err(DecodeError::Invalid) => {
            Err(damaged(&format!("its contents are not a valid {}", T::KIND.noun)))
        }
    }
}

/// Returns a refusal if the file is intact but in a format that this binary does not know yet.
///
/// The file may be of any size, since a later release may have other limits.
pub fn newer<T: Format>(mut file: impl Read) -> Option<Refusal> {
    let mut head = [0; HEAD_BYTES];
    file.read_exact(&mut head).ok()?;
    let (checksum, covered) = head.strip_prefix(MAGIC)?.split_first_chunk()?;
    let Err(refusal @ Refusal::Newer { .. }) = version::<T>(covered) else { return None };
    let hash = blake3::Hasher::new().update(covered).update_reader(file).ok()?.finalize();
    (hash == *checksum).then_some(refusal)
}

fn damaged(why: &str) -> Refusal {
    Refusal::Damaged(why.to_owned())
}

fn cut_short() -> Refusal {
    damaged("it is cut short")
}

fn contents<T: Format>(bytes: &[u8]) -> Result<(u32, &[u8]), Refusal> {
    let (magic, rest) = bytes.split_first_chunk().ok_or_else(cut_short)?;
    if magic != MAGIC {
        return Err(damaged("it does not begin as bootprefetch's files do"));
    }
    let (checksum, covered) = rest.split_first_chunk().ok_or_else(cut_short)?;
    // The checksum is tested first, so that a damaged version number is not taken for a newer one.
    if blake3::hash(covered) != blake3::Hash::from_bytes(*checksum) {
        return Err(damaged("its checksum does not match, so it was cut short or altered"));
    }
    Ok((version::<T>(covered)?, &bytes[HEAD_BYTES..]))
}

fn version<T: Format>(covered: &[u8]) -> Result<u32, Refusal> {
    let (version, rest) = covered.split_first_chunk().ok_or_else(cut_short)?;
    let (found, kind) = (u32::from_le_bytes(*version), rest.first_chunk().ok_or_else(cut_short)?);
    // Each kind has its own version numbers, so a file of another known kind is a mistake and not a
    // newer format.
    if *kind != T::KIND.tag && (found <= T::VERSION || kinds::is_known(*kind, found)) {
        return Err(damaged(&format!("it holds no {}", T::KIND.noun)));
    }
    if found > T::VERSION {
        return Err(Refusal::Newer { found, known: T::VERSION });
    }
    Ok(found)
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Damaged(why) => write!(f, "damaged: {why}"),
            Self::Newer { found, known } => write!(
                f,
                "written by a newer bootprefetch (format {found}, and this one knows {known})"
            ),
            Self::TooLarge => {
                write!(
                    f,
                    "past the limit: it would take over {} MiB of memory",
                    MAX_DECODED_SIZE >> 20
                )
            }
            Self::Unreadable(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                write!(f, "permission denied: it names users' files, so only root may read it")
            }
            Self::Unreadable(error) => write!(f, "unreadable: {error}"),
        }
    }
}

impl std::error::Error for Refusal {}
