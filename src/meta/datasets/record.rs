//! What is stored of a dataset. These types are part of the disk format and of streams.

use serde::{Deserialize, Serialize};

use crate::meta::Ino;
use crate::meta::snapshots::Schedule;
use crate::segment::Compression;

/// All of them fit the first frame of a stream.
pub const MAX_DATASETS: usize = 30_000;

/// The number of its top folder, which is the same in every replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DatasetId(pub Ino);

impl DatasetId {
    /// All that is in no other. It has no record, and the pool's settings.
    pub const POOL: DatasetId = DatasetId(Ino::ROOT);
    pub const ALL: std::ops::RangeInclusive<DatasetId> = DatasetId(Ino(0))..=DatasetId(Ino(u64::MAX));
}

/// Tells apart the ways into one snapshot through nested datasets, since the kernel gives a folder one path only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Route(u16);

impl Route {
    /// Through the pool's own folder of snapshots.
    pub const POOL: Route = Route(0);
    const COUNT: u64 = 511;

    pub fn new(number: u64) -> Route {
        Route((number % (Route::COUNT + 1)) as u16)
    }

    pub fn number(self) -> u64 {
        u64::from(self.0) % (Route::COUNT + 1)
    }

    /// Those that a dataset may have, its first choice first.
    pub fn choices(dataset: DatasetId) -> impl Iterator<Item = Route> {
        (0..Route::COUNT).map(move |step| Route::new(1 + (dataset.0.0 % Route::COUNT + step) % Route::COUNT))
    }
}

/// All but the quota are inherited where they are `None`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatasetSettings {
    pub quota: Option<u64>,
    pub compression: Option<Compression>,
    pub schedule: Option<Schedule>,
    pub replicate: Option<bool>,
    /// It has an op of its own, and no stream has it.
    #[serde(skip)]
    pub fast: Option<FastUse>,
}

/// What fast disks do for a dataset. The order is part of the disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FastUse {
    #[default]
    On,
    /// Its data goes straight to the main disks, and gets no copy for reading.
    Off,
    /// Its data always has such a copy.
    Keep,
}

crate::base::text::display_in_lowercase!(FastUse);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dataset {
    pub id: DatasetId,
    pub parent: DatasetId,
    pub route: Route,
    pub settings: DatasetSettings,
}

impl Dataset {
    /// One that inherits everything.
    pub fn new(id: DatasetId, parent: DatasetId) -> Dataset {
        let route = Route::choices(id).next().unwrap_or_default();
        Dataset { id, parent, route, settings: DatasetSettings::default() }
    }
}
