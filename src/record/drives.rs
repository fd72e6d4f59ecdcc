//! Asking drives how they are, and telling when they get worse.
//!
//! A question restarts the timer after which some drives go to sleep. So one is asked often only while it is written anyway.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Book;
use crate::base::sync::Answer;
use crate::base::text;
use crate::base::workers::Workers;
use crate::disk::hardware::DriveName;
use crate::disk::smart::{self, Smart};
use crate::pool::{Env, EventKind, now_unix};
use crate::quorum::OpenPool;

const IN_USE_EVERY: Duration = Duration::from_secs(600);
/// Longer than the longest timer that a drive can be given.
const AT_REST_EVERY: Duration = Duration::from_secs(6 * 3600);
const ASKED_AT_ONCE: usize = 4;

/// Reallocated and pending sectors, and media errors.
type Counts = [u64; 3];
const COUNTED: [&str; 3] = ["reallocated sector", "pending sector", "media error"];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct DriveRecord {
    pub name: DriveName,
    pub smart: Option<Smart>,
    /// What it had when it was first asked, or last cleared. Pending sectors are accepted only by a clearing.
    accepted: Counts,
}

fn counts(smart: &Smart) -> Counts {
    [smart.reallocated_sectors, smart.pending_sectors, smart.media_errors].map(Option::unwrap_or_default)
}

impl DriveRecord {
    /// With what is `known` of the same drive.
    pub(super) fn continuing(name: DriveName, known: &[DriveRecord]) -> DriveRecord {
        let old = known.iter().find(|old| old.name.is_same_as(&name)).cloned().unwrap_or_default();
        let name = DriveName {
            model: name.model.or(old.name.model),
            serial: name.serial.or(old.name.serial),
            ..name
        };
        DriveRecord { name, ..old }
    }

    pub(super) fn accept(&mut self) {
        self.accepted = self.smart.as_ref().map(counts).unwrap_or_default();
    }

    /// What speaks against it, if anything does.
    pub fn ailment(&self) -> Option<String> {
        let smart = self.smart.as_ref()?;
        let mut all =
            Vec::from_iter((smart.healthy == Some(false)).then(|| "it says that it is failing".to_owned()));
        for ((now, before), name) in counts(smart).into_iter().zip(self.accepted).zip(COUNTED) {
            if now > before {
                all.push(format!("it has {}, where it had {before}", text::count(now as usize, name)));
            }
        }
        if smart.hot {
            all.push(format!("it is at {} °C", smart.temperature_celsius.unwrap_or_default()));
        }
        if all.is_empty() { None } else { Some(all.join("; ")) }
    }

    /// Changes when the drive has become clearly worse: a count has doubled, or there is a new kind of ailment.
    pub fn stage(&self) -> String {
        let smart = self.smart.clone().unwrap_or_default();
        let excess =
            counts(&smart).into_iter().zip(self.accepted).map(|(now, before)| now.saturating_sub(before));
        let doublings: String =
            excess.map(|more| format!("{}.", more.checked_ilog2().map_or(0, |log| log + 1))).collect();
        format!("{doublings}{}{}", u8::from(smart.healthy == Some(false)), u8::from(smart.hot))
    }

    fn take(&mut self, name: &DriveName, smart: &Smart) {
        // Behind a USB bridge the kernel knows only the bridge's names, and those are what it is found by again.
        self.name.model = self.name.model.take().or(name.model.clone());
        self.name.serial = self.name.serial.take().or(name.serial.clone());
        if self.smart.replace(smart.clone()).is_none() {
            let [reallocated, _, media_errors] = counts(smart);
            self.accepted = [reallocated, 0, media_errors];
        }
    }
}

pub struct Doctor {
    workers: Workers,
    /// By device.
    asked: BTreeMap<String, Instant>,
    answers: BTreeMap<String, Answer<Option<(DriveName, Smart)>>>,
}

impl Doctor {
    pub fn new(env: &Env) -> Doctor {
        Doctor {
            workers: env.workers("smart", ASKED_AT_ONCE),
            asked: BTreeMap::new(),
            answers: BTreeMap::new(),
        }
    }

    pub fn make_due(&mut self) {
        self.asked.clear();
    }

    pub fn ask_if_due(&mut self, open: &OpenPool, book: &Book) {
        let pool = &open.store().pool;
        for member in &open.store().settings().membership.members {
            let drive = pool.drive(member.id);
            // The device of a disk that is gone may be another's by now.
            let Some(disk) = book.disk(member.id).filter(|_| drive.is_readable()) else { continue };
            let every = if drive.has_just_been_written() { IN_USE_EVERY } else { AT_REST_EVERY };
            for device in disk.drives.iter().map(|drive| drive.name.device.clone()) {
                let is_due = self.asked.get(&device).is_none_or(|&last| pool.env.clock.since(last) >= every);
                if is_due && !self.answers.contains_key(&device) {
                    self.asked.insert(device.clone(), pool.env.clock.now());
                    self.answers
                        .insert(device.clone(), self.workers.call(move || smart::ask(&device, now_unix())));
                }
            }
        }
    }

    pub fn collect(&mut self, open: &OpenPool, book: &mut Book) {
        let pool = &open.store().pool;
        let answers = self.answers.extract_if(.., |_, answer| answer.is_ready());
        for (name, smart) in answers.filter_map(|(_, answer)| answer.take().flatten()) {
            for member in &open.store().settings().membership.members {
                let disk = book.disk_mut(member.id).filter(|_| pool.drive(member.id).is_readable());
                for drive in disk.into_iter().flat_map(|disk| &mut disk.drives) {
                    if drive.name.device != name.device {
                        continue;
                    }
                    let before = drive.stage();
                    drive.take(&name, &smart);
                    if let Some(ailment) = drive.ailment().filter(|_| drive.stage() != before) {
                        let text = format!("its drive is in trouble: {ailment} [{}]", drive.name);
                        log::warn!("{}: {text}", open.whereabouts(member));
                        pool.events.note_of(
                            EventKind::Drive,
                            Some(open.whereabouts(member).to_string()),
                            text,
                        );
                    }
                }
            }
        }
    }
}
