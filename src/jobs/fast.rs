//! Adding, replacing and removing fast disks, and giving up what lost ones had.

use std::sync::Arc;

use super::members::{find_member, with_new_disks};
use super::{JobError, doubt_listings, refuse};
use crate::base::text;
use crate::disk::Location;
use crate::pool::{DiskId, Feature, Majority, Member, Role};
use crate::quorum::{OpenPool, fast};
use crate::segment::Segment;
use crate::store::{DRAINED_AT_ONCE, Drainer, Store};

pub fn is_fast(store: &Store, disk: DiskId) -> bool {
    store.settings().membership.role(disk) == Some(Role::Fast)
}

pub fn check_may_be_fast(locations: &[Location]) -> Result<(), JobError> {
    match locations.iter().find(|location| location.is_bucket()) {
        Some(bucket) => refuse(format!(
            "{bucket} is a bucket, and a fast disk is a directory on an SSD; leave out --fast"
        )),
        None => Ok(()),
    }
}

fn check_room(store: &Store, new: &Member) -> Result<(), JobError> {
    let (free, needed) = (store.pool.drive(new.id).space().1.free, store.front.kept_free_on(new.id));
    if free.covers(needed) {
        return Ok(());
    }
    refuse(format!(
        "{} has {} and {} inodes free, and a fast disk needs {} and {} for the pool's metadata; use a larger disk",
        new.location,
        text::size(free.bytes),
        free.inodes,
        text::size(needed.bytes),
        needed.inodes
    ))
}

/// One change of members, after a drain. So a fast disk that goes has nothing that is needed.
pub fn exchange(open: &OpenPool, old: &[DiskId], new: &[Location]) -> Result<(), JobError> {
    let store = open.store();
    check_may_be_fast(new)?;
    let maintenance = store.upkeep.turn_to_write()?;
    let mut drainer = Drainer::default();
    while !old.is_empty() && drainer.step(&store.upkeep, &maintenance, DRAINED_AT_ONCE)?.is_some() {}
    let is_stranded = |segment: &Arc<Segment>| {
        !segment.is_in_reach(&store.pool) && segment.disks.iter().any(|disk| old.contains(disk))
    };
    if store.tree().segments.fast().any(is_stranded) {
        return refuse("some files are only on fast disks that are missing; bring one back, or delete the files that `regenctl scrub` lists".to_owned());
    }
    let is_taken =
        |location: &&Location| find_member(store, location).is_ok_and(|member| !old.contains(&member.id));
    if let Some(taken) = new.iter().find(is_taken) {
        return refuse(format!(
            "{taken} is the path of one of this pool's disks; if that disk was replaced, run `regenctl rebuild`"
        ));
    }
    with_new_disks(open, new, Role::Fast, |adopted| {
        adopted.iter().try_for_each(|new| check_room(store, new))?;
        open.require(Feature::FastDisks)?;
        Ok(open.change_members(&maintenance, Majority::Required, |membership| {
            membership.drop_members(|disk| old.contains(&disk));
            membership.members.extend(adopted.iter().cloned());
        })?)
    })?;
    old.iter().for_each(|&disk| store.pool.forget(disk));
    Ok(open.publish_labels()?)
}

/// For `drain --discard`.
pub fn discard(open: &OpenPool) -> Result<(), JobError> {
    let store = open.store();
    if store.log.is_fenced() {
        return refuse(
            "a disk with newer changes has come back, so nothing was discarded; mount the pool again"
                .to_owned(),
        );
    }
    if fast::unheard(open).is_none() {
        let is_lost = store
            .front
            .look()
            .is_some_and(|seen| seen.front.disks.iter().all(|&disk| !store.pool.drive(disk).is_readable()));
        return refuse(if is_lost {
            "this mount still shows the names of what only the fast disks have; if they are lost for good, unmount the pool, and run this on one of its main disks"
        } else {
            "no fast disk with changes of its own is missing, so there is nothing to discard; leave out --discard"
        }.to_owned());
    }
    if !open.could_write_without(&[]) {
        return refuse("too few of the main disks can be written; attach them first, or if they are lost, mount the pool with -o force".to_owned());
    }
    fast::discard(open)?;
    doubt_listings(store);
    Ok(())
}
