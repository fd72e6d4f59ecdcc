//! What admins have said about single disks, kept at the end of the labels as an optional feature.
//!
//! A program that does not know the feature drops it, and loses nothing but these notes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::DiskId;
use crate::disk::Location;

pub const FEATURE: &str = "disk-notes";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Note {
    /// It is left alone until an admin brings it back.
    pub offline: bool,
    /// The name with a symlink in it that the disk was given by.
    pub link: Option<Location>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notes {
    /// Orders the labels of one epoch. It is 0 while the feature is not in use.
    revision: u64,
    disks: BTreeMap<DiskId, Note>,
}

impl Notes {
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// These notes as the next process starts with them. Its epoch outranks any revision.
    pub fn inherited(&self) -> Notes {
        Notes { revision: (!self.disks.is_empty()).into(), disks: self.disks.clone() }
    }

    pub fn is_offline(&self, disk: DiskId) -> bool {
        self.disks.get(&disk).is_some_and(|note| note.offline)
    }

    pub fn link(&self, disk: DiskId) -> Option<Location> {
        self.disks.get(&disk)?.link.clone()
    }

    /// Tells whether that made a difference.
    pub fn update(&mut self, disk: DiskId, change: impl FnOnce(&mut Note)) -> bool {
        let before = self.disks.remove(&disk).unwrap_or_default();
        let mut note = before.clone();
        change(&mut note);
        let differs = note != before;
        self.revision = self.revision.saturating_add(differs.into());
        if note != Note::default() {
            self.disks.insert(disk, note);
        }
        differs
    }
}
