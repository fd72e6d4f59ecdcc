//! What an admin should do next. Nothing that is advised destroys a copy that may be the newest or
//! the only one, and where that is not certain, the advice is to look first.

use super::status::WAITED_FOR;
use super::{DiskState, DiskStatus, PoolState, Status};
use crate::base::text::{self, shell_word};
use crate::disk::{Location, TAKEN_OVER};
use crate::jobs::{Exposure, JobState};
use crate::pool::{BLANK_FILESYSTEM, EMPTY, FULL, IN_USE, OUT_OF_INODES};
use crate::store::{Store, TreeMemory};

fn is_out(disk: &DiskStatus) -> bool {
    matches!(disk.state, DiskState::Missing | DiskState::Failed) && !disk.leaving && !disk.vacated
}

/// Whether `disk` is one of several in a domain, all of which are out.
fn is_with_its_domain(disk: &DiskStatus, status: &Status) -> bool {
    let domain = || {
        status.disks.iter().filter(|other| other.domain == disk.domain && !other.vacated && !other.leaving)
    };
    disk.domain.is_some() && domain().count() > 1 && domain().all(is_out)
}

fn is_anothers(disk: &DiskStatus) -> bool {
    let is_leased = |detail: &String| detail.starts_with(TAKEN_OVER) || detail.starts_with(IN_USE);
    Location::of_bucket(&disk.path).is_some() && disk.detail.as_ref().is_some_and(is_leased)
}

fn lacks_room(disk: &DiskStatus) -> bool {
    matches!(disk.detail.as_deref(), Some(FULL | OUT_OF_INODES))
}

pub fn next_step(status: &Status, store: &Store, exposure: &Exposure) -> Option<String> {
    let online = status.disks.iter().find(|disk| disk.state == DiskState::Online).or(status.disks.first());
    let pool = shell_word(status.mountpoint.as_ref().or(online.map(|disk| &disk.path))?);
    let out = status.disks.iter().filter(|disk| is_out(disk)).max_by_key(|disk| disk.shard_bytes);
    let stalled = status.commit_stalled_seconds.is_some();
    let cramped = status
        .disks
        .iter()
        .find(|disk| lacks_room(disk) && !disk.vacated && (stalled || disk.state != DiskState::Online));
    let withholds = exposure.disks.values().any(|load| load.withheld > 0);
    let settings = store.settings();
    let code = &settings.code;
    let vacated = status.disks.iter().find(|disk| disk.vacated);
    let short = Some(status.spare_space_short_bytes).filter(|&bytes| bytes > 0).map(text::size);
    let in_snapshots = format!(
        "files that are deleted stay in snapshots, and `regenctl snapshot list {pool} --sizes` shows what deleting each of those would free"
    );
    let offline = status.disks.iter().find(|disk| disk.state == DiskState::Offline && !disk.leaving);
    if let Some(disk) = offline.filter(|_| !store.log.is_fenced() && status.state != PoolState::Healthy) {
        return Some(format!(
            "regenctl online {pool} --disk {}, or, with a new disk in its place: regenctl rebuild {pool}",
            shell_word(&disk.path)
        ));
    }
    Some(match (status.state, out, cramped) {
        _ if store.log.is_fenced() && !status.rolled_back => {
            "the disks hold newer changes than this mount: unmount the pool, and mount it again".to_owned()
        }
        _ if status.disks.iter().any(is_anothers) => {
            "another machine has taken the pool over, and the disks are intact: unmount the pool here, and mount it again when that one has let go".to_owned()
        }
        (PoolState::Failed, Some(DiskStatus { path, detail: Some(why), .. }), _) if Location::of_bucket(path).is_some() => {
            format!("bring the missing disks back, and the pool recovers by itself; {path}: {why}")
        }
        (PoolState::Failed, Some(_), _) => {
            format!(
                "attach the missing disks; `regenctl scrub {pool} --check` lists the files that need them"
            )
        }
        (PoolState::Failed, None, _) if exposure.may_recover => format!(
            "shards are missing or cannot be read, and may well be intact: look at the disks first. `regenctl scrub {pool} --check` lists the files that need them"
        ),
        (PoolState::Failed, None, _) => format!(
            "`regenctl scrub {pool}` reads everything again, and lists the files that are still damaged; save what is left of them with `regenctl extract` before you replace them"
        ),
        _ if status.jobs.iter().any(|job| job.state == JobState::Paused) => format!("regenctl resume {pool}"),
        (PoolState::Healthy, Some(spare), _) => {
            format!("regenctl remove {pool} --disk {}", shell_word(&spare.path))
        }
        (_, _, Some(disk)) if Location::of_bucket(&disk.path).is_some() && !store.log.can_give_space_back() => {
            format!("raise the size or quota of {}: it needs some room before the pool can commit a deletion", disk.path)
        }
        (_, _, Some(disk)) if Location::of_bucket(&disk.path).is_some() => {
            format!("make room in {}, by deleting files in the pool or raising its size or quota", disk.path)
        }
        (_, _, Some(disk)) if !store.log.can_give_space_back() => format!(
            "make room on {}, by deleting files beside the pool: it needs some before it can commit a deletion",
            disk.path
        ),
        (_, _, Some(disk)) if status.snapshots > 0 => format!("make room on {}: {in_snapshots}", disk.path),
        (_, _, Some(disk)) => {
format!("make room on {}, by deleting files in the pool or beside it", disk.path)
        }
        (_, Some(disk), _) if matches!(disk.detail.as_deref(), Some(EMPTY | BLANK_FILESYSTEM)) => {
            format!("regenctl rebuild {pool}")
        }
        (_, Some(disk), _) if is_with_its_domain(disk, status) => format!(
            "all of the domain {} is out: look at its power and cables. If its disks are lost, replace them and run: regenctl rebuild {pool}",
            disk.domain.as_deref().unwrap_or_default()
        ),
        (_, Some(disk), _) if settings.membership.rules.spare_left() > 0 && status.read_only.is_none() && short.is_none() => {
            format!("bring {} back, or rebuild it into the spare space: regenctl rebuild {pool}", disk.path)
        }
        (_, Some(disk), _) => format!(
            "bring {} back, or: regenctl rebuild {pool} --disk {} --onto NEW",
            disk.path,
            shell_word(&disk.path)
        ),
        _ if let Some((disk, why)) = status.disks.iter().find_map(|disk| Some((disk, disk.detail.as_ref()?.strip_prefix(WAITED_FOR)?))) => {
            format!("changes wait for {}: {why}. They go on by themselves when that is put right; do not stop the daemon", disk.path)
        }
        _ if stalled => format!(
            "changes are not reaching the disks, and would be lost with the daemon; look at its log, and copy the newest files out of {pool} if that goes on"
        ),
        _ if withholds => format!(
            "look at why shards cannot be read; if that lasts, `regenctl scrub {pool}` writes them afresh"
        ),
        _ if !status.jobs.is_empty() => return None,
        _ if let (Some(disk), Some(short)) = (vacated.filter(|disk| disk.shard_bytes > 0), &short) => format!(
            "the spare space is too small: delete {short} of files, or: regenctl rebuild {pool} --disk {} --onto NEW",
            shell_word(&disk.path)
        ),
        (PoolState::Degraded, None, _) => format!("regenctl rebuild {pool}"),
        _ if status.disks.iter().any(|disk| disk.leaving) => format!("regenctl rebuild {pool}"),
        _ if status.bytes_by_code.keys().any(|name| *name != code.to_string()) => {
            let first = if store.space.is_nearly_full() { "delete files or add a disk, and then: " } else { "" };
            format!(
                "{first}regenctl convert {pool} --code {} --data {} --parity {}",
                code.kind, code.data, code.parity
            )
        }
        _ if let Some(disk) = vacated.filter(|disk| disk.free_bytes.is_some()) => {
            format!("regenctl online {pool} --disk {}", shell_word(&disk.path))
        }
        _ if let Some(disk) = vacated => {
            format!("the spare space is in use; to get it back: regenctl rebuild {pool} --disk {} --onto NEW", shell_word(&disk.path))
        }
        _ if let Some(short) = short => {
            format!("the spare space is too small to rebuild into: delete {short} of files, or add a disk")
        }
        _ if status.snapshots > 0 && store.space.is_nearly_full() && status.reclaimable_bytes < status.stored_bytes / 100 => {
format!("the pool is nearly full: {in_snapshots}")
}
_ if exposure.is_crowded => format!("regenctl rebalance {pool}"),
        _ => return None,
    })
}

pub fn about_memory(memory: TreeMemory) -> Option<String> {
    if !memory.is_low() {
        return None;
    }
    Some(format!(
        "names and attributes need {} of the {} of memory that they may have, and {}; delete files or snapshots, lower memory=, or give the machine or the control group more",
        text::size(memory.needed),
        text::size(memory.limit),
        if memory.is_spent() { "so the pool is full" } else { "at that limit the pool is full" }
    ))
}

pub fn about_grace(spared: usize, until: i64) -> Option<String> {
    let until = jiff::Timestamp::from_second(until).unwrap_or_default();
    (spared > 0).then(|| {
        format!(
            "the new schedule expires {} at {until}, unless it is set back by then; `regenctl snapshot list` marks them",
            text::count(spared, "snapshot")
        )
    })
}

/// The advice `next`, for a pool that is mounted read-only at `point`.
pub fn when_read_only(next: String, status: &Status, point: &Location) -> String {
    // A reader holds no lease.
    if status.state != PoolState::Healthy
        && status.disks.iter().any(|disk| Location::of_bucket(&disk.path).is_some())
    {
        return format!(
            "if another machine has written to the pool since this mount, mount it again. If not: {}",
            with_remount(next, point)
        );
    }
    with_remount(next, point)
}

fn with_remount(next: String, point: &Location) -> String {
    let changes = ["rebuild", "online", "remove", "convert", "rebalance"]
        .iter()
        .any(|verb| next.contains(&format!("regenctl {verb} ")));
    if changes {
        format!("mount -o remount,rw {}; then {next}", shell_word(&point.to_string()))
    } else {
        next
    }
}
