//! What an admin should do next. Nothing that is advised destroys a copy that may be the newest or
//! the only one, and where that is not certain, the advice is to look first.

use super::{DiskState, DiskStatus, PoolState, Status};
use crate::code::Kind;
use crate::disk::{Location, Reason};
use crate::jobs::{Exposure, JobState};
use crate::store::Store;

/// Where room can be made.
#[derive(Clone, Copy)]
pub enum RoomSource {
    Quota,
    PoolOrQuota,
    Beside,
    Snapshots,
    PoolOrBeside,
}

/// A disk is given by its path, and what the spare space lacks in bytes.
#[derive(Clone)]
pub enum Advice<'a> {
    OnlineOrRebuild(&'a str),
    MountAgain,
    LetGo,
    /// The fast disks with the newest changes were missing at the mount, or have gone since.
    AttachFastOrDiscard,
    AttachFastOrMountAgain,
    ReplaceOrRemoveFast(&'a str),
    MakeRoomToDrain,
    MendLink(&'a str, &'a Reason),
    Attach(Vec<&'a str>),
    LookAtDisks,
    Salvage,
    Resume,
    Remove(&'a str),
    MakeRoom(&'a str, RoomSource),
    Rebuild,
    LookAtDomain(&'a str),
    UseSpareSpace(Vec<&'a str>),
    Replace(Vec<&'a str>),
    Wait(&'a str, &'a str),
    CopyOut,
    Scrub,
    DeleteOrReplace(&'a str, u64),
    Convert {
        code: Kind,
        data: usize,
        parity: usize,
        lacks_room: bool,
    },
    Online(&'a str),
    RegainSpareSpace(&'a str),
    EnlargeSpareSpace(u64),
    DeleteSnapshots,
    Rebalance {
        lacks_room: bool,
    },
}

impl Advice<'_> {
    /// Whether it has a command that a read-only mount refuses.
    pub fn changes_the_pool(&self) -> bool {
        use Advice::*;
        matches!(
            self,
            OnlineOrRebuild(_) | Remove(_) | Rebuild | LookAtDomain(_) | UseSpareSpace(_) | Replace(_)
        ) || matches!(
            self,
            AttachFastOrDiscard
                | ReplaceOrRemoveFast(_)
                | DeleteOrReplace(..)
                | Convert { .. }
                | Online(_)
                | RegainSpareSpace(_)
                | Rebalance { .. }
        )
    }
}

impl DiskStatus {
    pub(super) fn is_bucket(&self) -> bool {
        Location::of_bucket(&self.path).is_some()
    }

    fn is_in_use(&self) -> bool {
        !self.leaving && !self.vacated
    }

    fn is_out(&self) -> bool {
        matches!(self.state, DiskState::Missing | DiskState::Failed) && self.is_in_use()
    }
}

/// The most urgent.
pub fn next_step<'a>(status: &'a Status, store: &Store, exposure: &Exposure) -> Option<Advice<'a>> {
    let out =
        status.disks.iter().filter(|disk| disk.is_out()).max_by_key(|disk| (!disk.fast, disk.shard_bytes));
    let trouble = for_the_front(status, store)
        .or_else(|| for_the_mount(status, store))
        .or_else(|| for_the_state(status, exposure, out))
        .or_else(|| store.front.lacks_room_to_drain().then_some(Advice::MakeRoomToDrain))
        .or_else(|| for_a_full_disk(status, store))
        .or_else(|| Some(for_a_lost_disk(status, store, out?)))
        .or_else(|| for_slow_disks(status, exposure));
    if trouble.is_some() || !status.jobs.is_empty() {
        trouble
    } else {
        for_unfinished_work(status, store, exposure)
    }
}

fn for_the_front<'a>(status: &Status, store: &Store) -> Option<Advice<'a>> {
    let mut front = status.disks.iter().filter(|disk| disk.takes_writes).peekable();
    match status.as_of_unix {
        _ if store.log.is_fenced() => None,
        Some(_) => Some(Advice::AttachFastOrDiscard),
        None if front.peek().is_some() && front.all(|disk| disk.free_bytes.is_none()) => {
            Some(Advice::AttachFastOrMountAgain)
        }
        None => None,
    }
}

fn for_the_mount<'a>(status: &'a Status, store: &Store) -> Option<Advice<'a>> {
    let is_anothers = |disk: &DiskStatus| {
        disk.is_bucket() && matches!(disk.reason, Some(Reason::TakenOver(_) | Reason::InUse(_)))
    };
    match status.disks.iter().find(|disk| disk.state == DiskState::Offline && !disk.leaving) {
        Some(disk) if !store.log.is_fenced() && status.state != PoolState::Healthy => {
            Some(Advice::OnlineOrRebuild(&disk.path))
        }
        _ if store.log.is_fenced() && !status.rolled_back => Some(Advice::MountAgain),
        _ if status.disks.iter().any(is_anothers) => Some(Advice::LetGo),
        _ => None,
    }
}

fn for_the_state<'a>(
    status: &'a Status,
    exposure: &Exposure,
    out: Option<&'a DiskStatus>,
) -> Option<Advice<'a>> {
    Some(match (status.state, out) {
        (PoolState::Failed, Some(disk)) => match &disk.reason {
            Some(why) if disk.is_bucket() || disk.host.is_some() => Advice::MendLink(&disk.path, why),
            _ => Advice::Attach(
                status.disks.iter().filter(|disk| disk.is_out()).map(|disk| &*disk.path).collect(),
            ),
        },
        (PoolState::Failed, None) if exposure.may_recover => Advice::LookAtDisks,
        (PoolState::Failed, None) => Advice::Salvage,
        _ if status.jobs.iter().any(|job| job.state == JobState::Paused) => Advice::Resume,
        (PoolState::Healthy, Some(spare)) => Advice::Remove(&spare.path),
        _ => return None,
    })
}

fn for_a_full_disk<'a>(status: &'a Status, store: &Store) -> Option<Advice<'a>> {
    let disk = status.disks.iter().find(|disk| {
        let matters = status.commit_stalled_seconds.is_some() || disk.state != DiskState::Online;
        matches!(disk.reason, Some(Reason::Full | Reason::OutOfInodes)) && !disk.vacated && matters
    })?;
    let place = match (disk.is_bucket(), store.log.can_give_space_back()) {
        (true, false) => RoomSource::Quota,
        (true, true) => RoomSource::PoolOrQuota,
        (false, false) => RoomSource::Beside,
        (false, true) if status.snapshots > 0 => RoomSource::Snapshots,
        (false, true) => RoomSource::PoolOrBeside,
    };
    Some(Advice::MakeRoom(&disk.path, place))
}

fn for_a_lost_disk<'a>(status: &'a Status, store: &Store, disk: &'a DiskStatus) -> Advice<'a> {
    let domain = || status.disks.iter().filter(|other| other.domain == disk.domain && other.is_in_use());
    let lost = || status.disks.iter().filter(|other| other.is_out() && other.fast == disk.fast);
    let paths = Vec::from_iter(lost().map(|other| &*other.path));
    let has_spare_space =
        store.settings().membership.rules.spare_left() >= paths.len() && status.spare_space_short_bytes == 0;
    match &disk.domain {
        _ if lost().all(|other| other.reason.as_ref().is_some_and(Reason::is_blank)) => Advice::Rebuild,
        _ if disk.fast => Advice::ReplaceOrRemoveFast(&disk.path),
        Some(name) if domain().count() > 1 && domain().all(DiskStatus::is_out) => Advice::LookAtDomain(name),
        _ if has_spare_space && status.read_only.is_none() => Advice::UseSpareSpace(paths),
        _ => Advice::Replace(paths),
    }
}

fn for_slow_disks<'a>(status: &'a Status, exposure: &Exposure) -> Option<Advice<'a>> {
    let waited_for = status.disks.iter().find_map(|disk| match &disk.reason {
        Some(Reason::WaitedFor(why)) => Some(Advice::Wait(&disk.path, why)),
        _ => None,
    });
    match waited_for {
        None if status.commit_stalled_seconds.is_some() => Some(Advice::CopyOut),
        None if exposure.disks.values().any(|load| load.withheld > 0) => Some(Advice::Scrub),
        advice => advice,
    }
}

fn for_unfinished_work<'a>(status: &'a Status, store: &Store, exposure: &Exposure) -> Option<Advice<'a>> {
    let (short, lacks_room) = (status.spare_space_short_bytes, store.space.is_nearly_full());
    let code = store.settings().code.to_string();
    Some(match status.disks.iter().find(|disk| disk.vacated) {
        Some(disk) if disk.shard_bytes > 0 && short > 0 => Advice::DeleteOrReplace(&disk.path, short),
        _ if status.state == PoolState::Degraded || status.disks.iter().any(|disk| disk.leaving) => {
            Advice::Rebuild
        }
        _ if store.settings().agenda.convert || status.bytes_by_code.keys().any(|name| *name != code) => {
            Advice::Convert { code: status.code, data: status.data, parity: status.parity, lacks_room }
        }
        Some(disk) if disk.free_bytes.is_some() => Advice::Online(&disk.path),
        Some(disk) => Advice::RegainSpareSpace(&disk.path),
        None if short > 0 => Advice::EnlargeSpareSpace(short),
        None if status.snapshots > 0
            && lacks_room
            && status.reclaimable_bytes < status.stored_bytes / 100 =>
        {
            Advice::DeleteSnapshots
        }
        None if exposure.is_crowded => {
            Advice::Rebalance { lacks_room: lacks_room || store.space.has_a_full_disk() }
        }
        None => return None,
    })
}
