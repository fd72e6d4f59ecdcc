//! Getting wanted planes by the cheapest plan that works, column by column.
//!
//! A plan is read; columns in which a block turns out bad are planned again
//! without it. So a segment survives damage to more than `r` shards, as long as
//! no column has too much.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::rows::{Patience, Row, Rows};
use crate::code::{Plan, Plane, ShardSet, Source, Want};

/// For each set of bad planes, the plan and the columns that have that set.
pub type Plans = Vec<(Arc<Plan>, Vec<usize>)>;

/// A wanted plane's index and a column.
pub type Block = (usize, usize);

impl Rows<'_> {
    /// Loads what `wanted` takes. The shards in `avoid`, and those that do not
    /// answer within `patience`, are used only if the others are not enough.
    pub fn fetch(&mut self, wanted: &[Want], mut avoid: ShardSet, patience: Option<Patience>) -> Plans {
        loop {
            let gone = self.segment.shards_where(|disk| !self.pool.drive(disk).is_readable());
            let late = self.late().without(gone);
            let plans = self.plan(wanted, avoid.union(gone).union(late));
            let incomplete = plans.iter().any(|(plan, _)| plan.sources.contains(&Source::Lost));
            if incomplete && !gone.includes(avoid) {
                avoid = ShardSet::EMPTY;
                continue;
            }
            if incomplete && !self.late().is_empty() {
                self.await_late();
                continue;
            }
            let reads = plans.iter().flat_map(|(plan, _)| &plan.reads);
            let needed: BTreeSet<Plane> =
                reads.filter(|plane| !self.loaded.contains_key(plane)).copied().collect();
            if !needed.is_empty() {
                let needed: Vec<Plane> = needed.into_iter().collect();
                self.load(&needed, patience);
                let is_good = |plane: &Plane| self.loaded.get(plane).is_some_and(|row| row.bad.is_empty());
                if !incomplete && needed.iter().all(is_good) {
                    return plans;
                }
            } else if !incomplete || !self.retry_failed() {
                return plans;
            }
        }
    }

    /// The wanted planes as the disks gave them, if that is all that `plans` ask for.
    pub fn as_stored(&self, plans: &Plans) -> Option<Vec<Bytes>> {
        let [(plan, _)] = &plans[..] else { return None };
        let stored = |source: &Source| match *source {
            Source::Read(input) => self.loaded[&plan.reads[input]].whole(),
            Source::Computed(_) | Source::Lost => None,
        };
        plan.sources.iter().map(stored).collect()
    }

    pub fn plan(&self, wanted: &[Want], offline: ShardSet) -> Plans {
        let mut bad_in: Vec<Vec<Plane>> = vec![Vec::new(); self.columns.len()];
        for (&plane, row) in &self.loaded {
            row.bad.iter().for_each(|&column| bad_in[column].push(plane));
        }
        let mut groups: BTreeMap<Vec<Plane>, Vec<usize>> = BTreeMap::new();
        for (column, bad) in bad_in.into_iter().enumerate() {
            groups.entry(bad).or_default().push(column);
        }
        groups
            .into_iter()
            .map(|(bad, columns)| (self.segment.code.plan(wanted, offline, &bad), columns))
            .collect()
    }

    /// Runs loaded plans. `targets` has room for the columns of each wanted
    /// plane, `pitch` bytes apart. Returns the blocks that are lost, which are zeroed.
    pub fn deliver<'p>(
        &self,
        plans: impl Iterator<Item = (&'p Plan, &'p [usize])>,
        targets: &mut [&mut [u8]],
        pitch: usize,
    ) -> Vec<Block> {
        let block = self.segment.geometry.block();
        let mut lost = Vec::new();
        for (plan, columns) in plans {
            let rows: Vec<_> = plan.reads.iter().map(|plane| &self.loaded[plane]).collect();
            if pitch == self.segment.geometry.stride() && self.deliver_at_once(plan, &rows, targets).is_some()
            {
                continue;
            }
            let mut inputs = Vec::with_capacity(rows.len());
            for &column in columns {
                inputs.clear();
                inputs.extend(rows.iter().map(|row| row.block(column, self.segment)));
                let mut outputs = Vec::new();
                for (index, (source, target)) in plan.sources.iter().zip(targets.iter_mut()).enumerate() {
                    let target = &mut target[column * pitch..][..block];
                    match *source {
                        Source::Read(input) => target.copy_from_slice(inputs[input]),
                        // Outputs are numbered in the order of the wanted planes.
                        Source::Computed(_) => outputs.push(target),
                        Source::Lost => {
                            target.fill(0);
                            lost.push((index, column));
                        }
                    }
                }
                plan.program.run(&inputs, &mut outputs);
            }
        }
        lost
    }

    /// With no bad block, one run over whole rows will do, and is quicker. It leaves nonsense where the checksums go.
    fn deliver_at_once(&self, plan: &Plan, rows: &[&Row], targets: &mut [&mut [u8]]) -> Option<()> {
        let is_computed = |source: &Source| matches!(source, Source::Computed(_));
        if !plan.sources.iter().all(is_computed) || self.loaded.values().any(|row| !row.bad.is_empty()) {
            return None;
        }
        let framed: Vec<Bytes> = rows.iter().map(|row| row.whole()).collect::<Option<_>>()?;
        plan.program.run(&Vec::from_iter(framed.iter().map(|row| &row[..])), targets);
        Some(())
    }
}

pub fn borrowed(plans: &Plans) -> impl Iterator<Item = (&Plan, &[usize])> {
    plans.iter().map(|(plan, columns)| (&**plan, &columns[..]))
}
