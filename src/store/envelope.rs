//! The one permanent wrapping of every stored file. docs/formats.md describes it.

use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt;

const MAGIC: &[u8; 8] = b"BOOTPREF";

/// Something that is stored.
pub trait Format: Serialize + DeserializeOwned {
    const KIND: [u8; 4];
    const VERSION: u32;
    /// What it is called in messages.
    const NOUN: &'static str;

    /// Checks what decoding alone does not.
    fn check(&self) -> Result<(), &'static str> {
        Ok(())
    }
}

#[derive(Debug)]
pub enum Refusal {
    Damaged(String),
    Newer { found: u32, known: u32 },
    Unreadable(std::io::Error),
}

pub fn seal<T: Format>(value: &T) -> Result<Vec<u8>, postcard::Error> {
    let header = [MAGIC.as_slice(), &[0; blake3::OUT_LEN], &T::VERSION.to_le_bytes(), &T::KIND];
    let mut bytes = postcard::to_extend(value, header.concat())?;
    let (checksum, covered) = bytes[MAGIC.len()..].split_at_mut(blake3::OUT_LEN);
    checksum.copy_from_slice(blake3::hash(covered).as_bytes());
    Ok(bytes)
}

pub fn unseal<T: Format>(bytes: &[u8]) -> Result<T, Refusal> {
    match postcard::take_from_bytes::<T>(payload::<T>(bytes)?) {
        Ok((value, [])) => value.check().map(|()| value).map_err(damaged),
        _ => Err(Refusal::Damaged(format!("its contents are not a valid {}", T::NOUN))),
    }
}

/// The refusal, if these bytes are whole and in a format that this binary does not know yet.
pub fn newer<T: Format>(bytes: &[u8]) -> Option<Refusal> {
    payload::<T>(bytes).err().filter(|refusal| matches!(refusal, Refusal::Newer { .. }))
}

fn damaged(why: &str) -> Refusal {
    Refusal::Damaged(why.to_owned())
}

fn payload<T: Format>(bytes: &[u8]) -> Result<&[u8], Refusal> {
    let cut = || damaged("it is cut short");
    let (magic, rest) = bytes.split_first_chunk().ok_or_else(cut)?;
    if magic != MAGIC {
        return Err(damaged("it does not begin as bootprefetch's files do"));
    }
    let (checksum, covered) = rest.split_first_chunk::<{ blake3::OUT_LEN }>().ok_or_else(cut)?;
    // First, so that a damaged version number is not taken for a newer one.
    if blake3::hash(covered) != *checksum {
        return Err(damaged("its checksum does not match, so it was cut short or altered"));
    }
    let (version, rest) = covered.split_first_chunk().ok_or_else(cut)?;
    let (kind, payload) = rest.split_first_chunk().ok_or_else(cut)?;
    let found = u32::from_le_bytes(*version);
    if found > T::VERSION {
        return Err(Refusal::Newer { found, known: T::VERSION });
    }
    if *kind != T::KIND || found != T::VERSION {
        return Err(Refusal::Damaged(format!("it holds no {}", T::NOUN)));
    }
    Ok(payload)
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Damaged(why) => write!(f, "damaged: {why}"),
            Self::Newer { found, known } => write!(
                f,
                "written by a newer bootprefetch (format {found}, and this one knows {known})"
            ),
            Self::Unreadable(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                write!(f, "permission denied: it names users' files, so only root may read it")
            }
            Self::Unreadable(error) => write!(f, "unreadable: {error}"),
        }
    }
}

impl std::error::Error for Refusal {}
