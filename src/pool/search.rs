//! From the disks that were named to the other members, where those were last seen.
//!
//! In an encrypted pool it goes only by labels that the key has signed. Any other counts as damaged.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::copies::find_twins;
use super::{Copied, DiskId, Env, Finding, Health, Label, LabelCopies, OpenError, PoolId, Seen};
use super::{Sighting, examine_all};
use crate::crypto::{Keyring, PoolKey};
use crate::disk::{Location, MISCONFIGURED, UNREACHABLE};

/// The places that were waited for in vain, which are not worth a second wait.
pub type Silent = BTreeMap<Location, Health>;

/// What was at some places, before any of it is believed.
#[derive(Clone, Default)]
pub struct Places {
    pub tried: Vec<Location>,
    pub seen: Vec<Seen>,
    pub silent: Silent,
}

impl Places {
    /// Only wrong settings are an error, since the pool may do without any one disk.
    pub fn note(&mut self, location: &Location, seen: io::Result<Seen>) -> Result<(), OpenError> {
        self.tried.push(location.clone());
        match seen {
            Ok(seen) => self.seen.push(seen),
            Err(error) if error.kind() == MISCONFIGURED => {
                return Err(OpenError::Misconfigured(location.clone(), error));
            }
            Err(error) if matches!(error.kind(), ErrorKind::TimedOut | UNREACHABLE) => {
                self.silent.insert(location.clone(), error.into());
            }
            Err(_) => {}
        }
        Ok(())
    }
}

/// The disks of one pool.
pub struct Search {
    env: Arc<Env>,
    pool: PoolId,
    key: Option<Arc<PoolKey>>,
    /// Never empty, and in the end sorted by disk, so that all processes lock in one order.
    pub found: Vec<(Label, Seen)>,
    /// Places with no label that is believed. Their metadata tells whether they are this pool's.
    pub unlabelled: Vec<Seen>,
    pub copied: Option<Copied>,
    pub places: Places,
}

impl Search {
    /// One of `named` must have a label of `pool` that is believed. If they are copies, it goes no further.
    pub fn run(
        env: &Arc<Env>,
        named: &Places,
        pool: PoolId,
        key: Option<Arc<PoolKey>>,
    ) -> Result<Search, OpenError> {
        let (found, unlabelled) = (Vec::new(), Vec::new());
        let places = named.clone();
        let mut search = Search { env: env.clone(), pool, key, found, unlabelled, copied: None, places };
        search.found = search.take_labelled()?;
        search.check_for_copies()?;
        if search.copied.is_none() {
            search.find_the_rest()?;
        }
        search.found.sort_by_key(|found| found.0.disk);
        Ok(search)
    }

    pub fn keyring(&self) -> Option<&Keyring> {
        Keyring::newest(self.found.iter().filter_map(|found| found.0.keyring.as_ref()))
    }

    /// Sorts the places that were seen since the last time, and gives those with a label of this pool.
    fn take_labelled(&mut self) -> Result<Vec<(Label, Seen)>, OpenError> {
        let mut labelled = Vec::new();
        for seen in std::mem::take(&mut self.places.seen) {
            match seen.judged(self.key.as_deref()) {
                LabelCopies::Unsupported(what) => return Err(OpenError::Unsupported(seen.location, what)),
                LabelCopies::Valid { label, .. } if label.pool != self.pool => {}
                LabelCopies::Valid { label, .. } if label.keyring.is_some() && self.key.is_none() => {
                    return Err(OpenError::Disguised(seen.location));
                }
                LabelCopies::Valid { label, .. } => labelled.push((*label, seen)),
                _ if seen.claims_to_be_a_disk() => {
                    log::warn!("{}: its label has been tampered with, or is another pool's", seen.location);
                    self.add_unlabelled(seen);
                }
                _ if matches!(seen.finding, Finding::Unlabelled) => self.add_unlabelled(seen),
                _ => {}
            }
        }
        Ok(labelled)
    }

    fn add_unlabelled(&mut self, seen: Seen) {
        if self.unlabelled.iter().all(|other| other.location != seen.location) {
            self.unlabelled.push(seen);
        }
    }

    fn add_replayed(&mut self, seen: Seen) {
        log::warn!("{}: its label has been tampered with: it is that of another disk", seen.location);
        self.add_unlabelled(seen);
    }

    /// Whether the label of `disk` at `location` is a replay, given that it is somewhere else too. A signature does
    /// not say where its label belongs, but a copy of a disk would not lie in the place of another member.
    fn is_replayed(&self, disk: DiskId, location: &Location) -> bool {
        let newest = self.found.iter().map(|found| &found.0).max_by_key(|label| label.rank());
        let is_anothers = |label: &Label| {
            !label.is_place_of(disk, location)
                && label.members.iter().any(|member| label.is_place_of(member.0, location))
        };
        self.key.is_some() && newest.is_some_and(is_anothers)
    }

    fn check_for_copies(&mut self) -> Result<(), OpenError> {
        let sightings = self.found.iter().flat_map(|(label, seen)| {
            label.places_of(label.disk).map(|remembered| Sighting {
                disk: label.disk,
                found: seen.location.clone(),
                space: seen.space,
                remembered,
            })
        });
        let twins = find_twins(&self.env, self.pool, self.key.as_deref(), sightings.collect());
        let (replays, copies): (Vec<_>, Vec<_>) =
            twins.into_iter().partition(|twin| self.is_replayed(twin.sighting.disk, &twin.sighting.found));
        self.copied = copies.first().map(|twin| twin.copied());
        // The twins of copies are the original's disks.
        if self.copied.is_none() {
            for twin in replays {
                let is_at = |location| move |found: &(Label, Seen)| found.1.location == location;
                if let Some(index) = self.found.iter().position(is_at(twin.sighting.found)) {
                    let (_, seen) = self.found.remove(index);
                    self.add_replayed(seen);
                }
                if !self.found.iter().any(is_at(twin.seen.location.clone())) {
                    self.found.push((twin.label, twin.seen));
                }
            }
        }
        check_distinct(&self.found.iter().map(|(label, seen)| (label, seen)).collect::<Vec<_>>())
    }

    /// A disk found this way may know of further members, so it goes on until none is new.
    fn find_the_rest(&mut self) -> Result<(), OpenError> {
        loop {
            let mut labels: Vec<&Label> = self.found.iter().map(|found| &found.0).collect();
            labels.sort_by_key(|label| std::cmp::Reverse(label.rank()));
            let links =
                labels[0].members.iter().filter_map(|&(disk, _)| Some((disk, labels[0].notes.link(disk)?)));
            let mut new = Vec::new();
            for (disk, location) in labels.iter().flat_map(|label| label.members.clone()).chain(links) {
                if !self.has(disk) && !self.places.tried.contains(&location) && !new.contains(&location) {
                    new.push(location);
                }
            }
            if new.is_empty() {
                return Ok(());
            }
            for (location, seen) in new.iter().zip(examine_all(&self.env, &new, self.found.len())) {
                self.places.note(location, seen)?;
            }
            let mut labelled = self.take_labelled()?;
            labelled.sort_by_key(|(label, seen)| self.is_replayed(label.disk, &seen.location));
            for (label, seen) in labelled {
                let first = self.found.iter().find(|found| found.0.disk == label.disk);
                match first.map(|found| found.1.space.place == seen.space.place) {
                    None => self.found.push((label, seen)),
                    Some(false) if self.is_replayed(label.disk, &seen.location) => self.add_replayed(seen),
                    Some(_) => {}
                }
            }
        }
    }

    fn has(&self, disk: DiskId) -> bool {
        self.found.iter().any(|found| found.0.disk == disk)
    }
}

pub fn check_distinct(disks: &[(&Label, &Seen)]) -> Result<(), OpenError> {
    for (index, (label, seen)) in disks.iter().enumerate() {
        if let Some((_, twin)) = disks[..index].iter().find(|other| other.0.disk == label.disk) {
            return Err(OpenError::Copies(twin.location.clone(), seen.location.clone()));
        }
    }
    Ok(())
}
