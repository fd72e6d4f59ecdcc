//! What counts against the quotas of datasets: the bytes in the tree, and those that are on their way there.
//!
//! A written byte counts from the call that brings it, unless it lies over another. So that call is the
//! one that is refused, and nothing is refused when it lands.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::meta::datasets::{DatasetId, DatasetOp, as_du_counts};
use crate::meta::{Ino, Inode, Op, RangeMap, Tree};
use crate::store::Files;

#[derive(Clone, Copy)]
struct Charge {
    /// The file's bytes in the tree.
    stored: u64,
    /// Its unwritten bytes that lie over none of those.
    added: u64,
    dataset: DatasetId,
}

impl Charge {
    fn amount(&self) -> u64 {
        as_du_counts(self.stored + self.added) - as_du_counts(self.stored)
    }
}

/// What unwritten bytes will add to datasets. The pool itself has no quota, and is not counted.
#[derive(Default)]
pub struct Charges {
    files: BTreeMap<Ino, Charge>,
    /// With those of the datasets below.
    totals: BTreeMap<DatasetId, u64>,
}

fn stored(tree: &Tree, ino: Ino) -> u64 {
    tree.inode(ino).and_then(Inode::extents).map_or(0, RangeMap::bytes)
}

impl Charges {
    pub fn added(&self, ino: Ino) -> u64 {
        self.files.get(&ino).map_or(0, |charge| charge.added)
    }

    pub fn set(&mut self, tree: &Tree, ino: Ino, added: u64) {
        if let Some(old) = self.files.remove(&ino) {
            tree.datasets
                .upwards(old.dataset)
                .for_each(|dataset| *self.totals.entry(dataset.id).or_default() -= old.amount());
        }
        let new = Charge { stored: stored(tree, ino), added, dataset: tree.dataset_of(ino) };
        if added > 0 && new.dataset != DatasetId::POOL {
            tree.datasets
                .upwards(new.dataset)
                .for_each(|dataset| *self.totals.entry(dataset.id).or_default() += new.amount());
            self.files.insert(ino, new);
        }
    }

    /// After `op` has been applied.
    pub fn follow(&mut self, tree: &Tree, op: &Op) {
        match *op {
            _ if self.files.is_empty() => self.totals.clear(),
            Op::Map { ino, .. } | Op::Punch { ino, .. } | Op::Resize { ino, .. }
                if let Some(&old) = self.files.get(&ino) =>
            {
                // Only written bytes come as an extent that nothing shares.
                let has_landed = matches!(op, Op::Map { shared: false, .. });
                let landed = if has_landed { stored(tree, ino) - old.stored } else { 0 };
                self.set(tree, ino, old.added.saturating_sub(landed));
            }
            Op::Evict { ino } => self.set(tree, ino, 0),
            Op::Datasets(ref op) if !matches!(**op, DatasetOp::Assign(..)) => {
                let old = std::mem::take(self);
                old.files.into_iter().for_each(|(ino, charge)| self.set(tree, ino, charge.added));
            }
            _ => {}
        }
    }
}

/// The quota that leaves a dataset the least room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub limit: u64,
    pub used: u64,
}

impl Quota {
    pub fn left(&self) -> u64 {
        self.limit.saturating_sub(self.used)
    }
}

pub struct Quotas<'a>(pub &'a Files);

impl Quotas<'_> {
    /// By a dataset and those below it.
    pub fn used(&self, dataset: DatasetId) -> u64 {
        self.0.tree().datasets.bytes(dataset)
            + self.0.ledger.charges.totals.get(&dataset).copied().unwrap_or(0)
    }

    /// Of those from `dataset` up, as far as they pass `applies`.
    fn tightest(&self, dataset: DatasetId, applies: impl Fn(DatasetId) -> bool) -> Option<Quota> {
        let limited = self
            .0
            .tree()
            .datasets
            .upwards(dataset)
            .filter_map(|dataset| Some((dataset.id, dataset.settings.quota?)));
        limited
            .filter(|entry| applies(entry.0))
            .map(|(id, limit)| Quota { limit, used: self.used(id) })
            .min_by_key(Quota::left)
    }

    pub fn of(&self, ino: Ino) -> Option<Quota> {
        self.tightest(self.0.tree().dataset_of(ino), |_| true)
    }

    /// The bytes in `range` of a file that are not in the tree, and those of them that are not on their way either.
    pub(in crate::store) fn gaps(&self, ino: Ino, range: Range<u64>) -> (u64, u64) {
        let mut unwritten = RangeMap::Empty;
        self.0.unwritten(ino, range.clone()).for_each(|(offset, bytes)| {
            unwritten.insert(offset, Span(bytes.len() as u64), &mut |_, _, _| {})
        });
        let gaps = self
            .0
            .tree()
            .inode(ino)
            .and_then(Inode::extents)
            .into_iter()
            .flat_map(|extents| extents.gaps(range.clone()));
        let len = |gap: Range<u64>| gap.end - gap.start;
        gaps.fold((0, 0), |(all, holes), gap| {
            (all + len(gap.clone()), holes + unwritten.gaps(gap).map(len).sum::<u64>())
        })
    }

    /// The bytes in `range` of a file that are no hole.
    pub fn data_in(&self, ino: Ino, range: Range<u64>) -> u64 {
        range.end - range.start - self.gaps(ino, range).1
    }

    /// Whether `range` of a file may come to have as many bytes as `data` gives, and holes for the rest.
    pub fn allow(&self, ino: Ino, range: Range<u64>, data: impl FnOnce() -> u64) -> bool {
        let Some(quota) = self.of(ino) else { return true };
        let before = stored(self.0.tree(), ino) + self.0.ledger.charges.added(ino);
        let after = before.saturating_sub(self.data_in(ino, range)) + data();
        as_du_counts(after).saturating_sub(as_du_counts(before)) <= quota.left()
    }

    /// Whether `bytes` more may be in the dataset `to`, if they are in `from` now.
    pub fn allow_move(&self, bytes: u64, from: DatasetId, to: DatasetId) -> bool {
        self.tightest(to, |limited| !self.0.tree().datasets.is_within(from, limited))
            .is_none_or(|quota| bytes <= quota.left())
    }
}

#[derive(Clone, Copy)]
struct Span(u64);

impl crate::meta::Piece for Span {
    fn size(&self) -> u64 {
        self.0
    }

    fn part(&self, range: Range<u64>) -> Span {
        Span(range.end - range.start)
    }
}
