//! Writing a segment to the front: a whole copy on each of its disks.

use super::packing::{Packed, Unpacked};
use crate::code::{Code, CodeSpec};
use crate::meta::datasets::FastUse;
use crate::pool::{Amount, DiskId, Pool};
use crate::segment::Segment;
use crate::store::Files;
use crate::store::log::front::{Phase, kept_for_the_log};
use crate::store::space::claims::{Claimant, NewSegment};
use crate::store::state::State;

/// What a fast disk could give to new segments: half of all that it has or could get. The rest is for copies.
pub fn share_for_segments(files: &Files, pool: &Pool, disk: DiskId) -> u64 {
    let drive = pool.drive(disk);
    let usable = drive.space().1.free.bytes + files.tree().segments.bytes_on(disk) + drive.cached_bytes();
    usable.saturating_sub(kept_for_the_log(files, pool, disk).bytes) / 2
}

/// Whether it has as many disks as the setting says, and all can be written.
pub fn is_front_whole(files: &Files, pool: &Pool) -> bool {
    let rules = &files.tree().settings.membership.fast;
    rules.front.as_ref().is_some_and(|front| {
        front.disks.len() == usize::from(rules.copies)
            && front.disks.iter().all(|&disk| pool.drive(disk).is_writable())
    })
}

pub fn is_front_full(files: &Files, pool: &Pool) -> bool {
    let is_full =
        |&disk: &DiskId| files.tree().segments.bytes_on(disk) >= share_for_segments(files, pool, disk);
    files.tree().front().is_some_and(|front| files.front.has_overflowed || front.disks.iter().any(is_full))
}

/// The disks of the front, if it takes `data`. A segment goes by what most of its bytes ask for.
pub fn front_for<'a>(files: &'a Files, pool: &Pool, data: &Unpacked) -> Option<&'a [DiskId]> {
    let tree = files.tree();
    let front = tree.front().filter(|_| files.front.phase == Phase::Taking)?;
    let unwanted = data.files.iter().filter(|placed| tree.fast_use(placed.ino) == FastUse::Off);
    let is_wanted =
        2 * unwanted.map(|placed| u64::from(placed.len)).sum::<u64>() <= data.content.len().into();
    if is_front_whole(files, pool) && is_wanted && !is_front_full(files, pool) {
        Some(&front.disks)
    } else {
        None
    }
}

/// `None` if the segment is to go to the main disks.
pub fn begin(state: &State, data: &Unpacked, packed: &Packed) -> Option<NewSegment> {
    state.tree().front()?;
    let (mut files, pool) = (state.edit(), &state.pool);
    let disks = front_for(&files, pool, data)?.to_vec();
    let code = Code::load(&CodeSpec::copies(disks.len())).ok()?;
    let id = files.writer.as_mut()?.next_segment_id()?;
    let segment = Segment::new(id, code, packed.content.len(), packed.form.clone(), disks).ok()?;
    let claims = state.claims.list();
    let has_room = |&disk: &DiskId| {
        let claimed = claims.iter().flat_map(|claimed| &claimed.space).filter(|space| space.0 == disk);
        let needed = claimed.fold(Amount::of_file(segment.shard_bytes()), |sum, space| sum.plus(space.1));
        pool.drive(disk).space().1.free.covers(needed.plus(kept_for_the_log(&files, pool, disk)))
    };
    if !segment.disks.iter().all(has_room) {
        files.front.has_overflowed = true;
        return None;
    }
    Some(state.claims.open_for(segment, Claimant::Writer))
}

/// The same, after a write that did not give every copy.
pub fn write(state: &State, mut new: NewSegment, packed: &Packed) -> Option<NewSegment> {
    new.write(&state.pool, &packed.content);
    if new.segment().absent.is_empty() {
        return Some(new);
    }
    state.edit().front.has_overflowed = true;
    None
}
