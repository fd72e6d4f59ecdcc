//! Advice and warnings in words.

use super::advice::{Advice, RoomSource};
use super::{DiskState, PoolState, Status};
use crate::base::text::{self, shell_word};
use crate::datasets::QuotaStatus;
use crate::disk::Location;
use crate::meta::Tree;
use crate::snapshots::ReplicaStatus;
use crate::store::TreeMemory;

fn and(words: &[&str]) -> String {
    match words {
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => words.concat(),
    }
}

impl Advice<'_> {
    /// With what has to be done first, if the pool is mounted read-only.
    pub fn in_words(&self, status: &Status, read_only_at: Option<&Location>) -> Option<String> {
        let online =
            status.disks.iter().find(|disk| disk.state == DiskState::Online).or(status.disks.first());
        let mut words =
            self.for_pool(&shell_word(status.mountpoint.as_ref().or(online.map(|disk| &disk.path))?));
        let Some(point) = read_only_at else { return Some(words) };
        if self.changes_the_pool() {
            words = format!("mount -o remount,rw {}; then {words}", shell_word(&point.to_string()));
        }
        // A reader holds no lease.
        if status.state != PoolState::Healthy && status.disks.iter().any(|disk| disk.is_bucket()) {
            words = format!(
                "if another machine has written to the pool since this mount, mount it again. If \
                 not: {words}"
            );
        }
        Some(words)
    }

    fn for_pool(&self, pool: &str) -> String {
        let run = |verb: &str| format!("regenctl {verb} {pool}");
        let run_on = |verb: &str, disk: &str| format!("regenctl {verb} {pool} --disk {}", shell_word(disk));
        let (rebuild, check) =
            (run("rebuild"), format!("`regenctl scrub {pool} --check` lists the files that need them"));
        let replace = |disk: &str| format!("{} --onto NEW", run_on("rebuild", disk));
        let in_snapshots = format!(
            "files that are deleted stay in snapshots, and `regenctl snapshot list {pool} \
                 --sizes` shows what deleting each of those would free"
        );
        let first = |lacks_room: bool| if lacks_room { "delete files or add a disk, and then: " } else { "" };
        match *self {
            Advice::OnlineOrRebuild(disk) => {
                format!("{}, or, with a new disk in its place: {rebuild}", run_on("online", disk))
            }
            Advice::MountAgain => {
                "the disks hold newer changes than this mount: unmount the pool, and mount it \
                 again"
                    .into()
            }
            Advice::AttachFastOrDiscard => format!(
                "attach a fast disk. Only if they are lost for good, give up the changes since the last drain: {} --discard",
                run("drain")
            ),
            Advice::AttachFastOrMountAgain => {
                "bring a fast disk back, and the pool goes on by itself. If they are lost for good, copy out what \
                 can still be read, and mount the pool again: it then shows the files of the last drain"
                    .into()
            }
Advice::MakeRoomToDrain => {
"make room on the main disks, by deleting files or adding a disk: the newest data does not fit there, \
                 and is only on the fast disks".into()
}
            Advice::ReplaceOrRemoveFast(disk) => {
                format!("bring {disk} back, or: {}, or do without it: {}", replace(disk), run_on("remove", disk))
            }
            Advice::LetGo => {
                "another machine has taken the pool over, and the disks are intact: unmount the \
                 pool here, and mount it again when that one has let go"
                    .into()
            }
            Advice::MendLink(disk, why) => {
                format!("bring the missing disks back, and the pool recovers by itself; {disk}: {why}")
            }
            Advice::Attach(ref disks) => format!("attach the missing disks, {}; {check}", and(disks)),
            Advice::LookAtDisks => format!(
                "shards are missing or cannot be read, and may well be intact: look at the disks \
                 first. {check}"
            ),
            Advice::Salvage => format!(
                "`regenctl scrub {pool}` reads everything again, and lists the files that are \
                 still damaged; save what is left of them with `regenctl extract` before you \
                 replace them"
            ),
            Advice::Resume => run("resume"),
            Advice::Remove(disk) => run_on("remove", disk),
            Advice::MakeRoom(disk, RoomSource::Quota) => format!(
                "raise the size or quota of {disk}: it needs some room before the pool can commit \
                 a deletion"
            ),
            Advice::MakeRoom(disk, RoomSource::PoolOrQuota) => {
                format!("make room in {disk}, by deleting files in the pool or raising its size or quota")
            }
            Advice::MakeRoom(disk, RoomSource::Beside) => format!(
                "make room on {disk}, by deleting files beside the pool: it needs some before it \
                 can commit a deletion"
            ),
            Advice::MakeRoom(disk, RoomSource::Snapshots) => format!("make room on {disk}: {in_snapshots}"),
            Advice::MakeRoom(disk, RoomSource::PoolOrBeside) => {
                format!("make room on {disk}, by deleting files in the pool or beside it")
            }
            Advice::Rebuild => rebuild,
            Advice::LookAtDomain(domain) => format!(
                "all of the domain {domain} is out: look at its power and cables. If its disks \
                 are lost, replace them and run: {rebuild}"
            ),
            Advice::UseSpareSpace(ref disks) => {
                let them = if disks.len() == 1 { "it" } else { "them" };
                format!("bring {} back, or rebuild {them} into the spare space: {rebuild}", and(disks))
            }
            Advice::Replace(ref disks) => {
                let pair = |(number, disk): (usize, &&str)| {
                    let number = if disks.len() == 1 { String::new() } else { number.to_string() };
                    format!(" --disk {} --onto NEW{number}", shell_word(disk))
                };
                format!("bring {} back, or: {rebuild}{}", and(disks), (1..).zip(disks).map(pair).collect::<String>())
            }
            Advice::Wait(disk, why) => format!(
                "changes wait for {disk}: {why}. They go on by themselves when that is put right; \
                 do not stop the daemon"
            ),
            Advice::CopyOut => format!(
                "changes are not reaching the disks, and would be lost with the daemon; look at \
                 its log, and copy the newest files out of {pool} if that goes on"
            ),
            Advice::Scrub => format!(
                "look at why shards cannot be read; if that lasts, `regenctl scrub {pool}` writes \
                 them afresh"
            ),
            Advice::DeleteOrReplace(disk, short) => format!(
                "the spare space is too small: delete {} of files, or: {}",
                text::size(short),
                replace(disk)
            ),
            Advice::Convert { code, data, parity, lacks_room } => {
                format!(
                    "{}{} --code {code} --data {data} --parity {parity}",
                    first(lacks_room),
                    run("convert")
                )
            }
            Advice::Online(disk) => run_on("online", disk),
            Advice::RegainSpareSpace(disk) => {
                format!("the spare space is in use; to get it back: {}", replace(disk))
            }
            Advice::EnlargeSpareSpace(short) => format!(
                "the spare space is too small to rebuild into: delete {} of files, or add a disk",
                text::size(short)
            ),
            Advice::DeleteSnapshots => format!("the pool is nearly full: {in_snapshots}"),
            Advice::Rebalance { lacks_room } => format!("{}{}", first(lacks_room), run("rebalance")),
        }
    }
}

pub fn about_memory(memory: TreeMemory) -> Option<String> {
    if !memory.is_low() {
        return None;
    }
    Some(format!(
        "names and attributes need {} of the {} of memory that they may have, and {}; \
                 delete files or snapshots, lower memory=, or give the machine or the control \
                 group more",
        text::size(memory.needed),
        text::size(memory.limit),
        if memory.is_spent() { "so the pool is full" } else { "at that limit the pool is full" }
    ))
}

pub fn about_grace(spared: usize, until: i64) -> Option<String> {
    let until = jiff::Timestamp::from_second(until).unwrap_or_default();
    (spared > 0).then(|| {
        format!(
            "the new schedule expires {} at {until}, unless it is set back by then; `regenctl \
                 snapshot list` marks them",
            text::count(spared, "snapshot")
        )
    })
}

pub fn about_quotas(quotas: &[QuotaStatus]) -> Vec<String> {
    const MOST_NAMED: usize = 10;
    let full: Vec<&QuotaStatus> = quotas.iter().filter(|quota| quota.is_nearly_full()).collect();
    let warning = |quota: &&QuotaStatus| {
        format!(
            "{} has used {} of its quota of {}; delete files there, or raise that with `regenctl set`",
            quota.path,
            text::size(quota.used_bytes),
            text::size(quota.quota)
        )
    };
    let rest = (full.len() > MOST_NAMED).then(|| {
        format!(
            "{} more datasets are nearly full; `regenctl dataset list` shows all",
            full.len() - MOST_NAMED
        )
    });
    full.iter().take(MOST_NAMED).map(warning).chain(rest).collect()
}

pub fn about_replicas(replicas: &[ReplicaStatus]) -> Vec<String> {
    let mut warnings = Vec::new();
    for replica in replicas.iter().filter(|replica| !replica.displaced) {
        let place = &replica.place;
        warnings.extend(
            replica.last_error.iter().map(|error| format!("the last run to {place} failed: {error}")),
        );
        if replica.healthy == Some(false) {
            warnings.push(format!("the replica {place} was degraded when it was last seen"));
        }
        if replica.files_left_out > 0 {
            let files = text::count(replica.files_left_out as usize, "damaged file");
            warnings.push(format!("the replica {place} lacks the newest version of {files}"));
        }
    }
    warnings
}

pub fn about_gaps(tree: &Tree) -> Option<String> {
    let shown = tree.snapshots.shown().filter(|_| tree.snapshots.is_replica())?;
    let count = tree.replicas.gaps_in(shown.id).filter(|entry| entry.1.damaged_at.is_some()).count();
    if count == 0 {
        return None;
    }
    Some(format!(
        "this replica lacks the newest version of {}, which its source could not read",
        text::count(count, "file")
    ))
}

pub fn about_keeping(unkept_bytes: u64) -> Option<String> {
    (unkept_bytes > 0).then(|| format!("the fast disks have no room for {} of the datasets with fast=keep; add one, or set fast=on for some", text::size(unkept_bytes)))
}
