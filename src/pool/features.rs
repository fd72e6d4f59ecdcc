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
    /// The day of grace after a tighter schedule, and the places of encrypted replicas.
    Safeguards,
    /// Datasets, holds on snapshots, and `yearly` in the pool's schedule.
    Datasets,
    /// What a source remembers of its replicas, and what a replica remembers of a source that it doubts or that is damaged.
    Replicas,
    FastDisks,
    /// The short checkpoints of a large tree.
    Columns,
}

/// Once set, a feature stays: an old checkpoint, or a disk that is away, may still use it.
pub type Required = BTreeSet<Feature>;

impl Feature {
    const ALL: [Feature; 10] = [
        Feature::Less,
        Feature::PlacementRules,
        Feature::Snapshots,
        Feature::Compression,
        Feature::Encryption,
        Feature::Safeguards,
        Feature::Datasets,
        Feature::Replicas,
        Feature::FastDisks,
        Feature::Columns,
    ];

    /// As in a label.
    pub fn name(self) -> &'static str {
        match self {
            Feature::Less => "less",
            Feature::PlacementRules => "placement-rules",
            Feature::Snapshots => "snapshots",
            Feature::Compression => "compression",
            Feature::Encryption => "encryption",
            Feature::Safeguards => "safeguards",
            Feature::Datasets => "datasets",
            Feature::Replicas => "replicas",
            Feature::FastDisks => "fast-disks",
            Feature::Columns => "columns",
        }
    }

    /// A dataset's settings, or a rename of one, may come to need these at any time.
    pub fn with_those_it_brings(self) -> Required {
        match self {
            Feature::Datasets => [self, Feature::Snapshots, Feature::Compression, Feature::Safeguards].into(),
            // Or the first snapshot would wake the main disks, for their labels.
            Feature::FastDisks => Feature::Datasets
                .with_those_it_brings()
                .into_iter()
                .chain([self, Feature::Replicas, Feature::Columns])
                .collect(),
            _ => [self].into(),
        }
    }

    pub fn named(name: &str) -> Option<Feature> {
        Feature::ALL.into_iter().find(|feature| feature.name() == name)
    }
}
