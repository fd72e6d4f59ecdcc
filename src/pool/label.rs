//! The label that makes a directory a disk of a pool. It is kept twice.

use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

use super::{DiskId, Feature, History, Notes, PoolId, Required, notes};
use crate::base::wire::{self, Magic};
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
        label: Label,
        damaged_copy: bool,
    },
}

impl Label {
    pub fn to_bytes(&self) -> Vec<u8> {
        let optional = Vec::from_iter((self.notes.revision() > 0).then(|| notes::FEATURE.to_owned()));
        let required = self.required.iter().map(|feature| feature.name().to_owned()).collect();
        self.encode(VERSION, &Features { required, optional })
    }

    /// Higher for a label that was written later.
    pub fn rank(&self) -> (u32, u64) {
        (self.promised, self.notes.revision())
    }

    fn decode(mut payload: &[u8], features: &Features) -> Result<Label, wire::Malformed> {
        let mut label: Label = wire::decode(&mut payload)?;
        label.required = features.required.iter().filter_map(|name| Feature::named(name)).collect();
        if features.has_notes() {
            label.notes = wire::decode(&mut payload)?;
        }
        Ok(label)
    }

    fn encode(&self, version: u32, features: &Features) -> Vec<u8> {
        let mut payload = Vec::new();
        wire::encode(&mut payload, &(version, features, self));
        if features.has_notes() {
            wire::encode(&mut payload, &self.notes);
        }
        let mut bytes = vec![0; wire::framed_len(&[&payload])];
        wire::frame_into(&mut bytes, MAGIC, 0, &[&payload]);
        bytes
    }

    pub fn parse(bytes: &[u8]) -> LabelCopies {
        let Some(mut payload) = wire::unframe(bytes, MAGIC, 0) else {
            return LabelCopies::Damaged;
        };
        match wire::decode::<(u32, Features)>(&mut payload) {
            Ok((VERSION, features)) if features.unknown().is_empty() => {
                let valid = |label| LabelCopies::Valid { label, damaged_copy: false };
                Label::decode(payload, &features).map_or(LabelCopies::Damaged, valid)
            }
            Ok((VERSION, features)) => {
                LabelCopies::Unsupported(format!("the features {:?}", features.unknown()))
            }
            Ok((version, _)) => LabelCopies::Unsupported(format!("format version {version}")),
            Err(_) => LabelCopies::Damaged,
        }
    }

    /// Reads both copies and takes the newer. Fails only if neither can be read.
    pub fn read(disk: &dyn Disk, access: Access) -> io::Result<LabelCopies> {
        use LabelCopies::*;
        let copies = NAMES.map(|name| match disk.read(name, 0..MAX_LEN, access) {
            Ok(bytes) => Ok(Label::parse(&bytes)),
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

    pub fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        let bytes = self.to_bytes();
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
        };
        let needs = |version, required: &[&str]| {
            let features = Features {
                required: required.iter().map(|&f| f.into()).collect(),
                optional: vec!["hints".into()],
            };
            match Label::parse(&label.encode(version, &features)) {
                LabelCopies::Unsupported(what) => what,
                LabelCopies::Valid { label: read, .. } if read == label => "nothing".into(),
                _ => "damaged".into(),
            }
        };
        assert_eq!(needs(1, &["less"]), "nothing");
        assert_eq!(needs(2, &[]), "format version 2");
        assert_eq!(needs(1, &["less", "encryption"]), "the features [\"encryption\"]");
    }
}
