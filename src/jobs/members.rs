//! Changing a pool's disks or code. Each change is checked, then committed; a
//! job then moves the data. One that could not finish is refused before that.

use super::{Exposure, JobError, mend};
use crate::base::text;
use crate::code::{Code, CodeSpec};
use crate::disk::Location;
use crate::fs::{self, Fs, Scope};
use crate::pool::{self, DiskId, Finding, MAX_MEMBERS, Member, Membership, Role, Seen};

fn refuse<T>(why: String) -> Result<T, JobError> {
    Err(JobError::Refused(why))
}

/// The member at `location`. One that has taken over the path comes before the one that it replaces.
pub fn find_member(fs: &Fs, location: &Location) -> Result<Member, JobError> {
    let members = &fs.settings().membership.members;
    let there = members.iter().filter(|member| {
        member.location == *location || fs.pool.drive(member.id).location().as_ref() == Some(location)
    });
    match there.min_by_key(|member| matches!(member.role, Role::Leaving { .. })) {
        Some(member) => Ok(member.clone()),
        None => refuse(format!("{location} is not a disk of this pool; `regenctl status` lists them")),
    }
}

/// Whether `seen` was wiped, or was being made a disk when a command was interrupted.
pub fn is_blank(fs: &Fs, seen: &Seen) -> bool {
    matches!(seen.finding, Finding::Empty | Finding::Remains) || fs.is_cast_off(seen)
}

/// The active members that are gone and whose paths now hold an empty directory.
pub fn blank_members(fs: &Fs) -> Vec<Member> {
    let mut gone = fs.settings().membership.members.clone();
    gone.retain(|member| member.role == Role::Active && !fs.pool.drive(member.id).is_readable());
    let locations: Vec<Location> = gone.iter().map(|member| member.location.clone()).collect();
    let mut seen = pool::examine_all(&fs.pool.env, &locations).into_iter();
    gone.retain(|_| seen.next().is_some_and(|seen| seen.is_ok_and(|seen| is_blank(fs, &seen))));
    gone
}

/// Locks new disks, runs `commit` with them, and lets go of those that did not become members.
fn with_new_disks(
    fs: &Fs,
    locations: &[Location],
    role: Role,
    commit: impl FnOnce(&[Member]) -> Result<(), JobError>,
) -> Result<(), JobError> {
    let existing: Vec<Location> =
        fs.settings().membership.members.iter().map(|member| member.location.clone()).collect();
    if existing.len() + locations.len() > MAX_MEMBERS {
        return refuse(format!("a pool can have at most {MAX_MEMBERS} disks; remove one first"));
    }
    fs::check_blank(&fs.pool.env, locations, &existing, |seen| is_blank(fs, seen))?;
    let mut adopted = Vec::new();
    let result = locations
        .iter()
        .try_for_each(|location| fs.pool.adopt(location, role).map(|member| adopted.push(member)));
    let result = result.map_err(JobError::from).and_then(|()| commit(&adopted));
    for member in &adopted {
        match fs.settings().membership.get(member.id) {
            Some(_) => fs.alarms.raise_inventory(member.id),
            None => fs.pool.forget(member.id),
        }
    }
    result
}

/// Puts `new` in the place of `old`, which leaves once its shards have moved.
fn succeed(membership: &mut Membership, old: DiskId, new: &Member) {
    membership.members.retain(|member| member.id != new.id);
    let place = membership.members.iter().position(|member| member.id == old).unwrap_or(0);
    for member in &mut membership.members {
        if member.id == old || member.role == (Role::Leaving { successor: Some(old) }) {
            member.role = Role::Leaving { successor: Some(new.id) };
        }
    }
    membership.members.insert(place, Member { role: Role::Active, ..new.clone() });
}

/// Gives each old disk a successor: a blank location, or a spare's. With
/// `overrule`, this goes ahead even if the old disks were needed for a majority,
/// and so does an earlier change that was interrupted.
pub fn replace(fs: &Fs, pairs: &[(DiskId, Location)], overrule: bool) -> Result<(), JobError> {
    let _maintenance = fs.maintenance();
    if pairs.is_empty() {
        return if overrule && fs.awaits_former_members() {
            Ok(fs.change_members(true, |_| {})?)
        } else {
            Ok(())
        };
    }
    let (settings, exposure) = (fs.settings(), Exposure::of(fs));
    let spare_at = |location: &Location| {
        let mut spares = settings.membership.members.iter().filter(|member| member.role == Role::Spare);
        spares.find(|spare| spare.location == *location && fs.pool.drive(spare.id).is_writable())
    };
    for (index, (old, onto)) in pairs.iter().enumerate() {
        let member = settings.membership.get(*old).filter(|member| member.role == Role::Active);
        let Some(member) = member else {
            return refuse("that disk is not in use, so there is nothing to rebuild".to_owned());
        };
        if let Some(twice) = pairs[..index].iter().find(|other| other.0 == *old || other.1 == *onto) {
            return Err(fs::BlankError::NamedTwice(if twice.0 == *old {
                member.location.clone()
            } else {
                onto.clone()
            })
            .into());
        }
    }
    let fresh: Vec<Location> =
        pairs.iter().map(|pair| pair.1.clone()).filter(|onto| spare_at(onto).is_none()).collect();
    with_new_disks(fs, &fresh, Role::Active, |adopted| {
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
            let free = fs.pool.drive(new.id).space().1.free.bytes;
            if free < needed {
                return refuse(format!(
                    "{onto} has {} free, and the shards need {}; use a larger disk",
                    text::size(free),
                    text::size(needed)
                ));
            }
            successions.push((*old, new));
        }
        Ok(fs.change_members(overrule, |membership| {
            successions.iter().for_each(|(old, new)| succeed(membership, *old, new))
        })?)
    })?;
    fs.alarms.raise_repair();
    Ok(())
}

pub fn add(fs: &Fs, locations: &[Location], spare: bool) -> Result<(), JobError> {
    let _maintenance = fs.maintenance();
    if let Some(taken) = locations.iter().find(|location| find_member(fs, location).is_ok()) {
        return refuse(format!(
            "{taken} is the path of one of this pool's disks; if that disk was replaced, run `regenctl rebuild`"
        ));
    }
    with_new_disks(fs, locations, if spare { Role::Spare } else { Role::Active }, |adopted| {
        fs.change_members(false, |membership| membership.members.extend_from_slice(adopted))?;
        fs.update_settings(|settings| settings.agenda.rebalance |= !spare);
        Ok(fs.commit(Scope::Metadata)?)
    })
}

/// Starts disks leaving, with no successor.
pub fn remove(fs: &Fs, disks: &[DiskId]) -> Result<(), JobError> {
    fs.seal_everything()?;
    let _maintenance = fs.maintenance();
    let leave = |membership: &mut Membership| {
        for member in &mut membership.members {
            let successor_leaves =
                matches!(member.role, Role::Leaving { successor: Some(next) } if disks.contains(&next));
            if disks.contains(&member.id) || successor_leaves {
                member.role = Role::Leaving { successor: None };
            }
        }
    };
    let now = fs.snapshot();
    let mut after = now.settings.membership.clone();
    leave(&mut after);
    let widest = now
        .segments
        .iter()
        .map(|segment| &segment.code.spec)
        .chain([&now.settings.code])
        .max_by_key(|code| code.shards());
    let (widest, left) = (widest.unwrap_or(&now.settings.code), after.active().count());
    if left < widest.shards() {
        return refuse(format!(
            "{widest} needs {} disks, and {left} would be left; first add a disk or convert the pool, or replace the disk with `regenctl rebuild --disk OLD --onto NEW`",
            widest.shards()
        ));
    }
    let mut allowances = fs.allowances(&after);
    let (mut to_move, mut homeless) = (0, 0);
    for segment in now.segments.iter() {
        let leaving = segment.shards_where(|disk| after.role(disk) != Some(Role::Active));
        let placed = mend::deliveries(segment, &after, &mut allowances)
            .iter()
            .filter(|delivery| leaving.contains(delivery.0))
            .count();
        to_move += (leaving.len() * segment.shard_bytes()) as u64;
        homeless += ((leaving.len() - placed) * segment.shard_bytes()) as u64;
    }
    if homeless > 0 {
        return refuse(format!(
            "{} of shards would have to move, and {} of them fit on no other disk; delete files and run `regenctl compact`, or add a disk",
            text::size(to_move),
            text::size(homeless)
        ));
    }
    fs.change_members(false, leave)?;
    fs.alarms.raise_repair();
    Ok(())
}

/// Makes `spec` the code of new segments, and puts the rewriting of the old ones on the agenda.
pub fn convert(fs: &Fs, spec: CodeSpec) -> Result<(), JobError> {
    fs.seal_everything()?;
    let _maintenance = fs.maintenance();
    let (exposure, used) = (Exposure::of(fs), fs.capacity().used);
    let mut rooms = fs.pool.rooms(&fs.settings().membership);
    rooms.retain(|room| room.writable);
    if rooms.len() < spec.shards() {
        return refuse(format!(
            "{spec} needs {} disks, and the pool has {} that can be written; add disks first",
            spec.shards(),
            rooms.len()
        ));
    }
    rooms
        .iter_mut()
        .for_each(|room| room.free.bytes += exposure.disks.get(&room.disk).map_or(0, |load| load.bytes));
    let code = Code::load(&spec).map_err(|error| JobError::Refused(error.to_string()))?;
    let fits = fs::data_that_fits(&code, &rooms, fs.reserve().bytes);
    if fits < used {
        return refuse(format!(
            "with {spec} these disks hold {}, and the files take {}; add a disk or delete files",
            text::size(fits),
            text::size(used)
        ));
    }
    fs.update_settings(|settings| (settings.code, settings.agenda.convert) = (spec, true));
    Ok(fs.commit(Scope::Metadata)?)
}
