//! What the record adds to a status: each disk's past and drives, and the troubles that somebody should be told of.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{DiskState, DiskStatus, PoolState, Status};
use crate::base::text;
use crate::disk::smart::Smart;
use crate::pool::{EventKind, Inbox, now_unix};
use crate::record::{Book, DiskRecord, DriveRecord, Episode};

/// In percent. A pool is nearly full from the first, and until it is below the second again.
const NEARLY_FULL: [u64; 2] = [90, 85];
/// A bad block is mended in less time, and is no reason to wake anybody.
const DEGRADED_FOR: i64 = 60;

/// The fields of these types are the JSON of `regenctl status`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DriveStatus {
    pub device: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    pub smart: Option<Smart>,
    /// What has got worse since it was first asked, or last cleared.
    pub ailment: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskPast {
    /// Of several, one that ails.
    #[serde(flatten)]
    pub drive: DriveStatus,
    pub other_drives: Vec<DriveStatus>,
    pub filesystem_uuid: Option<String>,
    pub since_unix: Option<i64>,
    pub outages: u64,
    pub last_outage_unix: Option<i64>,
}

/// The worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TroubleKind {
    Failed,
    Stalled,
    ReadOnly,
    Disk,
    Degraded,
    Drive,
    Scrub,
    Replica,
    NearlyFull,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trouble {
    pub kind: TroubleKind,
    /// The same for as long as there is nothing new to tell of it.
    pub key: String,
    pub since_unix: i64,
    pub text: String,
}

impl DriveStatus {
    /// Its name, for somebody who stands before the machine.
    pub fn label(&self) -> Option<String> {
        let serial = self.serial.as_ref().map(|serial| format!("serial {serial}"));
        let device = format!("last seen as {}", self.device.as_ref()?);
        Some(Vec::from_iter(self.model.clone().into_iter().chain(serial).chain([device])).join(", "))
    }
}

impl DiskPast {
    fn of(record: &DiskRecord) -> DiskPast {
        let status = |drive: &DriveRecord| DriveStatus {
            device: Some(drive.name.device.clone()),
            model: drive.name.model.clone(),
            serial: drive.name.serial.clone(),
            smart: drive.smart.clone(),
            ailment: drive.ailment(),
        };
        let mut drives = Vec::from_iter(record.drives.iter().map(status));
        drives.sort_by_key(|drive| drive.ailment.is_none());
        DiskPast {
            drive: if drives.is_empty() { DriveStatus::default() } else { drives.remove(0) },
            other_drives: drives,
            filesystem_uuid: record.filesystem_uuid.clone(),
            since_unix: Some(record.since_unix),
            outages: record.outages,
            last_outage_unix: record.last_outage_unix,
        }
    }

    pub fn drives(&self) -> impl Iterator<Item = &DriveStatus> {
        std::iter::once(&self.drive).chain(&self.other_drives).filter(|drive| drive.device.is_some())
    }
}

/// Disks in one named domain are known to be lost together, and a disk that is away may have lent its device's name.
fn warn_of_shared_drives(disks: &mut [DiskStatus]) {
    let mut domains: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    let devices = |disk: &DiskStatus| {
        let is_in_use = disk.free_bytes.is_some() && !disk.leaving;
        Vec::from_iter(disk.past.drives().filter_map(|drive| drive.device.clone()).filter(|_| is_in_use))
    };
    for disk in disks.iter() {
        let domain = disk.domain.as_ref().unwrap_or(&disk.path);
        devices(disk)
            .into_iter()
            .for_each(|device| _ = domains.entry(device).or_default().insert(domain.clone()));
    }
    for disk in disks.iter_mut().filter(|disk| disk.warning.is_none()) {
        disk.warning = devices(disk).iter().find(|&device| domains[device].len() > 1).map(|device| {
            format!(
                "it shares the drive {device} with other disks of the pool, so they will be lost together"
            )
        });
    }
}

/// Each with what it is about, and its text.
fn present(
    status: &Status,
    book: &Book,
    failing_replicas: &[(String, String)],
) -> Vec<(TroubleKind, String, String)> {
    let mut all = Vec::new();
    let mut add = |kind: TroubleKind, about: &str, text: String| {
        all.push((kind, format!("{kind:?} {about}").trim_end().to_owned(), text))
    };
    match status.state {
        PoolState::Healthy => {}
        PoolState::Failed if status.unreadable_files > 0 => {
            add(
                TroubleKind::Failed,
                "",
                format!("{} cannot be read whole", text::count(status.unreadable_files, "file")),
            );
        }
        PoolState::Failed => add(TroubleKind::Failed, "", "too few disks are here".to_owned()),
        PoolState::Degraded | PoolState::Rebuilding => {
            add(TroubleKind::Degraded, "", "the pool lacks some of its protection".to_owned())
        }
    }
    if status.commit_stalled_seconds.is_some() {
        add(TroubleKind::Stalled, "", "changes are not reaching the disks".to_owned());
    }
    status
        .read_only
        .iter()
        .for_each(|why| add(TroubleKind::ReadOnly, "", format!("the pool is read-only: {why}")));
    for disk in &status.disks {
        let drives: String =
            disk.past.drives().filter_map(DriveStatus::label).map(|label| format!(" [{label}]")).collect();
        if matches!(disk.state, DiskState::Missing | DiskState::Failed) {
            let what = if disk.state == DiskState::Missing { "is missing" } else { "has failed" };
            let why = disk.detail.as_ref().map_or(String::new(), |why| format!(": {why}"));
            add(TroubleKind::Disk, &disk.path, format!("{} {what}{why}{drives}", disk.path));
        }
        for drive in disk.id.and_then(|id| book.disk(id)).iter().flat_map(|record| &record.drives) {
            if let Some(ailment) = drive.ailment() {
                let text = format!("the drive of {} is in trouble: {ailment} [{}]", disk.path, drive.name);
                add(TroubleKind::Drive, &format!("{} {}", disk.path, drive.stage()), text);
            }
        }
    }
    book.scrub_trouble
        .iter()
        .for_each(|event| add(TroubleKind::Scrub, &event.number.to_string(), event.text.clone()));
    for (place, error) in failing_replicas {
        add(TroubleKind::Replica, place, format!("the last run to {place} failed: {error}"));
    }
    let limit =
        NEARLY_FULL[usize::from(book.troubles.contains_key(&format!("{:?}", TroubleKind::NearlyFull)))];
    let (used, free) = (u128::from(status.stored_bytes), u128::from(status.available_bytes));
    // With disks away, less can be written for another reason.
    let is_telling = status.state == PoolState::Healthy || limit == NEARLY_FULL[1];
    if is_telling && 100 * used >= u128::from(limit) * (used + free) {
        add(
            TroubleKind::NearlyFull,
            "",
            format!("the pool is nearly full, with {} free", text::size(status.available_bytes)),
        );
    }
    all
}

/// Fills in those fields of `status`, and has the `book` remember since when each trouble has lasted.
pub fn annotate(status: &mut Status, book: &mut Book, failing_replicas: &[(String, String)], events: &Inbox) {
    for disk in &mut status.disks {
        disk.past = disk.id.and_then(|id| book.disk(id)).map(DiskPast::of).unwrap_or_default();
    }
    warn_of_shared_drives(&mut status.disks);
    let (present, now) = (present(status, book, failing_replicas), now_unix());
    let mut before = std::mem::take(&mut book.troubles);
    let is_alone = present.iter().all(|other| other.0 != TroubleKind::Disk);
    for (kind, key, text) in present {
        let mut episode = before.remove(&key).unwrap_or(Episode { since_unix: now, is_told: false });
        let is_early = kind == TroubleKind::Degraded
            && is_alone
            && (0..DEGRADED_FOR).contains(&now.saturating_sub(episode.since_unix));
        if !episode.is_told && !is_early {
            episode.is_told = true;
            if matches!(
                kind,
                TroubleKind::Failed | TroubleKind::Stalled | TroubleKind::ReadOnly | TroubleKind::NearlyFull
            ) {
                events.note(EventKind::Pool, text.clone());
            }
        }
        if episode.is_told {
            status.troubles.push(Trouble { kind, key: key.clone(), since_unix: episode.since_unix, text });
        }
        book.troubles.insert(key, episode);
    }
}
