//! Adding and removing keys. Only the labels change.
//!
//! A crash leaves some labels with the old keyring and some with the new. Every key that both have
//! opens the pool, and the next writer gives all disks the newest that it sees.
//!
//! Keyrings are ordered by their revision alone. A change that was confirmed is on a quorum, so every
//! later writer sees it. One that was cut short may be only on disks that the next writer does not
//! see, so that writer puts its own keyring above it, by the number of its epoch, before it writes.

use std::collections::BTreeSet;

use super::OpenPool;
use crate::crypto::{Keyring, PoolKey, SlotId, Wrapper};
use crate::meta::{Settings, Time};
use crate::pool::{DiskId, Epoch, Majority};
use crate::store::{CommitHold, StoreError};

pub fn keyring(open: &OpenPool) -> Result<Keyring, String> {
    let plain = "the pool is not encrypted; make one with `regenctl create --encrypt`, and `regenctl replicate` into it";
    open.store.pool.keyring().ok_or(plain.to_owned())
}

/// Sees to it that no keyring on a disk that did not take the label of this `epoch` comes to count later.
pub(super) fn settle_keyring(
    open: &OpenPool,
    hold: &mut CommitHold,
    settings: &Settings,
    epoch: Epoch,
    promised: &BTreeSet<DiskId>,
) -> Result<(), StoreError> {
    let Some(mut keyring) = open.store.pool.keyring() else { return Ok(()) };
    let rule = settings.write_rule(Majority::Required);
    let is_everywhere = settings.membership.members.iter().all(|member| promised.contains(&member.id));
    // A forced epoch may have missed a change that was confirmed, which must win when its disks are back.
    if is_everywhere || !rule.is_met(|disk| promised.contains(&disk)) {
        return Ok(());
    }
    keyring.stamp(epoch.number);
    open.store.pool.set_keyring(keyring);
    let written = open.start_labels(hold, settings, |disk| promised.contains(&disk)).wait();
    if rule.is_met(|disk| written.contains(&disk)) { Ok(()) } else { Err(StoreError::NotDurable) }
}

fn change_keyring<T>(
    open: &OpenPool,
    change: impl FnOnce(&mut Keyring, &PoolKey) -> Result<T, String>,
) -> Result<T, String> {
    let _turn = open.changing.lock();
    let before = keyring(open)?;
    if !open.store.is_writable() {
        return Err("the pool is read-only, so its keys stay as they are".to_owned());
    }
    let mut keyring = before.clone();
    keyring.stamp(open.store.log.hold_commits().head().epoch.number);
    let changed = change(&mut keyring, open.store.pool.key.as_ref().expect("a keyring comes with its key"))?;
    open.store.pool.set_keyring(keyring.clone());
    open.publish_labels().map(|()| changed).map_err(|error| {
            // Or the next labels would carry out what was said to have failed.
            keyring.go_back_to(before);
            open.store.pool.set_keyring(keyring);
            // The disks that took the change are likely to take this too.
            _ = open.publish_labels();
            format!("{error}. The change is undone, unless the pool stops before it can write again; keep both the old and the new key")
        })
}

pub fn add_key(open: &OpenPool, wrapper: &Wrapper) -> Result<SlotId, String> {
    change_keyring(open, |keyring, key| keyring.add(key, wrapper, Time::now().seconds))
}

pub fn remove_key(open: &OpenPool, slot: SlotId) -> Result<(), String> {
    change_keyring(open, |keyring, _| keyring.remove(slot))
}
