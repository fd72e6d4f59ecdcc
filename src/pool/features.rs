//! The required features of the format. A program that lacks one of a pool's must not open it.

use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    /// The code `less`.
    Less,
    /// Spare space and failure domains.
    PlacementRules,
    /// Snapshots, their schedule, and replicas.
    Snapshots,
    Compression,
    Encryption,
}

/// Once set, a feature stays: an old checkpoint, or a disk that is away, may still use it.
pub type Required = BTreeSet<Feature>;

impl Feature {
    const ALL: [Feature; 5] = [
        Feature::Less,
        Feature::PlacementRules,
        Feature::Snapshots,
        Feature::Compression,
        Feature::Encryption,
    ];

    /// As in a label.
    pub fn name(self) -> &'static str {
        match self {
            Feature::Less => "less",
            Feature::PlacementRules => "placement-rules",
            Feature::Snapshots => "snapshots",
            Feature::Compression => "compression",
            Feature::Encryption => "encryption",
        }
    }

    pub fn named(name: &str) -> Option<Feature> {
        Feature::ALL.into_iter().find(|feature| feature.name() == name)
    }
}
