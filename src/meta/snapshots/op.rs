//! The ops of the feature `snapshots`. The order of the variants and of their fields is part of the disk format.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::layers::{Name, Old};
use super::merge::Portion;
use super::{Facts, MAX_INO, MoreTerms, Origin, Snapshot, SnapshotId, Terms, check_snapshot_name};
use crate::meta::apply::Freed;
use crate::meta::datasets::DatasetId;
use crate::meta::directory::is_fit_name;
use crate::meta::snapshots::{merge, stake};
use crate::meta::{Ino, MAX_FILE_SIZE, Op, Piece, Tree};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotOp {
    Take(Snapshot),
    Delete(SnapshotId),
    Merge {
        layer: SnapshotId,
        portion: Portion,
    },
    Terms(Terms),
    /// In a journal, old values follow from the other ops, and these three only make holes of those that nothing shows.
    OldInode {
        layer: SnapshotId,
        ino: Ino,
        facts: Option<Facts>,
    },
    OldRange {
        layer: SnapshotId,
        ino: Ino,
        offset: u64,
        old: Old,
        shared: bool,
    },
    OldEntry {
        layer: SnapshotId,
        directory: Ino,
        name: Bytes,
        ino: Option<Ino>,
    },
    /// This and the rest need the feature `datasets`. `Take` covers the pool alone.
    TakeOf(Snapshot, Vec<DatasetId>),
    /// Takes datasets out of a snapshot. Their old values stay in its layer until they are shed.
    Uncover(SnapshotId, Vec<DatasetId>),
    /// `Merge`, for the inodes from `first` on that a snapshot no longer covers.
    Shed {
        layer: SnapshotId,
        first: Ino,
        portion: Portion,
    },
    Hold {
        id: SnapshotId,
        datasets: Vec<DatasetId>,
        is_held: bool,
    },
    MoreTerms(MoreTerms),
}

impl SnapshotOp {
    /// A snapshot of the pool alone needs no further feature.
    pub fn taking(snapshot: Snapshot, datasets: Vec<DatasetId>) -> SnapshotOp {
        if datasets == [DatasetId::POOL] {
            SnapshotOp::Take(snapshot)
        } else {
            SnapshotOp::TakeOf(snapshot, datasets)
        }
    }
}

impl From<SnapshotOp> for Op {
    fn from(op: SnapshotOp) -> Op {
        Op::Snapshots(Box::new(op))
    }
}

impl Tree {
    pub(in crate::meta) fn apply_to_snapshots(&mut self, op: &SnapshotOp, freed: &mut Freed) -> Option<()> {
        match *op {
            SnapshotOp::Take(ref snapshot) => self.take_snapshot(snapshot, &[DatasetId::POOL]),
            SnapshotOp::TakeOf(ref snapshot, ref datasets) => self.take_snapshot(snapshot, datasets),
            SnapshotOp::Uncover(id, ref datasets) => {
                self.snapshots.get(id)?;
                datasets.iter().for_each(|&dataset| self.snapshots.covers.remove(id, dataset));
                self.snapshots.shedding.insert(id, Ino(0));
                Some(())
            }
            SnapshotOp::Shed { layer, first, ref portion } => {
                self.snapshots.get(layer)?;
                merge::shed(self, layer, first, portion, freed);
                Some(())
            }
            SnapshotOp::Hold { id, ref datasets, is_held } => {
                datasets.iter().for_each(|&dataset| self.snapshots.covers.set_held(id, dataset, is_held));
                Some(())
            }
            SnapshotOp::MoreTerms(terms) => {
                self.snapshots.more_terms = terms;
                Some(())
            }
            SnapshotOp::Delete(id) => {
                let snapshot = self.snapshots.list.remove(&id)?;
                self.snapshots.by_uid.remove(&snapshot.uid.0);
                self.replicas.arrivals.remove(&id);
                self.snapshots.by_name.remove(&(snapshot.name.clone(), id));
                for dataset in Vec::from_iter(self.snapshots.covers.datasets(id)) {
                    self.snapshots.covers.remove(id, dataset);
                }
                self.snapshots.shedding.remove(&id);
                self.snapshots.deleted.insert(id);
                Some(())
            }
            SnapshotOp::Merge { layer, ref portion } => {
                let is_deleted = layer <= self.snapshots.terms.last_id && self.snapshots.get(layer).is_none();
                is_deleted.then(|| merge::apply(self, layer, portion, freed))
            }
            SnapshotOp::Terms(ref terms) => {
                let fits = (self.snapshots.terms.last_id..SnapshotId::END).contains(&terms.last_id);
                fits.then(|| self.snapshots.terms = Arc::new(terms.clone()))
            }
            SnapshotOp::OldInode { layer, ino, ref facts } => {
                self.note_layer(layer)?;
                if !facts.as_ref().is_none_or(|facts| facts.description.is_consistent()) {
                    return None;
                }
                self.snapshots.layers.add_version(ino, layer, facts.clone())
            }
            SnapshotOp::OldRange { layer, ino, offset, old, shared } => {
                offset.checked_add(old.size()).filter(|&end| offset < end && end <= MAX_FILE_SIZE)?;
                if let Old::Data(extent) = old {
                    if !self.segments.holds(extent) {
                        return None;
                    }
                    self.segments.update(extent.segment, |usage| usage.shared |= shared);
                }
                let touched = self.put_old(ino, layer, offset, old)?;
                self.drop_unused(touched, freed);
                Some(())
            }
            SnapshotOp::OldEntry { layer, directory, ref name, ino } => {
                if !is_fit_name(name) {
                    return None;
                }
                self.note_layer(layer)?;
                self.snapshots.layers.add_entry(directory, &Name::from(&name[..]), layer, ino)
            }
        }
    }

    fn take_snapshot(&mut self, snapshot: &Snapshot, datasets: &[DatasetId]) -> Option<()> {
        let snapshots = &mut self.snapshots;
        let is_named = snapshot.origin != Origin::Blank;
        let has_fit_name = if is_named {
            check_snapshot_name(&snapshot.name).is_ok()
                && (!datasets.contains(&DatasetId::POOL) || snapshots.named(&snapshot.name).is_none())
        } else {
            snapshot.name.is_empty()
        };
        let least_ino = snapshots.newest().map_or(Ino::ROOT, |newest| newest.next_ino);
        let follows = (snapshots.next_id()..SnapshotId::END).contains(&snapshot.id)
            && (least_ino..=self.next_ino.min(MAX_INO)).contains(&snapshot.next_ino);
        if !has_fit_name || !follows || datasets.is_empty() {
            return None;
        }
        Arc::make_mut(&mut snapshots.terms).last_id = snapshot.id;
        snapshots.by_name.extend(is_named.then(|| (snapshot.name.clone(), snapshot.id)));
        snapshots.by_uid.insert(snapshot.uid.0, snapshot.id);
        snapshots.list.insert(snapshot.id, Arc::new(snapshot.clone()));
        datasets.iter().for_each(|&dataset| snapshots.covers.add(snapshot.id, dataset));
        self.snapshots.stake = stake::fresh(self);
        Some(())
    }

    /// A checkpoint tells of a deleted snapshot only by its old values.
    fn note_layer(&mut self, layer: SnapshotId) -> Option<()> {
        if layer > self.snapshots.terms.last_id {
            return None;
        }
        if self.snapshots.get(layer).is_none() {
            self.snapshots.deleted.insert(layer);
        }
        Some(())
    }

    /// The ops that give a tree, once it is built, these snapshots.
    pub fn describe_snapshots(&self, emit: &mut impl FnMut(Op)) {
        let snapshots = &self.snapshots;
        if snapshots.more_terms != MoreTerms::default() {
            emit(SnapshotOp::MoreTerms(snapshots.more_terms).into());
        }
        if !snapshots.are_in_use() {
            return;
        }
        let mut emit = |op: SnapshotOp| emit(op.into());
        for (&id, snapshot) in &snapshots.list {
            emit(SnapshotOp::taking((**snapshot).clone(), snapshots.covers.datasets(id).collect()));
            let datasets: Vec<DatasetId> = snapshots.covers.held(id).collect();
            if !datasets.is_empty() {
                emit(SnapshotOp::Hold { id, datasets, is_held: true });
            }
        }
        snapshots.shedding.keys().for_each(|&id| emit(SnapshotOp::Uncover(id, Vec::new())));
        emit(SnapshotOp::Terms((*snapshots.terms).clone()));
        for (ino, layer, version) in snapshots.layers.versions_from(Ino(0)) {
            emit(SnapshotOp::OldInode { layer, ino, facts: version.facts.clone() });
            for (offset, &old) in version.ranges.iter() {
                let shared = matches!(old, Old::Data(extent) if self.segments.is_shared(extent.segment));
                emit(SnapshotOp::OldRange { layer, ino, offset, old, shared });
            }
        }
        for (directory, name, layer, ino) in snapshots.layers.entries_from(Ino(0)) {
            emit(SnapshotOp::OldEntry { layer, directory, name: Bytes::copy_from_slice(name), ino });
        }
    }
}
