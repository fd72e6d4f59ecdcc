//! Rebuilding a lost disk into spare space, and taking it back if it turns up after all.

use std::cmp::Reverse;

use super::members::{Moves, start_leaving};
use super::{JobError, refuse};
use crate::base::text;
use crate::pool::{DiskId, Majority, Membership, Role};
use crate::quorum::OpenPool;
use crate::store::{Scope, Store, Until};

/// Whether `disk` is one of several in a domain, none of which can be written. That is more likely a cable than the disks.
pub fn is_domain_out(store: &Store, disk: DiskId) -> bool {
    let membership = &store.settings().membership;
    let groups = membership.rules.groups();
    let domain: Vec<DiskId> =
        membership.active().filter(|&other| groups.of(other) == groups.of(disk)).collect();
    domain.len() > 1 && domain.iter().all(|&other| !store.pool.drive(other).is_writable())
}

/// The active disks that cannot be written and were not taken offline, the fullest first.
pub fn lost_members(store: &Store) -> Vec<DiskId> {
    let is_lost = |&disk: &DiskId| !store.pool.drive(disk).is_writable() && !store.pool.is_offline(disk);
    let mut lost: Vec<DiskId> = store.settings().membership.active().filter(is_lost).collect();
    lost.sort_by_cached_key(|&disk| Reverse(store.tree().segments.bytes_on(disk)));
    lost
}

/// Whether the active disks have room for the shards of the vacated ones, if need be by moving others out of the way.
pub(super) fn fits_between_them(store: &Store, membership: &Membership) -> bool {
    let mut no_more_losses = membership.clone();
    no_more_losses.rules.spare_space = membership.rules.vacated.len() as u8;
    store.space.spare_shortfall(&no_more_losses) == 0
}

/// Sends the shards of the first of `disks` into spare space, of as many as there is spare space for. Gives those disks.
pub fn vacate(open: &OpenPool, disks: &[DiskId]) -> Result<Vec<DiskId>, JobError> {
    let store = open.store();
    let maintenance = store.upkeep.maintenance();
    let mut after = store.settings().membership.clone();
    let most = after.rules.spare_left().min(after.active().count().saturating_sub(store.shape().shards()));
    let disks: Vec<DiskId> =
        disks.iter().copied().filter(|&disk| after.role(disk) == Some(Role::Active)).take(most).collect();
    if disks.is_empty() {
        return Ok(disks);
    }
    let leave = |membership: &mut Membership| {
        start_leaving(membership, &disks);
        membership.rules.vacated.extend(&disks);
    };
    leave(&mut after);
    let moves = Moves::under(store, &after);
    if moves.without_room > 0 && !fits_between_them(store, &after) {
        return refuse(format!(
            "{} of shards are to be rebuilt, and {} of them do not fit into the spare space; rebuild onto a new disk with `regenctl rebuild --disk OLD --onto NEW`, or delete files and run `regenctl compact`",
            text::size(moves.all),
            text::size(moves.without_room)
        ));
    }
    open.change_members(&maintenance, Majority::Required, leave)?;
    Ok(disks)
}

/// Makes those of `disks` active again that were vacated and can be written, to be filled at leisure. Tells whether there were any.
pub fn reinstate(open: &OpenPool, disks: &[DiskId]) -> Result<bool, JobError> {
    let store = open.store();
    let is_back =
        |&disk: &DiskId| store.settings().membership.is_vacated(disk) && store.pool.drive(disk).is_writable();
    if !disks.iter().any(is_back) {
        return Ok(false);
    }
    let maintenance = store.upkeep.maintenance();
    let back: Vec<DiskId> = disks.iter().copied().filter(is_back).collect();
    open.change_members(&maintenance, Majority::Required, |membership| {
        membership.rules.vacated.retain(|disk| !back.contains(disk));
        membership
            .members
            .iter_mut()
            .filter(|member| back.contains(&member.id))
            .for_each(|member| member.role = Role::Active);
    })?;
    back.iter().for_each(|&disk| store.damage.alarms.raise_inventory(disk));
    store.update_settings(|settings| settings.agenda.rebalance = true);
    store.log.commit(Scope::Metadata, Until::Durable)?;
    Ok(!back.is_empty())
}
