//! What is left on the disks beyond their [`Needs`], and whether a change fits into that.

use super::need::{Need, Needs, rise_for};
use super::spare::Disks;
use crate::meta::{Holdings, Tree, Waste};
use crate::pool::{Amount, Membership, Room};
use crate::store::Reach;
use crate::store::layout::Layout;

/// Where there is room for it, the journal grows as large as a checkpoint, and takes at most this share of that room.
const JOURNAL_SHARE_OF_ROOM: u64 = 4;

/// What a change adds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cost {
    /// It is never refused for space.
    Nothing,
    /// Old values for a snapshot, whose room is in the reserve. Only a pool that is below its floor refuses it.
    Prepaid,
    /// Bytes of a checkpoint, for which a full pool may still have room.
    Metadata(u64),
    Data(u64),
    /// Data, and bytes of a checkpoint. Unlike the data, those take room on every disk.
    Both {
        data: u64,
        weight: u64,
    },
}

impl Cost {
    /// A few bytes of metadata.
    pub const SLIGHT: Cost = Cost::Metadata(0);
}

/// What has been admitted, and that the disks do not show yet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Admitted {
    /// Data that has no shards, and how much of that is in no closed segment.
    pub data: u64,
    pub loose_data: u64,
    pub closed_segments: u64,
    /// How much the weights behind the reserve and the floor have grown.
    pub weight: u64,
    pub floor_weight: u64,
}

/// The disks as they were last measured.
#[derive(Clone)]
pub struct Account {
    /// Less what jobs are about to write.
    pub rooms: Vec<Room>,
    pub needs: Needs,
    /// The journal is checkpointed at this size.
    pub journal_limit: u64,
    /// What fits below the ceiling: data by the disks' bytes, and segments by their inodes.
    pub data_left: u64,
    pub segments_left: u64,
    /// Whether inodes run out before bytes do.
    pub is_short_of_inodes: bool,
    /// The data that would fit besides, were it not for the spare space.
    pub spare_bytes: u64,
    /// What every disk has beyond its reserve, with the spare space held back.
    above_reserve: i128,
    /// The same, leaving out those that other programs have filled to below their floor.
    above_reserve_where_kept: i128,
    /// What most disks have beyond their floor.
    above_floor: i128,
}

/// Runs `look` on `rooms` as disks that each keep `need` free.
pub fn keeping<T>(
    need: &Need,
    rooms: &[Room],
    membership: &Membership,
    held: &Holdings,
    look: impl FnOnce(Disks) -> T,
) -> T {
    let rooms: Vec<Room> = rooms.iter().map(|room| need.without_log(room)).collect();
    look(Disks { membership, rooms: &rooms, held, reserve: need.total() })
}

impl Account {
    pub fn measure(rooms: Vec<Room>, tree: &Tree, layout: &Layout) -> Account {
        Account::of(rooms, Needs::of(tree, layout), &tree.segments.held, tree, layout)
    }

    /// As it would be without the shards of `dead` segments and of `waste`, whose live bytes are then still to be written.
    pub fn without(&self, dead: &Holdings, waste: &Waste, tree: &Tree, layout: &Layout) -> Account {
        let freed = |room: &Room| {
            let gain = dead.room_on(room.disk).plus(waste.shards.room_on(room.disk));
            let no_longer_owed =
                room.predecessor.map_or(Amount::default(), |old| waste.shards.room_on(old).min(room.owed));
            Room {
                free: room.free.plus(gain).plus(no_longer_owed),
                owed: room.owed.less(no_longer_owed),
                last_free: room.last_free.map(|free| free.plus(gain)),
                ..*room
            }
        };
        let held = tree.segments.held.less(&waste.shards);
        Account::of(self.rooms.iter().map(freed).collect(), self.needs, &held, tree, layout)
    }

    fn of(rooms: Vec<Room>, needs: Needs, held: &Holdings, tree: &Tree, layout: &Layout) -> Account {
        let (membership, shape) = (&tree.settings.membership, layout.code.shape);
        let (mut bytes, inodes) = keeping(&needs.ceiling, &rooms, membership, held, |disks| {
            (disks.left(shape, |amount| amount.bytes), disks.left(shape, |amount| amount.inodes))
        });
        let data_in = |bytes| layout.data_in(bytes, tree.weight_of_a_segment(), rooms.len());
        let data_by_bytes = data_in(bytes.for_files);
        // Some disks may lack bytes, and others inodes.
        let usable = |room: &Room| {
            let kept = needs.ceiling.left_on(room);
            let by_inodes =
                room.free.less(kept).inodes.saturating_mul(layout.full_shard()).saturating_add(kept.bytes);
            Room { free: Amount { bytes: room.free.bytes.min(by_inodes), ..room.free }, ..*room }
        };
        if rooms.iter().any(|room| usable(room).free != room.free) {
            let rooms: Vec<Room> = rooms.iter().map(usable).collect();
            bytes = keeping(&needs.ceiling, &rooms, membership, held, |disks| {
                disks.left(shape, |amount| amount.bytes)
            });
        }
        let writable = || rooms.iter().filter(|room| room.writable);
        let beside_spare_space =
            keeping(&needs.reserve, &rooms, membership, held, |disks| disks.leeway(shape));
        let least_above_reserve = |rooms: &mut dyn Iterator<Item = &Room>| {
            rooms.map(|room| needs.reserve.surplus_on(room)).min().unwrap_or(0).min(beside_spare_space)
        };
        let above_reserve = least_above_reserve(&mut writable());
        let mut above_floor: Vec<i128> = writable().map(|room| needs.floor.surplus_on(room)).collect();
        above_floor.sort_unstable();
        let ample_journal = tree.weight().min(above_reserve.max(0) as u64 / JOURNAL_SHARE_OF_ROOM);
        Account {
            journal_limit: needs.floor.journal.bytes.max(ample_journal),
            data_left: data_in(bytes.for_files),
            is_short_of_inodes: data_in(bytes.for_files) < data_by_bytes
                || inodes.for_files.saturating_mul(layout.sizes.data as u64) <= data_by_bytes,
            segments_left: inodes.for_files,
            spare_bytes: data_in(bytes.spare),
            above_reserve,
            above_reserve_where_kept: least_above_reserve(
                &mut writable().filter(|room| needs.floor.surplus_on(room) >= 0),
            ),
            above_floor: above_floor.get(above_floor.len().saturating_sub(1) / 2).copied().unwrap_or(0),
            needs,
            rooms,
        }
    }

    /// The data that can be admitted.
    pub fn room(&self, pending: Admitted, layout: &Layout) -> u64 {
        let rise = rise_for(pending.weight);
        // Metadata is on every disk, also on those that have no room for shards.
        if i128::from(rise) >= self.above_reserve_where_kept {
            return 0;
        }
        let shape = layout.code.shape;
        let metadata = rise * self.rooms.len() as u64 * shape.data as u64 / shape.shards() as u64;
        let by_bytes = self.data_left.saturating_sub(pending.data + metadata);
        let segments = self.segments_left.saturating_sub(pending.closed_segments);
        by_bytes.min(segments.saturating_mul(layout.sizes.data as u64).saturating_sub(pending.loose_data))
    }

    /// The data whose segments the fullest disk can still record, if each adds `weight`.
    pub fn room_to_record(&self, weight: u64, layout: &Layout) -> u64 {
        (self.above_reserve_where_kept.max(0) as u64 / rise_for(weight))
            .saturating_mul(layout.sizes.data as u64)
    }

    pub fn admits(&self, cost: Cost, pending: Admitted, layout: &Layout) -> bool {
        match cost {
            Cost::Nothing => true,
            Cost::Prepaid => i128::from(rise_for(pending.floor_weight)) <= self.above_floor,
            Cost::Metadata(weight) => {
                let shards = layout.shard_bytes_for(pending.data) * layout.code.shape.shards() as u64;
                let on_each = rise_for(pending.weight + weight) + shards / self.rooms.len().max(1) as u64;
                // Like a new file, it goes round a disk that other programs have filled.
                i128::from(on_each) < self.above_reserve
                    || (self.above_reserve < self.above_reserve_where_kept
                        && self.admits(Cost::Both { data: 0, weight }, pending, layout))
            }
            Cost::Data(bytes) => self.room(pending, layout) >= bytes.max(1),
            Cost::Both { data, weight } => {
                self.admits(Cost::Data(data), Admitted { weight: pending.weight + weight, ..pending }, layout)
            }
        }
    }

    /// The packed bytes that compaction can write before it has freed anything.
    pub fn room_to_rewrite(&self, reach: Reach, pending: Admitted, layout: &Layout) -> u64 {
        let promised = layout.room_for(pending);
        let above_floor = |room: &Room| room.free.less(promised).less(self.needs.left_on(room, reach));
        let writable = self.rooms.iter().filter(|room| room.writable).map(above_floor);
        let mut bytes: Vec<u64> =
            writable.map(|free: Amount| if free.inodes > 0 { free.bytes } else { 0 }).collect();
        bytes.sort_unstable();
        let of_the_emptiest = bytes.get(bytes.len().saturating_sub(layout.code.shape.shards()));
        layout.packed_bytes_in(of_the_emptiest.copied().unwrap_or(0))
    }

    /// Whether a checkpoint would give room back, or one is under way.
    pub fn has_oversized_log(&self) -> bool {
        let is_oversized = |room: &Room| {
            !self.needs.reserve.log().covers(room.log.current) || room.log.next_checkpoint.bytes > 0
        };
        let can_take_one = |room: &&Room| room.writable && room.free.bytes >= self.needs.floor.weight;
        self.rooms.iter().filter(can_take_one).any(is_oversized)
    }
}
