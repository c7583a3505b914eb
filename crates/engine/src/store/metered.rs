//! Decodes within a limit on memory, since a few bytes of a file can stand for a large value.
//!
//! Every list and map is charged for its claimed length before any of it is read.

use serde::Deserializer;
use serde::de::{DeserializeOwned, DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};
use std::cell::Cell;
use std::fmt;

pub(crate) const MAX_DECODED_SIZE: usize = 256 << 20;

#[derive(Debug, PartialEq)]
pub enum DecodeError {
    Invalid,
    TooLarge,
}

/// Decodes all of `bytes`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    let room = Cell::new(Some(MAX_DECODED_SIZE));
    let mut input = postcard::Deserializer::from_bytes(bytes);
    let value = T::deserialize(Metered { inner: &mut input, room: &room, is_list: false });
    match (value, input.finalize()) {
        (Ok(value), Ok([])) => Ok(value),
        _ if room.get().is_none() => Err(DecodeError::TooLarge),
        _ => Err(DecodeError::Invalid),
    }
}

/// Wraps each of serde's traits in turn, so that the meter reaches nested values.
struct Metered<'a, T> {
    inner: T,
    /// The bytes that are left of the limit, or None once it has been exceeded.
    room: &'a Cell<Option<usize>>,
    /// True for a list or a map that has not been charged yet. A struct needs no charge, because
    /// its fields are part of its own size.
    is_list: bool,
}

impl<'a, T> Metered<'a, T> {
    fn around<U>(&self, inner: U, is_list: bool) -> Metered<'a, U> {
        Metered { inner, room: self.room, is_list }
    }

    /// Charges for `length` elements. postcard gives no length if that is more than the bytes that
    /// are left.
    fn charge<E: Error>(&self, length: Option<usize>, each: usize) -> Result<(), E> {
        let length = length.ok_or_else(|| E::custom("cut short"))?;
        self.room.set(self.room.get().and_then(|room| room.checked_sub(length.checked_mul(each)?)));
        self.room.get().map(drop).ok_or_else(|| E::custom("too large"))
    }
}

macro_rules! pass_on {
    ($is_list:literal: $($method:ident($($name:ident: $kind:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($name: $kind,)* visitor: V) -> Result<V::Value, D::Error> {
            let visitor = self.around(visitor, $is_list);
            self.inner.$method($($name,)* visitor)
        }
    )*};
    ($($method:ident($($name:ident: $kind:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($name: $kind,)* visitor: V) -> Result<V::Value, D::Error> {
            self.inner.$method($($name,)* visitor)
        }
    )*};
}

type SerdeName = &'static str;

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Metered<'_, D> {
    type Error = D::Error;

    pass_on! { true: deserialize_seq() deserialize_map() }
    pass_on! { false:
        deserialize_option() deserialize_tuple(length: usize) deserialize_newtype_struct(name: SerdeName)
        deserialize_tuple_struct(name: SerdeName, length: usize)
        deserialize_struct(name: SerdeName, fields: &'static [SerdeName])
    }
    // These values are no larger than their encoding, so they need no charge. That includes enums,
    // since no stored enum holds a list.
    pass_on! {
        deserialize_bool() deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_f32()
        deserialize_f64() deserialize_char() deserialize_str() deserialize_string()
        deserialize_bytes() deserialize_byte_buf() deserialize_unit() deserialize_any()
        deserialize_identifier() deserialize_ignored_any() deserialize_unit_struct(name: SerdeName)
        deserialize_enum(name: SerdeName, variants: &'static [SerdeName])
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Metered<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.inner.expecting(f)
    }

    fn visit_none<E: Error>(self) -> Result<V::Value, E> {
        self.inner.visit_none()
    }

    fn visit_some<D: Deserializer<'de>>(self, input: D) -> Result<V::Value, D::Error> {
        let input = self.around(input, false);
        self.inner.visit_some(input)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, input: D) -> Result<V::Value, D::Error> {
        let input = self.around(input, false);
        self.inner.visit_newtype_struct(input)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<V::Value, A::Error> {
        let items = self.around(items, self.is_list);
        self.inner.visit_seq(items)
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<V::Value, A::Error> {
        let entries = self.around(entries, self.is_list);
        self.inner.visit_map(entries)
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Metered<'_, A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        if std::mem::take(&mut self.is_list) {
            self.charge(self.inner.size_hint(), size_of::<S::Value>())?;
        }
        self.inner.next_element_seed(self.around(seed, false))
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Metered<'_, A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        if std::mem::take(&mut self.is_list) {
            self.charge(self.inner.size_hint(), size_of::<S::Value>())?;
        }
        self.inner.next_key_seed(self.around(seed, false))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.charge(Some(1), size_of::<S::Value>())?;
        self.inner.next_value_seed(self.around(seed, false))
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Metered<'_, S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<S::Value, D::Error> {
        let input = self.around(input, false);
        self.inner.deserialize(input)
    }
}
