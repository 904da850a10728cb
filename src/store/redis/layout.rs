//! The names and values of keys. This is a stored format, described in `docs/redis.md`.

use std::borrow::Cow;

use uuid::Uuid;

use crate::store::{StoreError, Version};

pub(super) const BUCKETS: usize = 64;

/// Hash tags found by search, so that the buckets' slots are evenly spaced.
const TAGS: [&str; BUCKETS] = [
    "012m", "0n2s", "2f85", "2u9s", "0l5e", "0n63", "2n5m", "215s", "1c7b", "0b7f", "2b48", "619n",
    "0h9h", "0s16", "2b0x", "3k9d", "221f", "2m1x", "001n", "0g8h", "2o6n", "2m58", "0m6f", "0o50",
    "3q6y", "2a4m", "0a73", "0c4e", "2r1k", "2i95", "0a3s", "0r25", "0n3c", "0l05", "2l3k", "233u",
    "034k", "0l4u", "214c", "2375", "0b6v", "0q70", "2q4n", "2s78", "0b26", "0h8x", "2y96", "2b1h",
    "2e9p", "2v86", "0g9x", "0m36", "3n7z", "2246", "027h", "0m7v", "2p7m", "3q7i", "0c5u", "0p43",
    "3b2o", "2c2k", "0c15", "0a2c",
];

/// The field of a record that holds its [`VersionTag`].
pub(super) const VERSION_FIELD: &str = "#v";

/// More bytes of names than this would push too much else out of a record's log.
const MAX_LOGGED_NAMES: usize = 200;
const NAMES_OMITTED: u8 = 255;

/// A range of ids whose records and indexes share a cluster slot, so one script can change them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Bucket(u8);

impl Bucket {
    pub(super) const FIRST: Self = Self(0);

    pub(super) fn of(id: Uuid) -> Self {
        Self(id.as_bytes()[0] >> 2)
    }

    /// In the order of their ids.
    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..BUCKETS as u8).map(Self)
    }

    pub(super) fn number(self) -> usize {
        self.0.into()
    }

    pub(super) fn slot(self) -> u16 {
        u16::from(self.0) * 256 + 128
    }
}

/// Names the keys under one prefix.
pub(super) struct Keys {
    prefixes: [String; BUCKETS],
}

impl Keys {
    pub(super) fn new(prefix: &str) -> Result<Self, StoreError> {
        // Braces would change the hash tag, and the wildcards of an ACL pattern would widen it.
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:/".contains(&byte);
        if !(1..=64).contains(&prefix.len()) || !prefix.bytes().all(allowed) {
            return Err(StoreError::failed(format!(
                "the Redis key prefix {prefix:?} must be 1 to 64 ASCII letters, digits or any of `-_.:/`"
            )));
        }
        Ok(Self { prefixes: TAGS.map(|tag| format!("{prefix}:{{{tag}}}:")) })
    }

    pub(super) fn record(&self, id: Uuid) -> Vec<u8> {
        let mut text = Uuid::encode_buffer();
        let text = id.hyphenated().encode_lower(&mut text);
        self.listed_record(Bucket::of(id), text.as_bytes())
    }

    /// The key of the record that an index of `bucket` calls `id`.
    pub(super) fn listed_record(&self, bucket: Bucket, id: &[u8]) -> Vec<u8> {
        [self.prefixes[bucket.number()].as_bytes(), b"s:", id].concat()
    }

    pub(super) fn due(&self, bucket: Bucket) -> String {
        [&self.prefixes[bucket.number()], "due"].concat()
    }

    pub(super) fn index(&self, bucket: Bucket) -> String {
        [&self.prefixes[bucket.number()], "index"].concat()
    }
}

/// The layout's number and a record's version: `1:` and 16 hexadecimal digits.
pub(super) struct VersionTag([u8; 18]);

/// Why bytes are not a [`VersionTag`].
pub(super) enum BadTag {
    Corrupt,
    NewerLayout,
}

impl VersionTag {
    pub(super) fn new(version: Version) -> Self {
        let mut text = *b"1:0000000000000000";
        for (place, digit) in text[2..].iter_mut().rev().enumerate() {
            *digit = b"0123456789abcdef"[(version.0 >> (4 * place)) as usize & 15];
        }
        Self(text)
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Version, BadTag> {
        match bytes {
            [b'2'..=b'9', b':', ..] => Err(BadTag::NewerLayout),
            [b'1', b':', digits @ ..] => str::from_utf8(digits)
                .ok()
                .and_then(|digits| u64::from_str_radix(digits, 16).ok())
                .map(Version)
                .filter(|&version| Self::new(version).as_bytes() == bytes)
                .ok_or(BadTag::Corrupt),
            _ => Err(BadTag::Corrupt),
        }
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The entry for a record's log that says: this version was left by changing `names`.
    pub(super) fn log_entry<'a>(&self, names: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
        const SIZE_AT: usize = 16;
        let mut entry = Vec::with_capacity(96);
        entry.extend_from_slice(&self.0[2..]);
        entry.push(0);
        for name in names.map(escape) {
            let size = usize::from(entry[SIZE_AT]) + 1 + name.len();
            if size > MAX_LOGGED_NAMES {
                entry.truncate(SIZE_AT);
                entry.push(NAMES_OMITTED);
                break;
            }
            entry[SIZE_AT] = size as u8;
            entry.push(name.len() as u8);
            entry.extend_from_slice(&name);
        }
        entry
    }
}

/// Doubles a leading `#`, which keeps a caller's fields apart from the store's own.
pub(super) fn escape(name: &[u8]) -> Cow<'_, [u8]> {
    match name {
        [b'#', ..] => [b"#", name].concat().into(),
        _ => name.into(),
    }
}

/// Undoes [`escape`]; `None` for a field of the store's own.
pub(super) fn unescape(name: Vec<u8>) -> Option<Vec<u8>> {
    match name.as_slice() {
        [b'#', b'#', ..] => Some(name[1..].to_vec()),
        [b'#', ..] => None,
        _ => Some(name),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// CRC-16/XMODEM, cut to the 16,384 slots of a cluster.
    fn cluster_slot(tag: &str) -> u16 {
        let shift = |crc: u16, _| (crc << 1) ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 };
        tag.bytes().fold(0, |crc, byte| (0..8).fold(crc ^ (u16::from(byte) << 8), shift)) % 16_384
    }

    #[test]
    fn each_tag_hashes_to_the_slot_of_its_bucket() {
        assert_eq!(cluster_slot("123456789"), 0x31c3);
        for bucket in Bucket::all() {
            assert_eq!(cluster_slot(TAGS[bucket.number()]), bucket.slot());
        }
    }

    #[test]
    fn keys_are_named_as_in_layout_1() {
        let keys = Keys::new("shop").unwrap();
        let id = Uuid::from_u128(0xfc << 120 | 7);
        assert_eq!(keys.record(id), b"shop:{0a2c}:s:fc000000-0000-0000-0000-000000000007");
        assert_eq!(keys.due(Bucket::of(id)), "shop:{0a2c}:due");
        assert_eq!(keys.index(Bucket::FIRST), "shop:{012m}:index");
    }

    #[test]
    fn a_version_tag_is_read_only_as_it_is_written() {
        assert_eq!(VersionTag::new(Version(0xab)).as_bytes(), b"1:00000000000000ab");
        assert!(matches!(VersionTag::parse(b"1:00000000000000ab"), Ok(Version(0xab))));
        assert!(matches!(VersionTag::parse(b"2:anything"), Err(BadTag::NewerLayout)));
        for corrupt in ["", "1:ab", "1:00000000000000AB", "1:+0000000000000ab", "0:"] {
            assert!(matches!(VersionTag::parse(corrupt.as_bytes()), Err(BadTag::Corrupt)));
        }
    }

    #[test]
    fn a_log_entry_names_the_changed_fields_if_they_fit() {
        let entry = |names: &[&[u8]]| VersionTag::new(Version(1)).log_entry(names.iter().copied());
        assert_eq!(entry(&[b"a", b"#b"]), b"0000000000000001\x06\x01a\x03##b");
        assert_eq!(entry(&[b"a", &[b'x'; 198]]), b"0000000000000001\xff");
    }
}
