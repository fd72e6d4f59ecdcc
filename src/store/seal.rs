//! Giving bytes shards: those of a closed segment, in the background, and those staged in the log.

use super::claims::{Claimant, NewSegment};
use super::commit::Committer;
use super::files::Files;
use super::sealing::{Awaited, SealId};
use super::{Result, Store, StoreError};
use crate::meta::{Extent, Move, Op};
use crate::pool::{Amount, Demand, Roles, Room};
use crate::segment::{Content, Segment};

impl Store {
    /// A segment in the pool's code with its disks, and how many of those can take their shard.
    pub(super) fn place(&self, state: &mut Files, len: u32) -> Result<(Segment, usize)> {
        let code = state.layout.code.clone();
        let settings = state.tree().settings.clone();
        let mut rooms = self.pool.rooms(&settings.membership);
        Room::deduct(&mut rooms, self.claims.list().iter().flat_map(|claimed| &claimed.space));
        let tenure = state.tenure.as_mut().ok_or(StoreError::NotDurable)?;
        let demand = Demand {
            shape: code.shape,
            shard: Amount::of_file(state.layout.shard_bytes as usize),
            reserve: state.layout.reserve,
            roles: if code.spec.kind.favours_data() { Roles::Fixed } else { Roles::Mixed(tenure.rotation()) },
        };
        let id = tenure.next_segment_id().ok_or(StoreError::NotDurable)?;
        let disks = tenure.placer.place(&rooms, &demand);
        // It is spread out again when the disks are back.
        if rooms.iter().any(|room| !room.writable)
            && settings.membership.rules.groups().crowding(&disks) > code.shape.parity
        {
            state.ledger.update_settings(|settings| settings.agenda.rebalance = true);
        }
        let segment = Segment::new(id, code, len, disks);
        rooms.retain(|room| room.writable && segment.disks.contains(&room.disk));
        let data = segment.code.shape.data;
        if rooms.len() < data {
            return Err(StoreError::NotDurable);
        }
        let doubtful =
            |room: &Room| Amount { bytes: self.pool.drive(room.disk).space().1.doubtful, inodes: 0 };
        rooms.retain(|room| room.free.plus(doubtful(room)).covers(Amount::of_file(segment.shard_bytes())));
        if rooms.len() < data { Err(StoreError::NoSpace) } else { Ok((segment, rooms.len())) }
    }

    pub(super) fn start_seal(&self, id: SealId, content: Content) {
        let store = self.handle();
        self.sealers.spawn(move || {
            let outcome = store.write_segment(&content, |segment| segment.code.shape.data);
            let lacks_shards = outcome.as_ref().is_ok_and(|new| !new.segment().absent.is_empty());
            let state = &mut *store.edit();
            state.sealing.finish(id, outcome, &mut state.ledger);
            store.measure(state);
            store.review_write_rule(state);
            if lacks_shards {
                store.alarms.raise_repair();
            }
        });
    }

    /// Stores admitted bytes as a new segment, with at least as many shards as are `needed`.
    fn write_segment(&self, content: &Content, needed: impl Fn(&Segment) -> usize) -> Result<NewSegment> {
        let mut state = self.edit();
        let (segment, attainable) = self.place(&mut state, content.len())?;
        let needed = needed(&segment);
        if attainable < needed {
            return Err(StoreError::NotDurable);
        }
        let mut new = self.claims.open_for(segment, Claimant::Writer);
        drop(state);
        let _loan = self.workspace(new.segment().stored_bytes());
        let sessions: Vec<_> =
            new.segment().disks.iter().map(|&disk| (disk, self.pool.drive(disk).session())).collect();
        if new.write(&self.pool, content) >= needed {
            return Ok(new);
        }
        // A disk that only lacks room has stayed writable all along.
        let writable = new.segment().shards_where(|disk| {
            let drive = self.pool.drive(disk);
            drive.is_writable() && sessions.contains(&(disk, drive.session()))
        });
        Err(if writable.len() >= needed { StoreError::NoSpace } else { StoreError::NotDurable })
    }

    pub(super) fn await_seals(&self, awaited: Awaited) -> Result<()> {
        self.progress.wait_for(|| self.state.read().sealing.outcome(awaited))
    }

    /// Moves the staged bytes into a segment with shards, unless that would leave them on fewer disks.
    /// Only a commit stages, so holding the committer keeps them as they are.
    ///
    /// The segment gets a new id: a crash may bring the staged one back, to be filled with other bytes.
    pub(super) fn seal_staged(&self, committer: &Committer) {
        let Some((staged, content)) = self.tree().segments.staged.clone() else { return };
        let needed = |segment: &Segment| {
            let shape = segment.code.shape;
            committer.staged_copies().clamp(shape.data, shape.shards())
        };
        let Ok(new) = self.write_segment(&content, needed) else { return };
        let lacks_shards = !new.segment().absent.is_empty();
        let moves = vec![Move { from: Extent { segment: staged, at: 0, len: content.len() }, to: 0 }];
        let state = &mut *self.edit();
        new.enter(&mut state.ledger, |target| Op::Relocate { target, moves });
        self.measure(state);
        if lacks_shards {
            self.alarms.raise_repair();
        }
    }
}
