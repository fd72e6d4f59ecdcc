//! How well each live byte is protected, going by what the disks really hold and not by what the pool believes.
//!
//! A disk that is only away or erring counts, since it will be back.

use std::collections::BTreeMap;
use std::ops::Range;

use super::mounted::Mounted;
use super::rig::Rig;
use crate::meta::snapshots::{SnapshotId, View};
use crate::meta::{Ino, Piece};
use crate::pool::Front;
use crate::segment::{Segment, SegmentId};

/// How many more disks can be lost. Below zero, the bytes are lost already.
pub type Margin = isize;

type Margins = Vec<(Range<u64>, Margin)>;

pub struct Protection {
    /// Of each snapshot, and with `None` of the present.
    files: BTreeMap<(Option<SnapshotId>, Ino), Margins>,
    /// The staged segment, and the most disks that have held it.
    staged: Option<(SegmentId, usize)>,
    /// That of the pool's code.
    parity: Margin,
    /// That of the weakest segment with shards.
    pub least: Margin,
    /// Whether every shard is intact.
    pub is_full: bool,
    pub has_undrained: bool,
    has_front: bool,
}

fn intact_shards(rig: &Rig, fs: &Mounted, segment: &Segment) -> usize {
    let (world, settings) = (rig.machine.0.lock(), fs.store.settings());
    let is_intact = |(disk, name): &(_, crate::segment::ShardName)| {
        let disk = settings.membership.get(*disk).and_then(|member| world.disks.get(&member.location));
        let file = disk.and_then(|disk| disk.file(&name.to_string()));
        file.is_some_and(|file| segment.is_intact(fs.store.pool.id, name.shard, file))
    };
    segment.shards().filter(is_intact).count()
}

impl Protection {
    /// Files with bytes on their way are left out: those will replace others, and are not upkeep.
    pub fn of(rig: &Rig, fs: &Mounted, earlier: Option<&Protection>) -> Protection {
        let tree = fs.store.tree().clone();
        let code = &tree.settings.code;
        let mut margins: BTreeMap<SegmentId, Margin> = BTreeMap::new();
        let mut is_full = true;
        // All the copies that were asked for count as what the code gives.
        let in_front =
            |intact: usize, all: usize| if intact == all { code.parity.into() } else { intact as Margin - 1 };
        for segment in tree.segments.iter() {
            let intact = intact_shards(rig, fs, segment);
            is_full &= intact == segment.disks.len();
            let margin = intact as Margin - segment.code.shape.data as Margin;
            margins.insert(
                segment.id,
                if segment.is_fast() { in_front(intact, segment.disks.len()) } else { margin },
            );
        }
        let least = margins.values().copied().min().unwrap_or(Margin::MAX);
        let staged = tree.segments.staged.as_ref().map(|&(id, _)| {
            // A hand-back writes it anew, to the main disks that are there then.
            let is_handed_back = earlier.is_some_and(|earlier| earlier.has_front) && tree.front().is_none();
            let before =
                earlier.and_then(|earlier| earlier.staged).filter(|staged| staged.0 == id && !is_handed_back);
            let holds =
                |&disk: &_| fs.store.pool.drive(disk).is_current() && fs.store.pool.drive(disk).is_writable();
            let margin = |front: &Front| {
                in_front(
                    front.disks.iter().copied().filter(holds).count(),
                    tree.settings.membership.fast.copies.into(),
                )
            };
            let as_good_as = tree.front().map(|front| (margin(front) + Margin::from(code.data)) as usize);
            (
                id,
                before.map_or_else(
                    || as_good_as.unwrap_or_else(|| tree.settings.membership.active().filter(holds).count()),
                    |staged| staged.1,
                ),
            )
        });
        margins.extend(staged.map(|(id, disks)| (id, disks as Margin - Margin::from(code.data))));
        let of_file = |(view, ino): (View, Ino)| {
            let extents = view.extents(ino, 0..u64::MAX);
            let margins = extents.map(|(at, extent)| (at..at + extent.size(), margins[&extent.segment]));
            ((view.snapshot.map(|snapshot| snapshot.id), ino), margins.collect())
        };
        let present = tree.inodes().filter(|&(ino, _)| fs.store.files().unwritten_len(ino) == 0);
        let past = tree.snapshots.iter().flat_map(|snapshot| {
            let view = tree.as_of(snapshot);
            (1..snapshot.next_ino.0).map(move |ino| (view, Ino(ino)))
        });
        let has_undrained =
            tree.segments.fast().next().is_some() || (tree.front().is_some() && staged.is_some());
        let files = present.map(|(ino, _)| (tree.now(), ino)).chain(past).map(of_file);
        Protection {
            files: files.collect(),
            staged,
            parity: code.parity.into(),
            least,
            is_full,
            has_undrained,
            has_front: tree.front().is_some(),
        }
    }

    /// Checks that no byte outside the `changed` files has less than it had `before`, or than the pool's code gives.
    pub fn assert_not_below(&self, before: &Protection, changed: &[Ino]) {
        for (ino, old) in
            before.files.iter().filter(|((snapshot, ino), _)| snapshot.is_some() || !changed.contains(ino))
        {
            for (range, margin) in self.files.get(ino).into_iter().flatten() {
                let first = old.partition_point(|old| old.0.end <= range.start);
                for (_, had) in old[first..].iter().take_while(|old| old.0.start < range.end) {
                    assert!(
                        *margin >= (*had).min(self.parity).min(before.parity),
                        "upkeep lowered the protection of {range:?} of {ino:?} from {had} to {margin}"
                    );
                }
            }
        }
    }
}
