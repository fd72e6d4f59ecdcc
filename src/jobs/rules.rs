//! Changing the rules of placement, and checking that a pool can keep them.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{JobError, refuse};
use crate::base::text;
use crate::code::Shape;
use crate::meta::datasets::FastUse;
use crate::meta::snapshots::Schedule;
use crate::pool::{DiskId, Domain, MAX_FAST_COPIES, MAX_SPARE_SPACE, Membership, Rules, check_layout};
use crate::quorum::OpenPool;
use crate::segment::Compression;
use crate::store::Store;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    SpareSpace(u8),
    /// Of the disks that are named with it.
    Domain(Option<Domain>),
    Snapshots(Schedule),
    Compression(Compression),
    /// In seconds.
    Drain(u32),
    FastCopies(u8),
    /// These are for datasets only.
    Quota(Option<u64>),
    Replicate(bool),
    Fast(FastUse),
    Inherit(Inheritable),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Inheritable {
    Snapshots,
    Compression,
    Replicate,
    Fast,
}

impl Setting {
    /// As it is typed.
    pub fn key(&self) -> &'static str {
        match self {
            Setting::SpareSpace(_) => "spare-space",
            Setting::Domain(_) => "domain",
            Setting::Snapshots(_) | Setting::Inherit(Inheritable::Snapshots) => "snapshots",
            Setting::Compression(_) | Setting::Inherit(Inheritable::Compression) => "compression",
            Setting::Replicate(_) | Setting::Inherit(Inheritable::Replicate) => "replicate",
            Setting::Quota(_) => "quota",
            Setting::Fast(_) | Setting::Inherit(Inheritable::Fast) => "fast",
            Setting::Drain(_) => "drain",
            Setting::FastCopies(_) => "fast-copies",
        }
    }

    pub fn is_of_fast_disks(&self) -> bool {
        matches!(
            self,
            Setting::Drain(_)
                | Setting::FastCopies(_)
                | Setting::Fast(_)
                | Setting::Inherit(Inheritable::Fast)
        )
    }

    pub fn parse_spare_space(typed: &str) -> Result<u8, String> {
        let count = typed.trim().parse().ok().filter(|&count| count <= MAX_SPARE_SPACE);
        count.ok_or(format!("spare space is a whole number of disks, from 0 to {MAX_SPARE_SPACE}"))
    }
}

/// As it is typed.
impl std::fmt::Display for Setting {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let value = match self {
            Setting::SpareSpace(count) | Setting::FastCopies(count) => count.to_string(),
            Setting::Domain(domain) => domain.as_ref().map(Domain::to_string).unwrap_or_default(),
            Setting::Snapshots(schedule) => schedule.to_string(),
            Setting::Compression(compression) => compression.to_string(),
            Setting::Drain(seconds) => text::span(*seconds),
            Setting::Quota(bytes) => bytes.map_or("none".to_owned(), text::size),
            Setting::Replicate(true) | Setting::Fast(FastUse::On) => "on".to_owned(),
            Setting::Replicate(false) | Setting::Fast(FastUse::Off) => "off".to_owned(),
            Setting::Fast(FastUse::Keep) => "keep".to_owned(),
            Setting::Inherit(_) => "inherit".to_owned(),
        };
        write!(f, "{}={value}", self.key())
    }
}

const KEYS: &str = "spare-space, domain, snapshots, compression, drain and fast-copies, and for datasets quota, replicate and fast";

impl FromStr for Setting {
    type Err = String;
    fn from_str(typed: &str) -> Result<Setting, String> {
        let (key, value) = typed.split_once('=').ok_or("a setting is KEY=VALUE, such as spare-space=1")?;
        let word = value.trim().to_ascii_lowercase();
        match key.trim().to_ascii_lowercase().replace('_', "-").as_str() {
            "spare-space" => Setting::parse_spare_space(value).map(Setting::SpareSpace),
            "domain" if value.trim().is_empty() => Ok(Setting::Domain(None)),
            "domain" => value.parse().map(Some).map(Setting::Domain),
            "snapshots" if word == "inherit" => Ok(Setting::Inherit(Inheritable::Snapshots)),
            "compression" if word == "inherit" => Ok(Setting::Inherit(Inheritable::Compression)),
            "replicate" => match &*word {
                "inherit" => Ok(Setting::Inherit(Inheritable::Replicate)),
                "on" | "off" => Ok(Setting::Replicate(word == "on")),
                _ => Err("replicate is on, off or inherit".to_owned()),
            },
            "fast" => match &*word {
                "inherit" => Ok(Setting::Inherit(Inheritable::Fast)),
                "on" => Ok(Setting::Fast(FastUse::On)),
                "off" => Ok(Setting::Fast(FastUse::Off)),
                "keep" => Ok(Setting::Fast(FastUse::Keep)),
                _ => Err("fast is on, off, keep or inherit".to_owned()),
            },
            "fast-copies" => match word.parse() {
                Ok(count @ 1..=MAX_FAST_COPIES) => Ok(Setting::FastCopies(count)),
                _ => Err(format!("fast-copies is a whole number from 1 to {MAX_FAST_COPIES}")),
            },
            "drain" => text::parse_span(&word).map(Setting::Drain),
            "quota" if word == "none" || word == "off" => Ok(Setting::Quota(None)),
            "quota" => match text::parse_size(value) {
                Ok(bytes) if !word.ends_with("/s") => Ok(Setting::Quota(Some(bytes))),
                _ => Err("a quota is none, or a size above zero such as 500G or 1.5T".to_owned()),
            },
            "snapshots" => value.parse().map(Setting::Snapshots),
            "compression" => value.parse().map(Setting::Compression),
            _ => Err(format!("there is no such setting; there are {KEYS}")),
        }
    }
}

fn apply(settings: &[Setting], disks: &[DiskId], rules: &mut Rules) {
    for setting in settings {
        match setting {
            Setting::SpareSpace(count) => rules.spare_space = *count,
            Setting::Domain(Some(domain)) => {
                rules.domains.extend(disks.iter().map(|&disk| (disk, domain.clone())))
            }
            Setting::Domain(None) => rules.domains.retain(|disk, _| !disks.contains(disk)),
            _ => {}
        }
    }
}

/// Checks that the active disks of `membership` can hold segments of `shape` by its rules.
/// Hosts do not count if the pool already has too many disks on one.
pub fn check_shape(store: &Store, membership: &Membership, shape: Shape) -> Result<(), JobError> {
    let (now, own) = (&store.settings().membership, store.shape());
    let mut membership = membership.clone();
    if check_layout(&now.domain_sizes(), 0, own.data, own.parity).is_err() {
        let by_default: Vec<DiskId> =
            membership.active().filter(|&disk| membership.has_domain_of_host(disk)).collect();
        membership.rules.domains.retain(|disk, _| !by_default.contains(disk));
    }
    check_layout(&membership.domain_sizes(), membership.rules.spare_left(), shape.data, shape.parity).or_else(
        |why| refuse(format!("{why}. `regenctl convert` changes the layout, and `regenctl set` the rules")),
    )
}

/// Checks that the files fit under the rules of `membership`.
pub fn check_room(store: &Store, membership: &Membership) -> Result<(), JobError> {
    let fits = store.space.room_for_files(membership, store.shape());
    let used = store.space.capacity().used;
    if fits >= used {
        return Ok(());
    }
    let with_less = |spare_space: u8| {
        let mut membership = membership.clone();
        membership.rules.spare_space = spare_space;
        store.space.room_for_files(&membership, store.shape()) >= used
    };
    let advice = match (0..membership.rules.spare_space).rev().find(|&count| with_less(count)) {
        Some(count) => format!("spare-space={count} fits, or add a disk or delete files"),
        None => "add a disk or delete files".to_owned(),
    };
    refuse(format!(
        "these disks would then hold {}, and the files take {}; {advice}",
        text::size(fits),
        text::size(used)
    ))
}

/// Changes the rules, and puts the moves that follow from that on the agenda. Tells whether any do.
/// Loosening them is never refused.
pub fn set(open: &OpenPool, disks: &[DiskId], settings: &[Setting]) -> Result<bool, JobError> {
    for setting in settings {
        match *setting {
            Setting::Drain(seconds) => {
                open.change_settings(|now| now.membership.fast.drain_after = seconds)?
            }
            Setting::FastCopies(count) => {
                let _maintenance = open.store().upkeep.turn_to_write()?;
                open.change_settings(|now| now.membership.fast.copies = count)?;
            }
            _ => {}
        }
    }
    if !settings.iter().any(|setting| matches!(setting, Setting::SpareSpace(_) | Setting::Domain(_))) {
        return Ok(false);
    }
    let store = open.store();
    let _maintenance = store.upkeep.turn_after_a_drain();
    let (_, is_tighter) = check_rules(store, disks, settings)?;
    open.change_settings(|current| {
        apply(settings, disks, &mut current.membership.rules);
        current.agenda.rebalance |= is_tighter;
    })?;
    Ok(is_tighter)
}

/// Gives the members under the new rules, and whether those are tighter.
pub(super) fn check_rules(
    store: &Store,
    disks: &[DiskId],
    settings: &[Setting],
) -> Result<(Membership, bool), JobError> {
    let before = store.settings().membership.clone();
    let mut after = before.clone();
    apply(settings, disks, &mut after.rules);
    let is_tighter = after.rules.spare_space > before.rules.spare_space
        || after.rules.domains.iter().any(|(disk, name)| before.rules.domains.get(disk) != Some(name));
    if is_tighter {
        let now = store.overview();
        let mut shapes: Vec<Shape> = vec![store.shape()];
        for segment in now.segments.iter().filter(|segment| !segment.is_fast()) {
            if !shapes.contains(&segment.code.shape) {
                shapes.push(segment.code.shape);
            }
        }
        shapes.into_iter().try_for_each(|shape| check_shape(store, &after, shape))?;
        check_room(store, &after)?;
    }
    Ok((after, is_tighter))
}
