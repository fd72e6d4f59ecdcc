//! The datasets and lineages of a tree, and the bytes in each, which are counted as ops apply.

use imbl::{OrdMap, OrdSet};

use super::{Dataset, DatasetId, DatasetSettings, Lineage, LineageId};
use crate::meta::Ino;
use crate::meta::snapshots::SnapshotId;
use crate::meta::table::Table;

/// Checkpoint bytes, and memory.
const WEIGHT_OF_A_RECORD: u64 = 64;
const MEMORY_OF_A_RECORD: u64 = 400;
const MEMORY_OF_A_FORMER_INODE: u64 = 48;

/// A file with this many bytes that are not holes takes whole blocks of 512.
pub fn as_du_counts(stored: u64) -> u64 {
    stored.next_multiple_of(512)
}

#[derive(Clone)]
struct Counted {
    record: Dataset,
    /// With those of the datasets below.
    bytes: u64,
}

#[derive(Clone)]
struct Members {
    lineage: Lineage,
    /// With those that only snapshots have.
    inodes: u64,
    bytes: u64,
    last_changed: SnapshotId,
}

#[derive(Clone, Default)]
pub struct Datasets {
    records: Table<Counted>,
    children: OrdSet<(DatasetId, DatasetId)>,
    /// The pool's own has no entry.
    members: Table<Members>,
    lineages_by_dataset: OrdSet<(DatasetId, LineageId)>,
    /// The inodes that only snapshots have, unless their lineage is the pool's.
    pub(super) former: OrdMap<Ino, LineageId>,
    bytes_of_the_pool: u64,
    pool_last_changed: SnapshotId,
    weight_of_lineages: u64,
    /// How many have a setting of compression.
    compressing: usize,
    /// The same for `fast`.
    setting_fast: usize,
    /// Counts the changes to records.
    pub revision: u64,
}

impl Datasets {
    /// Whether any inode is or was in a dataset, or may be.
    pub fn are_in_use(&self) -> bool {
        self.members.len() > 0 || self.records.len() > 0
    }

    pub fn count(&self) -> usize {
        self.records.len()
    }

    pub fn get(&self, id: DatasetId) -> Option<&Dataset> {
        self.records.get(id.0.0).map(|counted| &counted.record)
    }

    pub fn exists(&self, id: DatasetId) -> bool {
        id == DatasetId::POOL || self.get(id).is_some()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Dataset> {
        self.records.iter_from(0).map(|entry| &entry.1.record)
    }

    pub fn children(&self, id: DatasetId) -> impl Iterator<Item = DatasetId> {
        self.children.range((id, *DatasetId::ALL.start())..=(id, *DatasetId::ALL.end())).map(|pair| pair.1)
    }

    /// A dataset and those above it, short of the pool.
    pub fn upwards(&self, id: DatasetId) -> impl Iterator<Item = &Dataset> {
        std::iter::successors(self.get(id), |dataset| self.get(dataset.parent))
    }

    /// A dataset and those below it, parents first. It does not go into those that fail `enters`.
    pub fn below(&self, top: DatasetId, enters: impl Fn(&Dataset) -> bool) -> Vec<DatasetId> {
        let (mut found, mut next) = (vec![top], 0);
        while let Some(&parent) = found.get(next) {
            found.extend(self.children(parent).filter(|&child| self.get(child).is_some_and(&enters)));
            next += 1;
        }
        found
    }

    pub fn is_within(&self, id: DatasetId, top: DatasetId) -> bool {
        top == DatasetId::POOL || self.upwards(id).any(|dataset| dataset.id == top)
    }

    /// The nearest value of a setting and where it is set, unless it is the pool's.
    pub fn inherited<T>(
        &self,
        id: DatasetId,
        setting: impl Fn(&DatasetSettings) -> Option<T>,
    ) -> Option<(T, DatasetId)> {
        self.upwards(id).find_map(|dataset| Some((setting(&dataset.settings)?, dataset.id)))
    }

    pub fn is_replicated(&self, id: DatasetId) -> bool {
        self.inherited(id, |settings| settings.replicate).is_none_or(|found| found.0)
    }

    pub fn any_sets_fast(&self) -> bool {
        self.setting_fast > 0
    }

    pub fn any_sets_compression(&self) -> bool {
        self.compressing > 0
    }

    /// Those of its files and of the datasets below.
    pub fn bytes(&self, id: DatasetId) -> u64 {
        match self.records.get(id.0.0) {
            Some(counted) => counted.bytes,
            None if id == DatasetId::POOL => self.bytes_of_the_pool,
            None => 0,
        }
    }

    pub fn lineage(&self, id: LineageId) -> &Lineage {
        self.members.get(id.0.into()).map_or(Lineage::of_the_pool(), |members| &members.lineage)
    }

    pub fn has_lineage(&self, id: LineageId) -> bool {
        id == LineageId::POOL || self.members.get(id.0.into()).is_some()
    }

    pub fn lineages(&self) -> impl Iterator<Item = (LineageId, &Lineage)> {
        let others = self.members.iter_from(0).map(|(id, members)| (LineageId(id as u32), &members.lineage));
        [(LineageId::POOL, Lineage::of_the_pool())].into_iter().chain(others)
    }

    /// Those that are in a dataset now.
    pub fn lineages_of(&self, id: DatasetId) -> impl Iterator<Item = LineageId> {
        let own = if id == DatasetId::POOL { Some(LineageId::POOL) } else { None };
        let others = self.lineages_by_dataset.range((id, LineageId(0))..=(id, LineageId(u32::MAX)));
        own.into_iter().chain(others.map(|pair| pair.1))
    }

    pub fn is_unused(&self, id: LineageId) -> bool {
        self.members.get(id.0.into()).is_some_and(|members| members.inodes == 0)
    }

    /// Ids that no lineage has.
    pub fn free_lineage_ids(&self) -> impl Iterator<Item = LineageId> {
        let last = self.members.last_key().unwrap_or(0) as u32;
        (last..u32::MAX).chain(0..last).map(|id| LineageId(id + 1)).filter(|&id| !self.has_lineage(id))
    }

    pub(in crate::meta) fn former_inodes(&self) -> impl Iterator<Item = (Ino, LineageId)> {
        self.former.iter().map(|(&ino, &lineage)| (ino, lineage))
    }

    pub(in crate::meta) fn former_lineage(&self, ino: Ino) -> LineageId {
        self.former.get(&ino).copied().unwrap_or_default()
    }

    /// The highest layer that has been given an old value of a lineage.
    pub fn last_changed(&self, id: LineageId) -> SnapshotId {
        self.members.get(id.0.into()).map_or(self.pool_last_changed, |members| members.last_changed)
    }

    pub(in crate::meta) fn note_change(&mut self, id: LineageId, layer: SnapshotId) {
        if self.last_changed(id) < layer {
            let members = self.members.get_mut(id.0.into());
            *members.map_or(&mut self.pool_last_changed, |members| &mut members.last_changed) = layer;
        }
    }

    pub(in crate::meta) fn weight(&self) -> u64 {
        WEIGHT_OF_A_RECORD * self.records.len() as u64 + self.weight_of_lineages
    }

    pub(in crate::meta) fn memory(&self) -> u64 {
        MEMORY_OF_A_RECORD * (self.records.len() + self.members.len()) as u64
            + MEMORY_OF_A_FORMER_INODE * self.former.len() as u64
    }

    /// Has `new` bytes count in place of `old`, from a dataset up.
    fn recount(&mut self, mut id: DatasetId, old: u64, new: u64) {
        while let Some(counted) = self.records.get_mut(id.0.0) {
            counted.bytes = counted.bytes - old + new;
            id = counted.record.parent;
        }
    }

    /// Takes note that a file has gone from `old` bytes that are not holes to `new`.
    pub(in crate::meta) fn count_bytes(&mut self, id: LineageId, old: u64, new: u64) {
        let (old, new) = (as_du_counts(old), as_du_counts(new));
        self.bytes_of_the_pool = self.bytes_of_the_pool.wrapping_sub(old).wrapping_add(new);
        if old != new
            && let Some(members) = self.members.get_mut(id.0.into())
        {
            members.bytes = members.bytes - old + new;
            let dataset = members.lineage.now();
            self.recount(dataset, old, new);
        }
    }

    /// Takes note that an inode has left the lineage `from` for `to`. Inodes come from the pool's, and go to it.
    pub(in crate::meta) fn count_inode(&mut self, from: LineageId, to: LineageId) {
        if from != to {
            self.members.get_mut(from.0.into()).into_iter().for_each(|members| members.inodes -= 1);
            self.members.get_mut(to.0.into()).into_iter().for_each(|members| members.inodes += 1);
        }
    }

    /// Sets the lineage of an inode that is not in the present.
    pub(in crate::meta) fn set_former(&mut self, ino: Ino, lineage: LineageId) {
        let old = if lineage == LineageId::POOL {
            self.former.remove(&ino)
        } else {
            self.former.insert(ino, lineage)
        };
        self.count_inode(old.unwrap_or_default(), lineage);
    }

    pub(super) fn set_lineage(&mut self, id: LineageId, lineage: Option<&Lineage>) -> Option<()> {
        if id == LineageId::POOL || (lineage.is_none() && !self.is_unused(id)) {
            return None;
        }
        let old = self.members.remove(id.0.into());
        if let Some(old) = &old {
            self.recount(old.lineage.now(), old.bytes, 0);
            self.lineages_by_dataset.remove(&(old.lineage.now(), id));
            self.weight_of_lineages -= old.lineage.weight();
        }
        let Some(lineage) = lineage.cloned() else { return Some(()) };
        let (inodes, bytes, last_changed) =
            old.map_or(Default::default(), |old| (old.inodes, old.bytes, old.last_changed));
        self.recount(lineage.now(), 0, bytes);
        self.lineages_by_dataset.insert((lineage.now(), id));
        self.weight_of_lineages += lineage.weight();
        self.members.insert(id.0.into(), Members { lineage, inodes, bytes, last_changed })
    }

    /// Whether a record's parent exists, and does not lie below it.
    pub fn can_take(&self, record: &Dataset) -> bool {
        record.id > DatasetId::POOL && self.exists(record.parent) && !self.is_within(record.parent, record.id)
    }

    /// Gives the bytes that it had.
    fn take_out(&mut self, id: DatasetId) -> Option<u64> {
        let Counted { record, bytes } = self.records.remove(id.0.0)?;
        self.recount(record.parent, bytes, 0);
        self.children.remove(&(record.parent, id));
        self.setting_fast -= usize::from(record.settings.fast.is_some());
        self.compressing -= usize::from(record.settings.compression.is_some());
        Some(bytes)
    }

    pub(super) fn define(&mut self, record: Dataset) -> Option<()> {
        if !self.can_take(&record) {
            return None;
        }
        let bytes = self.take_out(record.id).unwrap_or_else(|| {
            self.lineages_of(record.id)
                .filter_map(|id| self.members.get(id.0.into()))
                .map(|members| members.bytes)
                .sum()
        });
        self.recount(record.parent, 0, bytes);
        self.children.insert((record.parent, record.id));
        self.setting_fast += usize::from(record.settings.fast.is_some());
        self.compressing += usize::from(record.settings.compression.is_some());
        self.revision += 1;
        self.records.insert(record.id.0.0, Counted { record, bytes })
    }

    pub(super) fn remove(&mut self, id: DatasetId) -> Option<()> {
        if self.children(id).next().is_some() {
            return None;
        }
        self.revision += 1;
        self.take_out(id).map(drop)
    }
}
