//! Changing a pool's disks or code. Each change is checked, then committed; a
//! job then moves the data. One that could not finish is refused before that.

use super::rules::{check_room, check_shape};
use super::targets::{Targets, shards_of};
use super::{Exposure, JobError, refuse};
use crate::base::text;
use crate::code::{Code, CodeSpec, Shape};
use crate::disk::Location;
use crate::pool::{Amount, DiskId, Domain, Finding, MAX_MEMBERS, Majority, Member, Membership, Role, Seen};
use crate::quorum::{self, OpenPool, notes, rejoin};
use crate::store::{Scope, Store, Until};

/// The member at `location`. One that has taken over the path comes before the one that it replaces.
pub fn find_member(store: &Store, location: &Location) -> Result<Member, JobError> {
    let members = &store.settings().membership.members;
    let there = members.iter().filter(|member| {
        member.location == *location || store.pool.drive(member.id).location().as_ref() == Some(location)
    });
    let notes = store.pool.notes();
    let is_linked = |member: &&Member| {
        let target = notes.link(member.id).map(|link| store.pool.env.locator.follow(&link));
        target.is_some_and(|target| target.is_ok_and(|target| target == *location))
    };
    let is_away = |member: &&Member| !store.pool.drive(member.id).is_readable();
    let there = there.min_by_key(|member| matches!(member.role, Role::Leaving { .. }));
    match there.or_else(|| members.iter().filter(is_away).find(is_linked)) {
        Some(member) => Ok(member.clone()),
        None => refuse(format!("{location} is not a disk of this pool; `regenctl status` lists them")),
    }
}

/// Whether `seen` was wiped, or was being made a disk when a command was interrupted.
pub fn is_blank(open: &OpenPool, seen: &Seen) -> bool {
    matches!(seen.finding, Finding::Empty | Finding::Remains) || rejoin::is_cast_off(open, seen)
}

/// Checks that there may be so many more, and gives the places of the members.
pub(super) fn check_count(store: &Store, new: &[Location]) -> Result<Vec<Location>, JobError> {
    let existing =
        Vec::from_iter(store.settings().membership.members.iter().map(|member| member.location.clone()));
    if existing.len() + new.len() > MAX_MEMBERS {
        return refuse(format!("a pool can have at most {MAX_MEMBERS} disks; remove one first"));
    }
    Ok(existing)
}

pub(super) fn check_not_members(store: &Store, new: &[Location]) -> Result<(), JobError> {
    match new.iter().find(|location| find_member(store, location).is_ok()) {
        Some(taken) => refuse(format!(
            "{taken} is the path of one of this pool's disks; if that disk was replaced, run `regenctl rebuild`"
        )),
        None => Ok(()),
    }
}

pub(super) fn check_holds_metadata(new: &Location, free: Amount, needed: Amount) -> Result<(), JobError> {
    if free.covers(needed) {
        return Ok(());
    }
    let amount = |amount: Amount| format!("{} and {} inodes", text::size(amount.bytes), amount.inodes);
    refuse(format!(
        "{new} has {} free, and every disk needs {} for the pool's metadata; use a larger disk",
        amount(free),
        amount(needed)
    ))
}

/// Locks new disks, runs `commit` with them, and lets go of those that did not become members.
pub(super) fn with_new_disks(
    open: &OpenPool,
    locations: &[Location],
    role: Role,
    commit: impl FnOnce(&[Member]) -> Result<(), JobError>,
) -> Result<(), JobError> {
    let store = open.store();
    let existing = check_count(store, locations)?;
    quorum::check_blank(&store.pool.env, locations, &existing, |seen| is_blank(open, seen))?;
    let adopted = store.pool.adopt(locations, role)?;
    let result = commit(&adopted);
    for member in &adopted {
        match store.settings().membership.get(member.id) {
            Some(_) => store.damage.alarms.raise_inventory(member.id),
            None => store.pool.forget(member.id),
        }
    }
    result
}

/// Puts `new` in the place of `old`, which leaves once its shards have moved.
pub(super) fn succeed(membership: &mut Membership, old: DiskId, new: &Member) {
    let inherited = match new.location.host() {
        Some(_) => membership.default_domain(&new.location),
        None if membership.has_domain_of_host(old) => None,
        None => membership.rules.domains.get(&old).cloned(),
    };
    membership.members.retain(|member| member.id != new.id);
    let place = membership.members.iter().position(|member| member.id == old).unwrap_or(0);
    for member in &mut membership.members {
        if member.id == old || member.role == (Role::Leaving { successor: Some(old) }) {
            member.role = Role::Leaving { successor: Some(new.id) };
        }
    }
    membership.members.insert(place, Member { role: Role::Active, ..new.clone() });
    membership.rules.vacated.remove(&old);
    if let Some(domain) = inherited {
        membership.rules.domains.entry(new.id).or_insert(domain);
    }
}

/// Gives each old disk a successor: a blank location, or a spare's. If the
/// `majority` is waived, this goes ahead even if the old disks were needed for one,
/// and so does an earlier change that was interrupted.
pub fn replace(open: &OpenPool, pairs: &[(DiskId, Location)], majority: Majority) -> Result<(), JobError> {
    let store = open.store();
    let (fast, pairs): (Vec<_>, Vec<_>) =
        pairs.iter().cloned().partition(|pair| super::fast::is_fast(store, pair.0));
    replace_main_disks(open, &pairs, majority)?;
    let (old, new): (Vec<DiskId>, Vec<Location>) = fast.into_iter().unzip();
    if old.is_empty() { Ok(()) } else { super::fast::exchange(open, &old, &new) }
}

fn replace_main_disks(
    open: &OpenPool,
    pairs: &[(DiskId, Location)],
    majority: Majority,
) -> Result<(), JobError> {
    let store = open.store();
    let maintenance =
        if pairs.is_empty() { store.upkeep.maintenance() } else { store.upkeep.turn_after_a_drain() };
    if pairs.is_empty() {
        return if majority == Majority::Waived && open.awaits_former_members() {
            Ok(open.change_members(&maintenance, majority, |_| {})?)
        } else {
            Ok(())
        };
    }
    let settings = store.settings();
    let exposure = Exposure::of(open);
    let spare_at = |location: &Location| {
        let mut spares = settings.membership.members.iter().filter(|member| member.role == Role::Spare);
        spares.find(|spare| spare.location == *location && store.pool.drive(spare.id).is_writable())
    };
    for (index, (old, onto)) in pairs.iter().enumerate() {
        let member = settings
            .membership
            .get(*old)
            .filter(|member| member.role == Role::Active || settings.membership.is_vacated(*old));
        let Some(member) = member else {
            return refuse("that disk is not in use, so there is nothing to rebuild".to_owned());
        };
        if let Some(twice) = pairs[..index].iter().find(|other| other.0 == *old || other.1 == *onto) {
            return Err(quorum::BlankError::NamedTwice(if twice.0 == *old {
                member.location.clone()
            } else {
                onto.clone()
            })
            .into());
        }
    }
    let fresh: Vec<Location> =
        pairs.iter().map(|pair| pair.1.clone()).filter(|onto| spare_at(onto).is_none()).collect();
    with_new_disks(open, &fresh, Role::Active, |adopted| {
        let mut successions = Vec::new();
        for (old, onto) in pairs {
            let Some(new) = adopted.iter().find(|member| member.location == *onto).or(spare_at(onto)) else {
                continue;
            };
            let takes_over = |member: &&Member| {
                member.id == *old || member.role == Role::Leaving { successor: Some(*old) }
            };
            let needed: u64 = settings
                .membership
                .members
                .iter()
                .filter(takes_over)
                .filter_map(|m| exposure.disks.get(&m.id))
                .map(|load| load.bytes)
                .sum();
            let free = store.pool.drive(new.id).space().1.free.bytes;
            if free < needed {
                return refuse(format!(
                    "{onto} has {} free, and the shards need {}; use a larger disk",
                    text::size(free),
                    text::size(needed)
                ));
            }
            successions.push((*old, new));
        }
        Ok(open.change_members(&maintenance, majority, |membership| {
            successions.iter().for_each(|(old, new)| succeed(membership, *old, new))
        })?)
    })?;
    // A disk in the place of a vacated one gets its share from all the others.
    if pairs.iter().any(|pair| settings.membership.is_vacated(pair.0)) {
        store.update_settings(|settings| settings.agenda.rebalance = true);
    }
    let notes = store.pool.notes();
    notes::remember_links(open, &pairs.iter().filter_map(|pair| notes.link(pair.0)).collect::<Vec<_>>());
    Ok(())
}

/// Each active disk takes the place of a vacated one, if there is any: first of one in its own domain.
pub(super) fn join(membership: &mut Membership, new: &Member, domain: Option<&Domain>) {
    let of_host = membership.default_domain(&new.location);
    let domain = domain.or(of_host.as_ref());
    membership.members.push(new.clone());
    let rules = &mut membership.rules;
    rules.domains.extend(domain.map(|domain| (new.id, domain.clone())));
    let vacancy = rules.vacated.iter().copied().min_by_key(|disk| rules.domains.get(disk) != domain);
    if let Some(old) = vacancy
        && new.role == Role::Active
    {
        rules.vacated.remove(&old);
    }
}

pub fn add(
    open: &OpenPool,
    locations: &[Location],
    role: Role,
    domain: Option<&Domain>,
) -> Result<(), JobError> {
    let store = open.store();
    let maintenance = store.upkeep.maintenance();
    check_not_members(store, locations)?;
    with_new_disks(open, locations, role, |adopted| {
        for new in adopted {
            check_holds_metadata(
                &new.location,
                store.pool.drive(new.id).space().1.free,
                store.space.kept_free_on(new.id),
            )?;
        }
        open.change_members(&maintenance, Majority::Required, |membership| {
            adopted.iter().for_each(|new| join(membership, new, domain))
        })?;
        store.update_settings(|settings| settings.agenda.rebalance |= role == Role::Active);
        Ok(store.log.commit(Scope::Metadata, Until::Durable)?)
    })
}

/// Has `disks` leave with no successor, and those that they were taking over from.
pub(super) fn start_leaving(membership: &mut Membership, disks: &[DiskId]) {
    for member in &mut membership.members {
        let successor_leaves =
            matches!(member.role, Role::Leaving { successor: Some(next) } if disks.contains(&next));
        if disks.contains(&member.id) || successor_leaves {
            member.role = Role::Leaving { successor: None };
        }
    }
}

/// The bytes of the shards that are not on active disks.
#[derive(Default)]
pub(super) struct Moves {
    pub all: u64,
    /// Those that can go nowhere now.
    pub homeless: u64,
    /// Those of them for which there would be a disk, if it had room.
    pub without_room: u64,
}

impl Moves {
    pub fn under(store: &Store, membership: &Membership) -> Moves {
        let targets = Targets::new(membership);
        let mut allowances = store.space.allowances(membership);
        let mut moves = Moves::default();
        for segment in store.overview().segments.iter().filter(|segment| !segment.is_fast()) {
            let bytes = |shards: usize| (shards * segment.shard_bytes()) as u64;
            let leaving = segment.shards_where(|disk| membership.role(disk) != Some(Role::Active));
            let placed = shards_of(&targets.deliveries(segment, &mut allowances)).intersection(leaving).len();
            let others =
                allowances.iter().filter(|other| other.writable && !segment.disks.contains(&other.disk));
            moves.all += bytes(leaving.len());
            moves.homeless += bytes(leaving.len() - placed);
            moves.without_room += bytes(others.take(leaving.len()).count().saturating_sub(placed));
        }
        moves
    }
}

/// Starts disks leaving, with no successor.
pub fn remove(open: &OpenPool, disks: &[DiskId]) -> Result<(), JobError> {
    let store = open.store();
    let (fast, disks): (Vec<DiskId>, Vec<DiskId>) =
        disks.iter().partition(|&&disk| super::fast::is_fast(store, disk));
    if !disks.is_empty() {
        remove_main_disks(open, &disks)?;
    }
    if fast.is_empty() { Ok(()) } else { super::fast::exchange(open, &fast, &[]) }
}

fn remove_main_disks(open: &OpenPool, disks: &[DiskId]) -> Result<(), JobError> {
    let store = open.store();
    store.log.commit(Scope::Everything, Until::InShards)?;
    let maintenance = store.upkeep.turn_after_a_drain();
    check_removal(store, disks)?;
    Ok(open.change_members(&maintenance, Majority::Required, |membership| leave(membership, disks))?)
}

fn leave(membership: &mut Membership, disks: &[DiskId]) {
    start_leaving(membership, disks);
    membership.rules.vacated.retain(|disk| !disks.contains(disk));
}

/// Gives the members as they would be.
pub(super) fn check_removal(store: &Store, disks: &[DiskId]) -> Result<Membership, JobError> {
    let now = store.overview();
    let mut after = now.settings.membership.clone();
    leave(&mut after, disks);
    let widest = now
        .segments
        .iter()
        .map(|segment| &segment.code.spec)
        .chain([&now.settings.code])
        .max_by_key(|code| code.shards());
    let widest = widest.unwrap_or(&now.settings.code);
    let left = after.active().count();
    if left < widest.shards() {
        return refuse(format!(
            "{widest} needs {} disks, and {left} would be left; first add a disk or convert the pool, or replace the disk with `regenctl rebuild --disk OLD --onto NEW`",
            widest.shards()
        ));
    }
    // For a disk that is lost, getting its shards back comes before the rules.
    let works = |&disk: &DiskId| {
        now.settings.membership.role(disk) == Some(Role::Active) && store.pool.drive(disk).is_writable()
    };
    if after.rules != Default::default() && disks.iter().any(works) {
        check_shape(store, &after, store.shape())?;
        check_room(store, &after)?;
    }
    let moves = Moves::under(store, &after);
    if moves.homeless > 0 {
        return refuse(format!(
            "{} of shards would have to move, and {} of them fit on no other disk; delete files and run `regenctl compact`, or add a disk",
            text::size(moves.all),
            text::size(moves.homeless)
        ));
    }
    Ok(after)
}

/// What the segments grow by that have no file which is to be compressed.
fn inflated_by_dataset(tree: &crate::meta::Tree) -> u64 {
    let compressed =
        tree.segments.iter_from(crate::segment::SegmentId(0)).filter(|entry| entry.0.frames().is_some());
    let unwanted = compressed
        .filter(|entry| tree.level_for(tree.references(entry.0.id).iter().map(|found| found.ino)) == 0);
    unwanted
        .map(|(segment, usage)| usage.referenced.min(segment.len().into()).saturating_sub(usage.packed))
        .sum()
}

/// Makes `spec` the code of new segments, and puts the rewriting of the old ones on the agenda.
pub fn convert(open: &OpenPool, spec: CodeSpec) -> Result<(), JobError> {
    let store = open.store();
    store.log.commit(Scope::Everything, Until::InShards)?;
    let _maintenance = store.upkeep.turn_after_a_drain();
    check_conversion(store, &spec)?;
    Ok(open.change_settings(|settings| {
        settings.code = spec.clone();
        settings.agenda.convert = true;
    })?)
}

/// Gives its shape, and the bytes that the files would grow by.
pub(super) fn check_conversion(store: &Store, spec: &CodeSpec) -> Result<(Shape, u64), JobError> {
    let capacity = store.space.capacity();
    // Without the setting, nothing stays compressed.
    let tree = store.tree().clone();
    let inflated = if tree.datasets.any_sets_compression() {
        inflated_by_dataset(&tree)
    } else if tree.compression.level() == 0 {
        capacity.logical - capacity.used
    } else {
        0
    };
    let used = capacity.used + inflated;
    drop(tree);
    let membership = &store.settings().membership;
    let writable = membership.active().filter(|&disk| store.pool.drive(disk).is_writable()).count();
    if writable < spec.shards() {
        return refuse(format!(
            "{spec} needs {} disks, and the pool has {writable} that can be written; add disks first",
            spec.shards()
        ));
    }
    let shape = Code::load(spec).map_err(|error| JobError::Refused(error.to_string()))?.shape;
    check_shape(store, membership, shape)?;
    let fits = store.space.room_for_files(membership, shape);
    if fits < used {
        return refuse(format!(
            "with {spec} these disks hold {}, and the files take {}; add a disk or delete files",
            text::size(fits),
            text::size(used)
        ));
    }
    Ok((shape, inflated))
}
