//! Watching disks come, go and count errors.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Book, DriveRecord};
use crate::base::text;
use crate::disk::mounts::mount_table;
use crate::disk::{Backing, hardware};
use crate::pool::{DiskId, Drive, Errors, EventKind, Health};
use crate::quorum::OpenPool;

/// A disk that keeps giving errors gets one event in this time.
const ERRORS_EVERY: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Presence {
    #[default]
    In,
    Out,
    Offline,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskRecord {
    path: String,
    presence: Presence,
    /// Since when it has been in, out or offline.
    pub since_unix: i64,
    pub outages: u64,
    pub last_outage_unix: Option<i64>,
    /// As of the last time that it was here.
    pub filesystem_uuid: Option<String>,
    pub drives: Vec<DriveRecord>,
}

impl DiskRecord {
    /// Gives the outages that it had.
    pub(super) fn clear(&mut self) -> u64 {
        self.drives.iter_mut().for_each(DriveRecord::accept);
        self.last_outage_unix = None;
        std::mem::take(&mut self.outages)
    }

    /// For the end of a sentence.
    fn on_drives(&self) -> String {
        self.drives.iter().map(|drive| format!(" [{}]", drive.name)).collect()
    }

    fn identify(&mut self, drive: &Drive) {
        let Some(location) = drive.location().filter(|_| drive.backing() == Backing::Local) else {
            (self.filesystem_uuid, self.drives) = Default::default();
            return;
        };
        let found = hardware::under(&location, &mount_table());
        let mut known = std::mem::take(&mut self.drives);
        // Without a serial number, only the filesystem tells that it is the same drive.
        known.retain(|old| old.name.serial.is_some() || self.filesystem_uuid == found.filesystem_uuid);
        self.filesystem_uuid = found.filesystem_uuid;
        self.drives = found.drives.into_iter().map(|name| DriveRecord::continuing(name, &known)).collect();
    }
}

/// What a drive had counted at the last look.
struct Seen {
    outages: u64,
    /// The session in which its drives were looked up.
    identified: Option<u64>,
    errors: Errors,
    errors_told: Option<Instant>,
}

#[derive(Default)]
pub struct DiskWatch(BTreeMap<DiskId, Seen>);

fn total(errors: Errors) -> u64 {
    errors.read.saturating_add(errors.write).saturating_add(errors.checksum)
}

impl Seen {
    fn new_errors(&mut self, now: Errors, time: Instant) -> Option<String> {
        if total(now) <= total(self.errors) {
            self.errors = now;
            return None;
        }
        if self.errors_told.is_some_and(|told| time - told < ERRORS_EVERY) {
            return None;
        }
        let before = std::mem::replace(&mut self.errors, now);
        self.errors_told = Some(time);
        let kinds = [
            (now.read.saturating_sub(before.read), "new read error"),
            (now.write.saturating_sub(before.write), "new write error"),
            (now.checksum.saturating_sub(before.checksum), "new checksum error"),
        ];
        let risen =
            kinds.iter().filter(|kind| kind.0 > 0).map(|&(count, name)| text::count(count as usize, name));
        Some(Vec::from_iter(risen).join(", "))
    }
}

impl DiskWatch {
    /// Has the next look tell of all errors.
    pub fn stop_holding_back(&mut self) {
        self.0.values_mut().for_each(|seen| seen.errors_told = None);
    }

    pub fn look(&mut self, open: &OpenPool, book: &mut Book) {
        let (pool, settings) = (&open.store().pool, open.store().settings());
        let now = pool.env.clock.date();
        let is_first = book.disks.is_empty();
        let is_member = |disk: &u32| settings.membership.get(DiskId(*disk)).is_some();
        self.0.retain(|disk, _| is_member(&disk.0));
        for (_, old) in book.disks.extract_if(.., |disk, _| !is_member(disk)) {
            let is_replaced =
                settings.membership.members.iter().any(|new| open.whereabouts(new).to_string() == old.path);
            let what = if is_replaced {
                "the disk that was here before is replaced"
            } else {
                "it is no member any more"
            };
            let text = format!("{what}{}", old.on_drives());
            pool.events.note_of(EventKind::DiskRemoved, Some(old.path), text);
        }
        for member in &settings.membership.members {
            let (drive, is_new) = (pool.drive(member.id), book.disk(member.id).is_none());
            // It may just have left, and its drive would then be a blank one.
            if open.store().settings().membership.get(member.id).is_none() {
                continue;
            }
            let record = book
                .disks
                .entry(member.id.0)
                .or_insert_with(|| DiskRecord { since_unix: now, ..DiskRecord::default() });
            record.path = open.whereabouts(member).to_string();
            let seen = self.0.entry(member.id).or_insert(Seen {
                outages: 0,
                identified: None,
                errors: member.errors,
                errors_told: None,
            });
            if pool.env.timed
                && drive.is_readable()
                && seen.identified.replace(drive.session()) != Some(drive.session())
            {
                record.identify(&drive);
            }
            let mut news = follow(record, seen, &drive, pool.is_offline(member.id), now);
            if is_new && !is_first {
                news.insert(
                    0,
                    (EventKind::DiskAdded, format!("it has joined the pool{}", record.on_drives())),
                );
            }
            news.extend(
                seen.new_errors(drive.errors(), pool.env.clock.now())
                    .map(|text| (EventKind::DiskErrors, text)),
            );
            news.into_iter()
                .for_each(|(kind, text)| pool.events.note_of(kind, Some(record.path.clone()), text));
        }
    }
}

/// Brings the presence up to date. A disk may have gone and come back since the last look.
fn follow(
    record: &mut DiskRecord,
    seen: &mut Seen,
    drive: &Arc<Drive>,
    is_offline: bool,
    now: i64,
) -> Vec<(EventKind, String)> {
    let (health, outages, last_reason) = drive.outages();
    let mut unseen = outages.saturating_sub(std::mem::replace(&mut seen.outages, outages));
    let (presence, reason) = match health {
        Health::Online => (Presence::In, last_reason),
        _ if is_offline => (Presence::Offline, last_reason),
        Health::Missing(why) | Health::Failed(why) | Health::Unwritable(why) => (Presence::Out, Some(why)),
    };
    // One that was not there at the opening has left unseen.
    if (record.presence, presence) == (Presence::In, Presence::Out) {
        unseen = unseen.max(1);
    }
    let mut news = Vec::new();
    if unseen > 0 {
        record.outages = record.outages.saturating_add(unseen);
        record.last_outage_unix = Some(now);
        let why = reason.map_or(String::new(), |why| format!(": {why}"));
        news.push((EventKind::DiskLeft, format!("it is out of service{why}{}", record.on_drives())));
    }
    match presence {
        _ if presence == record.presence && unseen == 0 => return news,
        Presence::In => news.push((EventKind::DiskReturned, "it is back".to_owned())),
        Presence::Offline => news.push((EventKind::DiskOffline, "it was taken offline".to_owned())),
        Presence::Out => {}
    }
    (record.presence, record.since_unix) = (presence, now);
    news
}
