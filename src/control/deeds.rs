//! What an admin's request has changed, in words for the record. Disks and jobs are recorded where they change.

use super::{DatasetRequest, Done, KeyRequest, Request, SnapshotReply, SnapshotRequest};
use crate::base::text;
use crate::jobs::Setting;
use crate::pool::EventKind;
use crate::snapshots::Run;

fn listed(all: &[impl ToString]) -> String {
    Vec::from_iter(all.iter().map(ToString::to_string)).join(" ")
}

fn with(settings: &[Setting]) -> String {
    if settings.is_empty() { String::new() } else { format!(", with {}", listed(settings)) }
}

pub fn describe(request: &Request, done: &Done) -> Option<(EventKind, String)> {
    let path = text::plain(request.path());
    let subject = if path == "/" { "the pool" } else { &path };
    let plain = |name: &str| text::plain(name.as_bytes());
    Some(match (request.inner(), done) {
        (Request::Set { disks, settings, .. }, _) if disks.is_empty() => {
            (EventKind::Setting, format!("set for {subject}: {}", listed(settings)))
        }
        (Request::Set { disks, settings, .. }, _) => {
            (EventKind::Setting, format!("set for {}: {}", listed(disks), listed(settings)))
        }
        (Request::Convert { same_code: false, .. }, Done::Job(report)) => {
            let status = &report.status;
            (EventKind::Setting, format!("the code is now {} {}+{}", status.code, status.data, status.parity))
        }
        (Request::Drain { discard: true, .. }, _) => {
            (EventKind::Pool, "what only the lost fast disks had was given up".to_owned())
        }
        (Request::Datasets(DatasetRequest::Create(settings, _)), _) => {
            (EventKind::Setting, format!("{path} became a dataset{}", with(settings)))
        }
        (Request::Datasets(DatasetRequest::Dissolve { .. }), _) => {
            (EventKind::Setting, format!("the dataset {path} was dissolved"))
        }
        (Request::Keys(KeyRequest::Add(_)), Done::Keys(list)) => {
            (EventKind::Key, format!("a key was added, in slot {}", list.slots.last()?.slot))
        }
        (Request::Keys(KeyRequest::Remove(slot)), _) => {
            (EventKind::Key, format!("the key in slot {slot} was removed"))
        }
        (Request::Snapshots(request), Done::Snapshots(reply)) => match (request, reply) {
            (SnapshotRequest::Create(_), SnapshotReply::New(taken)) => (
                EventKind::Snapshot,
                format!("the snapshot {} of {subject} was taken", plain(&taken.first()?.name)),
            ),
            (SnapshotRequest::Delete(name, _), _) => {
                (EventKind::Snapshot, format!("the snapshot {} of {subject} was deleted", plain(name)))
            }
            (
                SnapshotRequest::Restore { name, run: Run::Real, to: None, .. }
                | SnapshotRequest::Rollback(name),
                _,
            ) => (EventKind::Pool, format!("{subject} was restored from the snapshot {}", plain(name))),
            (SnapshotRequest::Promote, _) => (EventKind::Setting, "the replica was promoted".to_owned()),
            _ => return None,
        },
        _ => return None,
    })
}
