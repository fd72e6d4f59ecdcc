//! What a change of disks, rules or code would come to. It is refused as the change would be, and nothing is written.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::members::{self, Moves};
use super::{Exposure, JobError, Setting, refuse, rules};
use crate::base::text;
use crate::code::{CodeSpec, Shape};
use crate::disk::{Backing, Location, Space};
use crate::meta::datasets::DatasetId;
use crate::pool::{self, DiskClass, DiskId, Domain, Errors, Member, Membership, Role, Room, Spread, losable};
use crate::quorum::{self, OpenPool};
use crate::segment::Segment;
use crate::store::{Compactor, Store, live_bytes};

/// In bytes a second, for a disk that has not shown its own pace with this many bytes.
const USUAL_RATE: f64 = 150e6;
const TIMED_FROM: u64 = 256 << 20;

/// These fields are the JSON of `--dry-run`. They hold once the pool is healthy again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forecast {
    /// Shards that would be written.
    pub bytes_to_move: u64,
    pub seconds: u64,
    pub available_bytes: u64,
    pub available_bytes_now: u64,
    pub can_lose: usize,
    pub can_lose_now: usize,
    pub can_lose_domains: usize,
}

/// The pool as it would be.
struct Future {
    membership: Membership,
    shape: Shape,
    /// What is there of the disks that are no members yet.
    newcomers: BTreeMap<DiskId, Space>,
    /// The bytes that files would grow by.
    inflated: u64,
    moved: u64,
    /// Whether all shards are made afresh, on the disks that are here.
    is_rewritten: bool,
    /// The disks that share that work.
    workers: usize,
}

pub struct Forecaster<'a> {
    pub open: &'a OpenPool,
    /// Bytes read per second.
    pub rate: Option<u64>,
}

/// The bytes that go onto the emptiest of disks with this much free and held, until all have as much free. None takes more than `most`.
fn levelling(disks: &[(u64, u64)], most: u64) -> u64 {
    let flows = |level: u64| {
        let gained =
            disks.iter().map(|&(free, held)| free.saturating_sub(level).min(most.saturating_sub(held)));
        let given = disks.iter().map(|&(free, held)| level.saturating_sub(free).min(held));
        (gained.sum::<u64>(), given.sum::<u64>())
    };
    let (mut low, mut high) = (0, disks.iter().map(|disk| disk.0).max().unwrap_or(0));
    while low < high {
        let middle = low + (high - low) / 2;
        let (gained, given) = flows(middle);
        if gained > given { low = middle + 1 } else { high = middle }
    }
    flows(low).0
}

impl Forecaster<'_> {
    fn store(&self) -> &Store {
        self.open.store()
    }

    fn unchanged(&self) -> Future {
        let membership = self.store().settings().membership.clone();
        let workers = membership.active().count();
        Future {
            membership,
            shape: self.store().shape(),
            newcomers: BTreeMap::new(),
            inflated: 0,
            moved: 0,
            is_rewritten: false,
            workers,
        }
    }

    /// Checks that `locations` could become disks, and gives each as a member, under an id that is not in use.
    fn newcomers(
        &self,
        locations: &[Location],
        role: Role,
        future: &mut Future,
    ) -> Result<Vec<Member>, JobError> {
        let env = &self.store().pool.env;
        quorum::check_unused(env, locations, &members::check_count(self.store(), locations)?, |seen| {
            members::is_blank(self.open, seen)
        })?;
        let locator = env.locator.clone();
        let measure = move |location: &Location| {
            let nearest = location.path().ancestors().take(if location.is_bucket() { 1 } else { usize::MAX });
            let mut spaces = nearest.map(|place| locator.open(&place.into())?.space());
            spaces
                .find(|space| !matches!(space, Err(error) if error.kind() == std::io::ErrorKind::NotFound))
                .unwrap_or(Err(std::io::ErrorKind::NotFound.into()))
        };
        let unused = (0..).map(DiskId).filter(|&id| future.membership.get(id).is_none());
        let mut members = Vec::new();
        for ((location, space), id) in
            locations.iter().zip(pool::side_by_side(env, locations, measure)).zip(unused)
        {
            let space = space.or_else(|error| refuse(format!("{location} cannot be measured: {error}")))?;
            future.newcomers.insert(id, space);
            members.push(Member {
                id,
                role,
                location: location.clone(),
                filesystem: space.filesystem,
                errors: Errors::default(),
            });
        }
        Ok(members)
    }

    fn rooms(&self, future: &Future) -> Vec<Room> {
        let mut known = future.membership.clone();
        known.members.retain(|member| !future.newcomers.contains_key(&member.id));
        let (pool, groups) = (&self.store().pool, future.membership.rules.groups());
        let mut rooms = pool.rooms(&known);
        let mut devices = Vec::from_iter(rooms.iter().map(|room| pool.drive(room.disk).space().1.device));
        for disk in future.membership.active() {
            let Some(space) = future.newcomers.get(&disk) else { continue };
            let class = DiskClass::of(space.backing, false);
            rooms.push(Room::of_a_blank_disk(disk, groups.of(disk), space, class));
            devices.push(space.device);
            // One filesystem's room is split among its disks.
            let sharers = Vec::from_iter((0..rooms.len()).filter(|&index| devices[index] == space.device));
            for &index in sharers.iter().filter(|_| sharers.len() > 1 && space.backing == Backing::Local) {
                rooms[index].free.bytes = space.free.bytes / sharers.len() as u64;
            }
        }
        rooms
    }

    fn conclude(&self, future: Future) -> Forecast {
        let (store, now) = (self.store(), self.unchanged());
        let capacity = store.space.capacity();
        let [fits_now, fits] = [&now, &future]
            .map(|then| store.space.room_for_files_in(&self.rooms(then), &then.membership, then.shape));
        // From `df`, so that no change shows as none. With a disk away, that is no measure.
        let is_whole = now.membership.active().all(|disk| store.pool.drive(disk).is_writable());
        let before = if is_whole { capacity.available + capacity.used } else { fits_now };
        let available =
            (before + fits).saturating_sub(fits_now).saturating_sub(capacity.used + future.inflated);
        let flows = store
            .pool
            .drives()
            .into_iter()
            .map(|drive| drive.traffic().write)
            .filter(|flow| flow.bytes >= TIMED_FROM);
        let pace = flows.map(|flow| flow.bytes as f64 / flow.seconds).reduce(f64::min).unwrap_or(USUAL_RATE);
        let pace = (pace * future.workers.max(1) as f64).min(self.rate.map_or(f64::MAX, |rate| rate as f64));
        let membership = &future.membership;
        let is_lost = |&disk: &DiskId| {
            !future.is_rewritten
                && store.tree().segments.bytes_on(disk) > 0
                && !store.pool.drive(disk).is_writable()
        };
        let can_lose = future.shape.parity.saturating_sub(membership.active().filter(is_lost).count());
        let sizes = membership.domain_sizes();
        let most = Spread::over(&sizes, future.shape).per_domain;
        Forecast {
            bytes_to_move: future.moved,
            seconds: Duration::try_from_secs_f64((future.moved as f64 / pace).ceil())
                .map_or(u64::MAX, |time| time.as_secs()),
            available_bytes: available,
            available_bytes_now: capacity.available,
            can_lose,
            can_lose_now: Exposure::of(self.open).can_lose,
            can_lose_domains: losable(&Vec::from_iter(sizes.iter().map(|&size| size.min(most))), can_lose),
        }
    }

    fn levelled(&self, future: &Future) -> u64 {
        let segments = self.store().overview().segments;
        let disks = Vec::from_iter(
            self.rooms(future)
                .iter()
                .filter(|room| room.writable)
                .map(|room| (room.free.bytes, segments.bytes_on(room.disk))),
        );
        levelling(&disks, disks.iter().map(|disk| disk.1).sum::<u64>() / future.shape.shards() as u64)
    }

    pub fn add(
        &self,
        locations: &[Location],
        role: Role,
        domain: Option<&Domain>,
    ) -> Result<Forecast, JobError> {
        let mut future = self.unchanged();
        members::check_not_members(self.store(), locations)?;
        for new in self.newcomers(locations, role, &mut future)? {
            let kept = if role == Role::Fast {
                self.store().front.kept_free_on(new.id)
            } else {
                self.store().space.kept_free_on(new.id)
            };
            members::check_holds_metadata(&new.location, future.newcomers[&new.id].free, kept)?;
            members::join(&mut future.membership, &new, domain);
        }
        if role == Role::Active {
            (future.moved, future.workers) = (self.levelled(&future), locations.len());
        }
        Ok(self.conclude(future))
    }

    pub fn remove(&self, disks: &[DiskId]) -> Result<Forecast, JobError> {
        let mut future = self.unchanged();
        let (fast, main): (Vec<DiskId>, Vec<DiskId>) =
            disks.iter().partition(|&&disk| super::fast::is_fast(self.store(), disk));
        if !main.is_empty() {
            future.membership = members::check_removal(self.store(), &main)?;
            (future.moved, future.workers) = (Moves::under(self.store(), &future.membership).all, main.len());
        }
        if !fast.is_empty() {
            future.moved += self.store().front.undrained_bytes();
        }
        Ok(self.conclude(future))
    }

    /// Each old disk with the place of its successor.
    pub fn replace(&self, pairs: &[(DiskId, Location)]) -> Result<Forecast, JobError> {
        let (mut future, segments) = (self.unchanged(), self.store().overview().segments);
        for (old, onto) in pairs {
            let needed = segments.bytes_on(*old);
            let spare = future
                .membership
                .members
                .iter()
                .find(|member| member.role == Role::Spare && member.location == *onto);
            let new = match spare {
                Some(spare) => spare.clone(),
                None => self.newcomers(std::slice::from_ref(onto), Role::Active, &mut future)?.remove(0),
            };
            let free = future
                .newcomers
                .get(&new.id)
                .map_or_else(|| self.store().pool.drive(new.id).space().1.free, |space| space.free);
            if free.bytes < needed {
                return refuse(format!(
                    "{onto} has {} free, and the shards need {}; use a larger disk",
                    text::size(free.bytes),
                    text::size(needed)
                ));
            }
            if !super::fast::is_fast(self.store(), *old) {
                members::succeed(&mut future.membership, *old, &new);
                future.membership.members.retain(|member| member.id != *old);
            }
            future.moved += needed;
        }
        future.workers = pairs.len();
        if pairs.is_empty() {
            // Lost disks go into the spare space.
            let lost = super::lost_members(self.store());
            let vacated = Vec::from_iter(lost.into_iter().take(future.membership.rules.spare_left()));
            members::start_leaving(&mut future.membership, &vacated);
            future.moved = vacated.iter().map(|&disk| segments.bytes_on(disk)).sum();
            future.membership.rules.vacated.extend(vacated);
            future.workers = future.membership.active().count() / future.shape.data;
        }
        Ok(self.conclude(future))
    }

    pub fn set(&self, disks: &[DiskId], settings: &[Setting]) -> Result<Forecast, JobError> {
        let mut future = self.unchanged();
        let (membership, is_tighter) = rules::check_rules(self.store(), disks, settings)?;
        future.membership = membership;
        if is_tighter {
            let (groups, sizes) = (future.membership.rules.groups(), future.membership.domain_sizes());
            let segments = self.store().overview().segments;
            let crowded = segments.iter().filter(|segment| !segment.is_fast()).map(|segment| {
                let most = Spread::over(&sizes, segment.code.shape).per_domain;
                let excess: usize = groups
                    .sizes(segment.disks.iter().copied())
                    .iter()
                    .map(|size| size.saturating_sub(most))
                    .sum();
                (excess * segment.shard_bytes()) as u64
            });
            future.moved = crowded.sum::<u64>().max(self.levelled(&future));
            future.workers /= 2;
        }
        Ok(self.conclude(future))
    }

    pub fn convert(&self, spec: &CodeSpec) -> Result<Forecast, JobError> {
        let mut future = self.unchanged();
        (future.shape, future.inflated) = members::check_conversion(self.store(), spec)?;
        let bytes = if *spec == self.store().settings().code {
            Compactor::converting(&self.store().upkeep, None).total
        } else {
            let tree = self.store().tree().clone();
            let due = tree.segments.iter().filter(|segment| segment.code.spec != *spec);
            let packed = |segment: &Arc<Segment>| {
                live_bytes(&tree, segment.id) * u64::from(segment.packed_len())
                    / u64::from(segment.len().max(1))
            };
            future.is_rewritten = future.shape.parity > self.store().shape().parity;
            due.map(packed).sum::<u64>() + future.inflated + self.store().space.unsealed_bytes()
        };
        Ok(self.rewriting(future, bytes))
    }

    pub fn recompress(&self, dataset: DatasetId) -> Forecast {
        self.rewriting(self.unchanged(), Compactor::converting(&self.store().upkeep, Some(dataset)).total)
    }

    fn rewriting(&self, mut future: Future, bytes: u64) -> Forecast {
        future.moved = (bytes as f64 * future.shape.overhead()) as u64;
        // Each disk reads as well.
        future.workers /= 2;
        self.conclude(future)
    }

    /// For a change that moves nothing.
    pub fn nothing(&self) -> Forecast {
        self.conclude(self.unchanged())
    }
}

#[test]
fn a_new_disk_takes_its_share_and_no_more_than_a_shard_of_each_segment() {
    assert_eq!(levelling(&[(40, 60), (40, 60), (40, 60), (100, 0)], 60), 45);
    assert_eq!(levelling(&[(40, 60), (40, 60), (40, 60), (900, 0)], 60), 60);
    assert_eq!(levelling(&[(40, 60), (40, 60), (40, 60), (30, 0)], 60), 0);
}
