//! What a request would cost that its arguments do not show: history, protection, space or secrecy.
//!
//! Nothing is changed here. A request that is going to be refused may be given no cost.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::orders::Orders;
use super::{DatasetRequest, KeyRequest, Request, SnapshotRequest};
use crate::base::text;
use crate::code::Shape;
use crate::crypto::{SlotId, SlotKind};
use crate::datasets::{Dissolution, SettingChange};
use crate::disk::mounts::mount_table;
use crate::disk::{Location, hardware};
use crate::jobs::{Exposure, JobError, JobKind, Setting};
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::Snapshot;
use crate::pool::{self, DiskId, Member, Role};
use crate::quorum::fast;
use crate::quorum::keys;
use crate::snapshots::Holds;
use crate::store::Store;

/// Past this many, snapshots are counted and not named.
const MOST_NAMED: usize = 200;

impl Request {
    /// Whether an admin is to hear its costs first.
    pub fn may_cost(&self) -> bool {
        match self.inner() {
            Request::Datasets(request) => matches!(request, DatasetRequest::Dissolve { .. }),
            Request::Rebuild { .. } | Request::Add { .. } | Request::Set { .. } | Request::Convert { .. } => {
                true
            }
            Request::Offline { .. } | Request::Extract { .. } | Request::Pause | Request::Cancel => true,
            Request::AddFast { .. } | Request::Drain { discard: true, .. } => true,
            Request::Keys(request) => matches!(request, KeyRequest::Remove(_)),
            Request::Snapshots(request) => matches!(
                request,
                SnapshotRequest::Delete(_, Holds::Broken)
                    | SnapshotRequest::PlanTransfer { .. }
                    | SnapshotRequest::Promote
            ),
            _ => false,
        }
    }
}

/// Says so if a narrower shape with the same parity would hold a tenth more on these disks.
pub fn stranded_space(store: &Store, data: usize, parity: usize) -> Option<String> {
    let membership = &store.settings().membership;
    let room = |data: usize| {
        store.space.room_for_files(membership, Shape { data, parity, planes: 1, data_planes: data })
    };
    if !(1..=membership.active().count().saturating_sub(parity)).contains(&data) {
        return None;
    }
    let asked = room(data);
    let (most, best) = (1..data).map(|narrower| (room(narrower), narrower)).max()?;
    (most > asked + asked / 10).then(|| {
        format!(
            "on these unequal disks {data}+{parity} holds {}, and leaves the rest of the larger ones unusable; `regenctl convert` with --data {best} --parity {parity} holds {}",
            text::size(asked),
            text::size(most)
        )
    })
}

pub struct Costs<'a>(pub Orders<'a>);

impl Costs<'_> {
    fn store(&self) -> &Store {
        self.0.open.store()
    }

    pub fn of(&self, request: &Request) -> Result<Vec<String>, JobError> {
        let is_encrypted = self.store().pool.key.is_some();
        let (manager, dataset) = (self.0.snapshots, self.0.dataset_of(request)?);
        Ok(match request.inner() {
            Request::Datasets(DatasetRequest::Dissolve { .. }) => Dissolution { manager, dataset }.costs()?,
            Request::Set { settings, .. } if dataset != DatasetId::POOL => {
                let doomed = SettingChange { manager, dataset, settings }.doomed()?;
                Vec::from_iter(self.of_schedule("the new schedule", dataset, &doomed))
            }
            Request::Rebuild { disks, onto, .. } => {
                self.of_rebuilding(&self.0.replacements(disks, onto).unwrap_or_default())
            }
            Request::Drain { discard: true, .. } => Vec::from_iter(fast::unheard(self.0.open).map(|front| {
                let then = jiff::Timestamp::from_second(front.since).unwrap_or_default();
                format!("all changes since {then} are given up for good, also if the fast disks come back")
            })),
            Request::Add { disks, .. } | Request::AddFast { disks, .. } => {
                disks.iter().filter_map(|disk| self.of_place(disk, None)).collect()
            }
            Request::Set { disks, settings, .. } => {
                settings.iter().filter_map(|setting| self.of_setting(disks, setting)).collect()
            }
            Request::Convert { same_code: false, data, parity, .. } => {
                let (data, parity) = self.0.shape_for(*data, *parity);
                self.of_parity(parity).into_iter().chain(stranded_space(self.store(), data, parity)).collect()
            }
            Request::Offline { disks, .. } => Vec::from_iter(self.of_going_offline(disks)),
            Request::Extract { to, .. } if is_encrypted => {
                vec![format!("the pool is encrypted, and the files in {to} will be in the clear")]
            }
            Request::Pause | Request::Cancel
                if self.0.runner.views().iter().any(|job| job.kind == JobKind::Rebuild) =>
            {
                vec!["this stops a rebuild, and what that has not reached stays less protected until `regenctl resume`".to_owned()]
            }
            Request::Keys(KeyRequest::Remove(slot)) => self.of_removing_key(*slot),
            Request::Snapshots(request) => Vec::from_iter(self.of_snapshots(request, dataset)?),
            _ => Vec::new(),
        })
    }

    fn of_rebuilding(&self, pairs: &[(DiskId, Location)]) -> Vec<String> {
        let settings = self.store().settings();
        let mut costs: Vec<String> =
            pairs.iter().filter_map(|(old, new)| self.of_place(new, settings.membership.get(*old))).collect();
        if !pairs.is_empty() && self.0.open.why_read_only().is_some() && !self.store().log.is_fenced() {
            costs.push(
                "the disks that are here are no majority, so whatever only the others have is given up; if those may come back, attach them first".to_owned(),
            );
        }
        costs
    }

    /// Of making `new` a disk, perhaps in the place of `old`. Where all disks share a device anyway, one more changes nothing.
    fn of_place(&self, new: &Location, old: Option<&Member>) -> Option<String> {
        let pool = &self.store().pool;
        let locator = pool.env.locator.clone();
        let look = move |new: &Location| {
            let top = locator.mount_point_of(new);
            top.map(|top| Ok((locator.open(&top)?.space()?, top))).transpose()
        };
        let (space, top) = pool::side_by_side(&pool.env, std::slice::from_ref(new), look).pop()?.ok()??;
        let members = &self.store().settings().membership.members;
        let is_other = |member: &&Member| Some(member.id) != old.map(|old| old.id) && member.location != *new;
        let drives = members
            .iter()
            .filter(is_other)
            .filter(|member| member.role != Role::Spare)
            .map(|member| pool.drive(member.id));
        let others: Vec<(Location, u64)> = drives
            .filter(|drive| drive.is_readable())
            .filter_map(|drive| Some((drive.location()?, drive.space().1.device)))
            .collect();
        let are_apart = others.iter().map(|other| other.1).collect::<BTreeSet<_>>().len() == others.len();
        if old.map_or(!are_apart, |old| old.filesystem == space.filesystem) {
            return None;
        }
        let table = mount_table();
        let own = hardware::under(new, &table).drives;
        let shares_a_drive =
            |other: &Location| hardware::under(other, &table).drives.iter().any(|drive| own.contains(drive));
        if let Some((twin, _)) =
            others.iter().find(|other| other.1 == space.device || shares_a_drive(&other.0))
        {
            return are_apart
                .then(|| format!("{new} is on the same device as {twin}, so the two will be lost together"));
        }
        (top != *new && (top.path() == "/" || others.iter().any(|other| top.contains(&other.0)))).then(|| {
            format!("no filesystem of its own is mounted for {new}, so its shards will fill the one at {top}; if a disk should be mounted there, mount it first")
        })
    }

    fn of_parity(&self, parity: usize) -> Option<String> {
        let now = usize::from(self.store().settings().code.parity);
        (1..now).contains(&parity).then(|| {
            format!(
                "the pool will survive the loss of {}, where it now survives that of {now}",
                text::count(parity, "disk")
            )
        })
    }

    fn of_going_offline(&self, disks: &[Location]) -> Option<String> {
        let disks = self.0.members_at(disks).ok()?;
        let (before, after) = (Exposure::of(self.0.open), Exposure::without(self.0.open, &disks));
        (before.can_lose > 0 && after.can_lose == 0 && after.unreadable_files() == 0)
            .then(|| "until `regenctl online`, the loss of any further disk loses data".to_owned())
    }

    fn of_setting(&self, disks: &[Location], setting: &Setting) -> Option<String> {
        let rules = &self.store().settings().membership.rules;
        match setting {
            Setting::Snapshots(schedule) => self.of_schedule(
                &format!("snapshots={schedule}"),
                DatasetId::POOL,
                &self.0.snapshots.cost_of_schedule(*schedule),
            ),
            Setting::FastCopies(count) if *count < self.store().settings().membership.fast.copies => {
                Some(match count {
                    1 => "the loss of one fast disk will lose all that has not been drained".to_owned(),
                    _ => format!(
                        "what has not been drained will survive the loss of only {}",
                        text::count(usize::from(count - 1), "fast disk")
                    ),
                })
            }
            Setting::SpareSpace(0) if rules.spare_space > 0 => Some(
                "a disk that is lost will no longer be rebuilt before another takes its place".to_owned(),
            ),
            Setting::Domain(None)
                if self.0.members_at(disks).ok()?.iter().any(|disk| rules.domains.contains_key(disk)) =>
            {
                Some(
                    "new data may no longer survive the loss of the whole domain that these disks were in"
                        .to_owned(),
                )
            }
            _ => None,
        }
    }

    fn of_schedule(&self, new: &str, dataset: DatasetId, doomed: &[Arc<Snapshot>]) -> Option<String> {
        if doomed.is_empty() {
            return None;
        }
        let mut names: Vec<String> =
            doomed.iter().take(MOST_NAMED).map(|one| text::plain(one.name.as_bytes())).collect();
        if doomed.len() > MOST_NAMED {
            names.push("and the others that `regenctl snapshot list` then marks".to_owned());
        }
        Some(format!(
            "{new} will expire {} in a day, unless the schedule is set back to {} by then: {}",
            text::count(doomed.len(), "snapshot"),
            self.store().tree().schedule_of(dataset).0,
            names.join(", ")
        ))
    }

    fn of_removing_key(&self, slot: SlotId) -> Vec<String> {
        let slots = keys::keyring(self.0.open).map(|keyring| keyring.slots).unwrap_or_default();
        if slots.len() < 2 || slots.iter().all(|other| other.id != slot) {
            return Vec::new();
        }
        let mut costs = Vec::new();
        if slots.iter().filter(|other| other.kind == SlotKind::Recovery).map(|other| other.id).eq([slot]) {
            costs.push(
                "this is the last recovery key, and without one the pool is lost with its other keys; `regenctl key add --recovery` makes a new one".to_owned(),
            );
        }
        let members = &self.store().settings().membership.members;
        for away in members.iter().filter(|member| !self.store().pool.drive(member.id).is_writable()) {
            let disk = self.0.open.whereabouts(away);
            costs.push(format!(
                "{disk} is away, and whoever has it and the removed key can still read the pool"
            ));
        }
        costs
    }

    fn of_snapshots(&self, request: &SnapshotRequest, top: DatasetId) -> Result<Option<String>, JobError> {
        let snapshots = self.store().tree().snapshots.clone();
        Ok(match request {
            SnapshotRequest::Delete(name, Holds::Broken) => {
                let parts =
                    self.0.snapshots.of(top).parts(&self.0.snapshots.tree(), name).unwrap_or_default();
                let holders: BTreeSet<&str> =
                    parts.iter().flat_map(|part| snapshots.holders(part.snapshot.id)).collect();
                let places: Vec<String> =
                    holders.into_iter().map(|place| text::plain(place.as_bytes())).collect();
                (!places.is_empty()).then(|| {
                    format!(
                        "without this snapshot, the replica at {} may have to be made again from nothing",
                        places.join(" and that at ")
                    )
                })
            }
            SnapshotRequest::Promote => {
                let dropped = snapshots.partial().map(|partial| {
                    format!(
                        "what has come of the snapshot {} is dropped",
                        text::plain(partial.name.as_bytes())
                    )
                });
                let costs = Vec::from_iter(
                    dropped.into_iter().chain(super::wording::about_gaps(&self.store().tree())),
                );
                if costs.is_empty() { None } else { Some(costs.join(", and ")) }
            }
            _ => None,
        })
    }
}
