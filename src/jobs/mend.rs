//! Putting one segment's shards where they belong: the work shared by rebuild,
//! scrub, draining and rebalancing.
//!
//! A shard that could not be made whole never takes the place of an old one.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::Arc;

use super::targets::shards_of;
use super::{JobError, Tally};
use crate::base::budget::Loan;
use crate::base::text;
use crate::code::ShardSet;
use crate::disk::Access;
use crate::pool::{DiskId, EventKind, Lane, Role};
use crate::segment::{self, Drafts, Findings, Minimize, Segment, ShardName};
use crate::store::{Compactor, Maintenance, Store, StoreError};

/// Shards that are written, but neither durable nor recorded.
#[must_use]
pub struct Made {
    pub segment: Arc<Segment>,
    /// The segment as it is with them.
    placed: Segment,
    drafts: Drafts,
    incomplete: ShardSet,
    traffic: Tally,
}

/// The memory that [`make`] takes for `wanted`.
pub fn memory_for(store: &Store, segment: &Segment, wanted: ShardSet, minimize: Minimize) -> usize {
    let read = match minimize {
        Minimize::Read => {
            segment::runs_to_rebuild(&store.pool, segment, wanted).iter().map(|run| run.1).sum()
        }
        Minimize::Transfer => segment.stored_bytes(),
    };
    read + wanted.len() * segment.shard_bytes()
}

/// Makes and stores the shards of `deliveries`, and gives those that are now whole and recorded.
pub fn deliver(
    store: &Store,
    _: &Maintenance,
    segment: Arc<Segment>,
    deliveries: &[(usize, DiskId)],
    tally: &mut Tally,
) -> ShardSet {
    if deliveries.is_empty() || !segment.is_in_reach(&store.pool) {
        return ShardSet::EMPTY;
    }
    let loan = store.workspace.take(memory_for(store, &segment, shards_of(deliveries), Minimize::Read));
    let made = make(store, segment, deliveries, Minimize::Read, loan, || {});
    publish(store, vec![made], tally)[0]
}

/// Reads, computes and writes the shards of `deliveries`, and tells when it `has_read`.
pub(super) fn make(
    store: &Store,
    segment: Arc<Segment>,
    deliveries: &[(usize, DiskId)],
    minimize: Minimize,
    mut loan: Loan,
    has_read: impl FnOnce(),
) -> Made {
    let mut findings = Findings::default();
    let turn = store.turn_to_fetch();
    let mut rebuilt = segment::rebuild(&store.pool, &segment, shards_of(deliveries), minimize, &mut findings);
    drop(turn);
    loan.shrink_to(deliveries.len() * segment.shard_bytes());
    has_read();
    store.damage.report(&segment, &findings);
    if findings.is_undecided {
        tell_of_contradiction(store, &segment);
    }
    let mut placed = rebuilt.segment;
    deliveries.iter().for_each(|&(shard, disk)| placed.record.disks[shard] = disk);
    let final_loss = store.segment(segment.id).is_some_and(|now| findings.are_conclusive(now.damaged))
        && lacks_no_disk(store, &segment);
    rebuilt.shards.retain(|&(shard, _)| {
        !rebuilt.incomplete.contains(shard)
            || (final_loss && displaces_nothing(store, &segment, &placed, shard))
    });
    let drafts = Drafts::write(&store.pool, Lane::Repaired, &placed, rebuilt.shards);
    let traffic = Tally {
        bytes_read: findings.traffic.bytes,
        read_requests: findings.traffic.requests,
        bytes_transferred: findings.transferred(),
        ..Tally::default()
    };
    Made { segment, placed, drafts, incomplete: rebuilt.incomplete, traffic }
}

fn tell_of_contradiction(store: &Store, segment: &Segment) {
    let files = BTreeSet::from_iter(store.tree().references(segment.id).iter().map(|found| found.ino.0));
    let text = format!(
        "a segment is not rebuilt: its shards contradict each other, and too few are left to tell which is wrong. \
         Restore its {} from a backup; `find -inum` finds the first by {:?}",
        text::count(files.len(), "file"),
        Vec::from_iter(files.iter().take(8))
    );
    log::error!("{text}");
    store.pool.events.note(EventKind::JobFailed, text);
}

impl Made {
    pub fn shards(&self) -> ShardSet {
        self.drafts.shards()
    }

    /// Each with its size.
    pub fn disks(&self) -> impl Iterator<Item = (DiskId, u64)> {
        self.shards().iter().map(|shard| (self.placed.disks[shard], self.placed.shard_bytes() as u64))
    }

    pub fn discard(self, store: &Store, tally: &mut Tally) {
        tally.add_traffic(&self.traffic);
        self.drafts.discard(&store.pool, Lane::Repair);
    }
}

/// Makes the shards durable and records them. Gives, for each of `batch`, those that are now whole.
pub(super) fn publish(store: &Store, batch: Vec<Made>, tally: &mut Tally) -> Vec<ShardSet> {
    let split = |made: Made| {
        tally.add_traffic(&made.traffic);
        (made.drafts, (made.segment, made.placed, made.incomplete))
    };
    let (drafts, rest): (Vec<_>, Vec<_>) = batch.into_iter().map(split).unzip();
    let mut wholes = Vec::new();
    for (stored, (segment, placed, incomplete)) in
        Drafts::publish(&store.pool, Lane::Repair, drafts).into_iter().zip(rest)
    {
        let whole = stored.without(incomplete);
        tally.bytes_written += (stored.len() * segment.shard_bytes()) as u64;
        if !stored.is_empty() {
            tally.reed_solomon_bytes += (segment.code.shape.data * segment.shard_bytes()) as u64;
        }
        store.damage.record_repair(&placed, |record| {
            stored.iter().for_each(|shard| record.disks[shard] = placed.disks[shard]);
            record.absent = record.absent.without(stored);
            record.damaged = record.damaged.union(stored).without(whole);
            record.drift.retain(|drift| !stored.contains(drift.shard.into()));
            record
                .drift
                .extend(placed.drift.iter().filter(|drift| stored.contains(drift.shard.into())).cloned());
            record.drift.sort_by_key(|drift| drift.shard);
        });
        store.damage.suspects.clear(segment.id, stored);
        store.damage.reassess(&segment);
        wholes.push(whole);
    }
    wholes
}

/// Whether no active disk with a shard of `segment` is away. One that is may still come back.
fn lacks_no_disk(store: &Store, segment: &Segment) -> bool {
    let membership = &store.settings().membership;
    let is_away = |disk| membership.role(disk) == Some(Role::Active) && !store.pool.drive(disk).is_readable();
    segment.shards_where(is_away).is_empty()
}

/// Whether a shard with holes can be stored as `placed` says without giving up a block that may
/// still exist: its old disk was emptied where it stood, and no file is in the way.
fn displaces_nothing(store: &Store, segment: &Segment, placed: &Segment, shard: usize) -> bool {
    let old = segment.disks[shard];
    let new = placed.disks[shard];
    let membership = &store.settings().membership;
    let location = |disk| membership.get(disk).map(|member| &member.location);
    if old == new || location(old) != location(new) {
        return false;
    }
    let name = ShardName { segment: segment.id, shard }.to_string();
    let found =
        store.pool.drive(new).submit(Lane::Chores, move |disk| disk.read(&name, 0..1, Access::Cached)).wait();
    found.is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

/// Gives full protection to all that can be read of a segment which repair cannot make whole.
/// Its shards stay as they are for as long as a file needs what it has lost. Tells whether it is gone.
pub fn evacuate(store: &Store, segment: &Segment) -> Result<bool, JobError> {
    let Some(now) = store.segment(segment.id) else { return Ok(true) };
    if !now.lost.is_empty() && lacks_no_disk(store, &now) {
        let mut compactor = Compactor::evacuating(&store.upkeep, &now);
        loop {
            match compactor.step() {
                Ok(Some(_)) => {}
                Ok(None) | Err(StoreError::NoSpace) => break,
                Err(error) => return Err(error.into()),
            }
        }
    }
    Ok(store.segment(segment.id).is_none())
}
