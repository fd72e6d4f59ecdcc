//! The label that makes a directory a disk of a pool. It is kept twice.

use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

use super::{DiskId, Feature, History, Notes, PoolId, Required, notes};
use crate::base::wire::{self, Magic};
use crate::crypto::{Keyring, PoolKey, Signature};
use crate::disk::{Access, Disk, Fingerprint, Location, is_medium_error};

pub const NAMES: [&str; 2] = ["label", "label.copy"];
const MAGIC: &Magic = b"regenfsL";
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

impl Label {
    pub fn to_bytes(&self, key: Option<&PoolKey>) -> Vec<u8> {
        let optional = Vec::from_iter((self.notes.revision() > 0).then(|| notes::FEATURE.to_owned()));
        let required = self.required.iter().map(|feature| feature.name().to_owned()).collect();
        self.encode(VERSION, &Features { required, optional }, key)
    }

    /// Higher for a label that was written later.
    pub fn rank(&self) -> (u32, u64, u64) {
        (self.promised, self.notes.revision(), self.keyring.as_ref().map_or(0, |keyring| keyring.revision))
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
        if features.has_notes() {
            label.notes = wire::decode(&mut payload)?;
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
        use LabelCopies::*;
        let copies = NAMES.map(|name| match disk.read(name, 0..MAX_LEN, access) {
            Ok(bytes) => Ok(match Label::parse(&bytes) {
                Valid { label, .. } if !label.is_authentic(key) => Damaged,
                Unsupported(_) if key.is_some_and(|key| !is_signed(&bytes, key)) => Damaged,
                parsed => parsed,
            }),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Absent),
            Err(error) => Err(error),
        });
        match copies {
            [Ok(Unsupported(what)), _] | [_, Ok(Unsupported(what))] => Ok(Unsupported(what)),
            [Ok(Valid { label: first, .. }), Ok(Valid { label: second, .. })] => Ok(Valid {
                label: if second.rank() > first.rank() { second } else { first },
                damaged_copy: false,
            }),
            [Ok(Valid { label, .. }), Err(error)] | [Err(error), Ok(Valid { label, .. })] => {
                Ok(Valid { label, damaged_copy: is_medium_error(&error) })
            }
            [Ok(Valid { label, .. }), _] | [_, Ok(Valid { label, .. })] => {
                Ok(Valid { label, damaged_copy: true })
            }
            [Err(error), _] | [_, Err(error)] => Err(error),
            [Ok(Absent), Ok(Absent)] => Ok(Absent),
            _ => Ok(Damaged),
        }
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
            required: Required::from([Feature::Less]),
            keyring: None,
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
