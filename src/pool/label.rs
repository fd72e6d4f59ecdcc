//! The label that makes a directory a disk of a pool. It is kept twice.

use std::io::{self, ErrorKind};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{DiskId, FastNote, Feature, History, Notes, PoolId, Required, notes};
use crate::base::wire::{self, Magic};
use crate::crypto::{Keyring, PoolKey, Signature};
use crate::disk::{Access, Disk, Fingerprint, Location, is_medium_error};

pub const NAMES: [&str; 2] = ["label", "label.copy"];
pub const MAGIC: &Magic = b"regenfsL";
const MAX_LEN: u64 = 4 << 20;
const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub disk: DiskId,
    /// The highest epoch number that any writer announced to this disk.
    pub promised: u32,
    pub history: History,
    /// Where each member was last seen.
    pub members: Vec<(DiskId, Location)>,
    /// They follow the other fields, if the feature is set.
    #[serde(skip)]
    pub notes: Notes,
    /// It follows the notes, if its feature is set.
    #[serde(skip)]
    pub fast: FastNote,
    /// Whether it has that optional feature.
    #[serde(skip)]
    pub keeps_events: bool,
    /// They come before the other fields.
    #[serde(skip)]
    pub required: Required,
    /// That of an encrypted pool follows the notes.
    #[serde(skip)]
    pub keyring: Option<Keyring>,
    /// Of such a label that was read: all of it before its signature, and that.
    #[serde(skip)]
    pub signed: Option<(Vec<u8>, Signature)>,
}

/// Follows the version, and keeps its form in every version.
#[derive(Default, Serialize, Deserialize)]
struct Features {
    /// A program that lacks one of these must not open the pool.
    required: Vec<String>,
    optional: Vec<String>,
}

impl Features {
    fn unknown(&self) -> Vec<&String> {
        self.required.iter().filter(|name| Feature::named(name).is_none()).collect()
    }

    fn has_notes(&self) -> bool {
        self.optional.iter().any(|name| name == notes::FEATURE)
    }
}

pub enum LabelCopies {
    /// Neither name exists.
    Absent,
    Damaged,
    /// Whole, but from a newer program; the text names what it needs.
    Unsupported(String),
    Valid {
        label: Box<Label>,
        damaged_copy: bool,
    },
}

/// The label of an encrypted pool ends in its signature, in every version.
fn is_signed(frame: &[u8], key: &PoolKey) -> bool {
    let parts = wire::unframe(frame, MAGIC, 0).and_then(<[u8]>::split_last_chunk);
    parts.is_some_and(|(bytes, signature)| key.has_signed(bytes, signature))
}

/// Both copies of a label, before anything is made of them.
#[derive(Clone, Default)]
pub struct Stored {
    copies: Vec<Bytes>,
    /// Whether one is missing or on a bad sector. Another failure to read it says nothing of the copy.
    lacks_one: bool,
}

impl Stored {
    /// Fails if one copy cannot be read, and the other does not tell what the disk is.
    pub fn read(disk: &dyn Disk, access: Access, key: Option<&PoolKey>) -> io::Result<Stored> {
        let (mut stored, mut failure) = (Stored::default(), None);
        for name in NAMES {
            match disk.read(name, 0..MAX_LEN, access) {
                Ok(bytes) => stored.copies.push(bytes),
                Err(error) if error.kind() == ErrorKind::NotFound => stored.lacks_one = true,
                Err(error) => {
                    stored.lacks_one |= is_medium_error(&error);
                    failure.get_or_insert(error);
                }
            }
        }
        match failure {
            Some(error) if stored.parsed(key).all(|copy| matches!(copy, LabelCopies::Damaged)) => Err(error),
            _ => Ok(stored),
        }
    }

    /// Each copy by itself. With a `key`, one that it has not signed is damaged.
    pub fn parsed(&self, key: Option<&PoolKey>) -> impl Iterator<Item = LabelCopies> {
        self.copies.iter().map(move |bytes| match Label::parse(bytes) {
            LabelCopies::Valid { label, .. } if !label.is_authentic(key) => LabelCopies::Damaged,
            LabelCopies::Unsupported(_) if key.is_some_and(|key| !is_signed(bytes, key)) => {
                LabelCopies::Damaged
            }
            parsed => parsed,
        })
    }

    /// Takes the newer copy. Of two that `key` has signed for different disks, it takes one that `belongs` here.
    pub fn judge(&self, key: Option<&PoolKey>, belongs: impl Fn(&Label) -> bool) -> LabelCopies {
        let (mut valid, mut damaged_copy) = (Vec::new(), self.lacks_one);
        for copy in self.parsed(key) {
            match copy {
                LabelCopies::Valid { label, .. } => valid.push(label),
                LabelCopies::Unsupported(_) => return copy,
                LabelCopies::Damaged | LabelCopies::Absent => damaged_copy = true,
            }
        }
        let is_mixed = key.is_some() && valid.iter().any(|label| label.disk != valid[0].disk);
        // Of two equal ones the first, which is written first.
        match valid.into_iter().rev().max_by_key(|label| (is_mixed && belongs(label), label.rank())) {
            Some(label) => LabelCopies::Valid { label, damaged_copy: damaged_copy || is_mixed },
            None if self.copies.is_empty() => LabelCopies::Absent,
            None => LabelCopies::Damaged,
        }
    }
}

impl Label {
    pub fn to_bytes(&self, key: Option<&PoolKey>) -> Vec<u8> {
        let mut optional = Vec::from_iter((self.notes.revision() > 0).then(|| notes::FEATURE.to_owned()));
        optional.extend(self.keeps_events.then(|| super::EVENTS.to_owned()));
        let required = self.required.iter().map(|feature| feature.name().to_owned()).collect();
        self.encode(VERSION, &Features { required, optional }, key)
    }

    /// Higher for a label that was written later. Its keyring need not be the newer: a mount without a quorum raises it too.
    pub fn rank(&self) -> (u32, u64, u64) {
        (self.promised, self.notes.revision(), self.keyring.as_ref().map_or(0, |keyring| keyring.revision))
    }

    /// Where it remembers `disk`: the path, and the link if there is one.
    pub fn places_of(&self, disk: DiskId) -> impl Iterator<Item = Location> + use<> {
        let path = self.members.iter().find(|member| member.0 == disk).map(|member| member.1.clone());
        path.into_iter().chain(self.notes.link(disk))
    }

    pub fn is_place_of(&self, disk: DiskId, location: &Location) -> bool {
        self.places_of(disk).any(|place| place == *location)
    }

    pub fn is_of_a_fast_disk(&self) -> bool {
        self.fast.members.contains(&self.disk)
    }

    /// Whether the holder of `key` wrote it. Without a key, any label is believed.
    pub fn is_authentic(&self, key: Option<&PoolKey>) -> bool {
        key.is_none_or(|key| {
            self.signed.as_ref().is_some_and(|(bytes, signature)| key.has_signed(bytes, signature))
        })
    }

    /// From `payload`, which is the rest of `whole`.
    fn decode(whole: &[u8], mut payload: &[u8], features: &Features) -> Result<Label, wire::Malformed> {
        let mut label: Label = wire::decode(&mut payload)?;
        label.required = features.required.iter().filter_map(|name| Feature::named(name)).collect();
        label.keeps_events = features.optional.iter().any(|name| name == super::EVENTS);
        if features.has_notes() {
            label.notes = wire::decode(&mut payload)?;
        }
        if label.required.contains(&Feature::FastDisks) {
            label.fast = wire::decode(&mut payload)?;
        }
        if label.required.contains(&Feature::Encryption) {
            label.keyring = Some(wire::decode(&mut payload)?);
            label.signed = whole.split_last_chunk().map(|(bytes, signature)| (bytes.to_vec(), *signature));
        }
        Ok(label)
    }

    fn encode(&self, version: u32, features: &Features, key: Option<&PoolKey>) -> Vec<u8> {
        let mut payload = Vec::new();
        wire::encode(&mut payload, &(version, features, self));
        if features.has_notes() {
            wire::encode(&mut payload, &self.notes);
        }
        if self.required.contains(&Feature::FastDisks) {
            wire::encode(&mut payload, &self.fast);
        }
        if let Some((keyring, key)) = self.keyring.as_ref().zip(key) {
            wire::encode(&mut payload, keyring);
            payload.extend(key.sign(&payload));
        }
        let mut bytes = vec![0; wire::framed_len(&[&payload])];
        wire::frame_into(&mut bytes, MAGIC, 0, &[&payload]);
        bytes
    }

    pub fn parse(bytes: &[u8]) -> LabelCopies {
        let Some(whole) = wire::unframe(bytes, MAGIC, 0) else { return LabelCopies::Damaged };
        let mut payload = whole;
        match wire::decode::<(u32, Features)>(&mut payload) {
            Ok((VERSION, features)) if features.unknown().is_empty() => {
                let valid = |label| LabelCopies::Valid { label: Box::new(label), damaged_copy: false };
                Label::decode(whole, payload, &features).map_or(LabelCopies::Damaged, valid)
            }
            Ok((VERSION, features)) => {
                LabelCopies::Unsupported(format!("the features {:?}", features.unknown()))
            }
            Ok((version, _)) => LabelCopies::Unsupported(format!("format version {version}")),
            Err(_) => LabelCopies::Damaged,
        }
    }

    /// Reads both copies and takes the newer. Fails only if neither can be read. With a `key`, one that it has not signed is damaged.
    pub fn read(disk: &dyn Disk, access: Access, key: Option<&PoolKey>) -> io::Result<LabelCopies> {
        Ok(Stored::read(disk, access, key)?.judge(key, |_| false))
    }

    /// The same, for a disk that is taken for member `id`, so that a copy from another disk does not hide its own.
    pub fn read_own(disk: &dyn Disk, id: DiskId, key: Option<&PoolKey>) -> io::Result<LabelCopies> {
        Ok(Stored::read(disk, Access::Cached, key)?.judge(key, |label| label.disk == id))
    }

    /// Those of both copies, if the disk can give them.
    pub fn fingerprints(disk: &dyn Disk) -> Option<Vec<Fingerprint>> {
        NAMES.map(|name| disk.fingerprint(name)).into_iter().collect()
    }

    pub fn write(&self, disk: &dyn Disk, key: Option<&PoolKey>) -> io::Result<()> {
        let bytes = self.to_bytes(key);
        let as_read = Label::parse(&bytes[..bytes.len().min(MAX_LEN as usize)]);
        if !matches!(as_read, LabelCopies::Valid { .. }) {
            return Err(io::Error::other("its new label would not be read back, so the old one stays"));
        }
        NAMES.iter().try_for_each(|name| disk.put_vital(name, &bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_from_the_future_is_refused_by_name() {
        let label = Label {
            pool: PoolId([1; 16]),
            disk: DiskId(2),
            promised: 3,
            history: History::default(),
            members: Vec::new(),
            notes: Notes::default(),
            fast: FastNote::default(),
            required: Required::from([Feature::Less]),
            keyring: None,
            keeps_events: false,
            signed: None,
        };
        let needs = |version, required: &[&str]| {
            let features = Features {
                required: required.iter().map(|&f| f.into()).collect(),
                optional: vec!["hints".into()],
            };
            match Label::parse(&label.encode(version, &features, None)) {
                LabelCopies::Unsupported(what) => what,
                LabelCopies::Valid { label: read, .. } if *read == label => "nothing".into(),
                _ => "damaged".into(),
            }
        };
        assert_eq!(needs(1, &["less"]), "nothing");
        assert_eq!(needs(2, &[]), "format version 2");
        assert_eq!(needs(1, &["less", "telepathy"]), "the features [\"telepathy\"]");
    }
}
