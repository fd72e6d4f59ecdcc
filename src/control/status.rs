//! The state of a pool as admins see it. Its fields are the JSON of `regenctl status`.
//! Nothing here waits for a disk.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::troubles::{DiskPast, Trouble};
use super::{advice, wording};
use crate::base::text;
use crate::code::Kind;
use crate::datasets::QuotaStatus;
use crate::disk::{KEEPS_VERSIONS, Location, Reason};
use crate::jobs::{Exposure, JobKind, JobView};
use crate::meta::Settings;
use crate::pool::{Amount, DiskId, Errors, Health, Member, Role, Traffic};
use crate::quorum::{Mode, OpenPool, fast};
use crate::snapshots::ReplicaStatus;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PoolState {
    Healthy,
    Degraded,
    Rebuilding,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskState {
    Online,
    Missing,
    Stale,
    Failed,
    Rebuilding,
    Spare,
    /// An admin has taken it out of service.
    Offline,
}

text::display_in_lowercase!(PoolState, DiskState);

impl PoolState {
    pub const ALL: [PoolState; 4] = [Self::Healthy, Self::Degraded, Self::Rebuilding, Self::Failed];
}

impl DiskState {
    pub const ALL: [DiskState; 7] = [
        Self::Online,
        Self::Missing,
        Self::Stale,
        Self::Failed,
        Self::Rebuilding,
        Self::Spare,
        Self::Offline,
    ];
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub path: String,
    pub state: DiskState,
    /// Why it is in that state.
    pub detail: Option<String>,
    #[serde(skip)]
    pub(super) reason: Option<Reason>,
    /// What an admin should change, although the disk works.
    #[serde(default)]
    pub warning: Option<String>,
    /// Its shards are moving to other disks.
    pub leaving: bool,
    /// Its shards go, or have gone, into spare space.
    #[serde(default)]
    pub vacated: bool,
    #[serde(default)]
    pub domain: Option<String>,
    /// The machine that it is on, if that is reached over ssh.
    #[serde(default)]
    pub host: Option<String>,
    #[serde(default)]
    pub fast: bool,
    /// Of a fast disk: whether it is in the front, and the bytes of its copies for reading.
    #[serde(default)]
    pub takes_writes: bool,
    #[serde(default)]
    pub cached_bytes: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub shard_bytes: u64,
    pub free_bytes: Option<u64>,
    #[serde(default)]
    pub io: Traffic,
    /// While files cannot be read, for a disk that is away: those that would be whole again with it alone.
    #[serde(default)]
    pub would_restore_files: Option<usize>,
    #[serde(skip)]
    pub(super) id: Option<DiskId>,
    #[serde(flatten)]
    pub past: DiskPast,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LastScrub {
    /// RFC 3339, and the same as seconds since 1970.
    pub finished: String,
    pub finished_unix: i64,
    pub bytes_checked: u64,
    pub errors_found: u64,
    pub errors_repaired: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub pool: String,
    pub mountpoint: Option<String>,
    pub state: PoolState,
    pub code: Kind,
    pub data: usize,
    pub parity: usize,
    pub can_lose: usize,
    #[serde(default)]
    pub can_lose_domains: usize,
    /// The setting, in disks.
    #[serde(default)]
    pub spare_space: usize,
    /// What it keeps from `available_bytes` now.
    #[serde(default)]
    pub spare_space_bytes: u64,
    /// The file data that would have to go for a rebuild into it to fit.
    #[serde(default)]
    pub spare_space_short_bytes: u64,
    /// Why files cannot be changed, if they cannot.
    pub read_only: Option<String>,
    /// How long changes have been waiting, if commits are not going through.
    #[serde(default)]
    pub commit_stalled_seconds: Option<u64>,
    /// Only in a salvage: the newest metadata is damaged, and an older tree stands in.
    pub rolled_back: bool,
    #[serde(default)]
    pub encrypted: bool,
    /// The setting.
    #[serde(default)]
    pub compression: String,
    /// File data, before and after compression.
    pub used_bytes: u64,
    #[serde(default)]
    pub stored_bytes: u64,
    pub available_bytes: u64,
    pub reclaimable_bytes: u64,
    /// The part of `used_bytes` in files that have no name, and are still open.
    #[serde(default)]
    pub deleted_open_bytes: u64,
    /// Bytes of data by code, which are several while a conversion is unfinished.
    pub bytes_by_code: BTreeMap<String, u64>,
    pub degraded_segments: u64,
    pub unreadable_files: usize,
    /// Only while there are any: the files that the mount shows, how many of them are whole, and the first that are not.
    #[serde(default)]
    pub files: Option<usize>,
    #[serde(default)]
    pub whole_files: Option<usize>,
    #[serde(default)]
    pub lost_files: Vec<String>,
    /// File data that only snapshots have.
    #[serde(default)]
    pub snapshot_bytes: Option<u64>,
    #[serde(default)]
    pub snapshots: usize,
    /// The setting `snapshots`.
    #[serde(default)]
    pub snapshot_schedule: String,
    /// The datasets that have one of their own.
    #[serde(default)]
    pub dataset_schedules: usize,
    /// When the newest was taken, in seconds since 1970.
    #[serde(default)]
    pub newest_snapshot_unix: Option<i64>,
    /// Whether it changes only by what it receives.
    #[serde(default)]
    pub replica: bool,
    /// The file data that only fast disks have, and since when they alone have any change.
    #[serde(default)]
    pub undrained_bytes: u64,
    #[serde(default)]
    pub undrained_since_unix: Option<i64>,
    /// If the fast disks with the newest changes are missing: the time that the files are of.
    #[serde(default)]
    pub as_of_unix: Option<i64>,
    /// The settings `drain` and `fast-copies`.
    #[serde(default)]
    pub drain_seconds: u32,
    #[serde(default)]
    pub fast_copies: u8,
    /// Those that this pool sends to.
    #[serde(default)]
    pub replicas: Vec<ReplicaStatus>,
    /// The datasets that have one.
    #[serde(default)]
    pub quotas: Vec<QuotaStatus>,
    pub disks: Vec<DiskStatus>,
    pub jobs: Vec<JobView>,
    pub last_scrub: Option<LastScrub>,
    /// What to do about the state.
    pub next: Option<String>,
    pub kernel: String,
    /// The memory that names and attributes need, with their reserve, and the most that they may.
    #[serde(default)]
    pub tree_memory_bytes: u64,
    #[serde(default)]
    pub tree_memory_limit_bytes: u64,
    /// What an admin should set right, although it harms nothing yet.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// What somebody should be told of.
    #[serde(default)]
    pub troubles: Vec<Trouble>,
    /// The mount's hook.
    #[serde(default)]
    pub on_event: Option<String>,
    /// The one that the daemon was unlocked with.
    #[serde(default)]
    pub key_file: Option<String>,
}

const ON_ONE_DEVICE: &str =
    "it shares its device with other disks of the pool, so they will be lost together";

/// What a disk with this much `free` has run out of.
fn shortage(free: Amount, reserve: Amount) -> Option<Reason> {
    if free.inodes <= reserve.inodes {
        Some(Reason::OutOfInodes)
    } else if free.bytes < reserve.bytes + reserve.bytes / 4 {
        Some(Reason::Full)
    } else {
        None
    }
}

fn disk_status(
    open: &OpenPool,
    settings: &Settings,
    exposure: &Exposure,
    member: &Member,
    rebuilding: bool,
) -> DiskStatus {
    let store = open.store();
    let (drive, load) =
        (store.pool.drive(member.id), exposure.disks.get(&member.id).cloned().unwrap_or_default());
    let free = drive.is_readable().then(|| drive.space().1.free);
    let is_fast = member.role == Role::Fast;
    let kept_free =
        if is_fast { store.front.kept_free_on(member.id) } else { store.space.kept_free_on(member.id) };
    let shortage = free.and_then(|free| shortage(free, kept_free));
    let behind = if rebuilding { DiskState::Rebuilding } else { DiskState::Stale };
    let vacated = settings.membership.is_vacated(member.id);
    let (state, reason) = match (drive.health(), member.role) {
        _ if store.pool.is_offline(member.id) && !drive.is_readable() => (DiskState::Offline, None),
        (Health::Missing(why), _) => (DiskState::Missing, Some(why)),
        (Health::Failed(why) | Health::Unwritable(why), _) => (DiskState::Failed, Some(why)),
        (Health::Online, Role::Spare) => (DiskState::Spare, None),
        (Health::Online, Role::Fast) if load.faulty + load.withheld > 0 => {
            let shards = text::count((load.faulty + load.withheld) as usize, "shard");
            (DiskState::Stale, Some(Reason::Other(format!("{shards} cannot be read"))))
        }
        (Health::Online, Role::Fast) => (DiskState::Online, shortage),
        (Health::Online, _) if vacated => {
            (DiskState::Online, Some(Reason::other("it is back, and not in use yet")))
        }
        (Health::Online, Role::Leaving { .. }) => {
            (DiskState::Online, Some(Reason::other("its shards are moving off")))
        }
        (Health::Online, Role::Active) => match settings.membership.predecessor(member.id) {
            Some(_) if shortage.is_some() && !rebuilding => (DiskState::Rebuilding, shortage),
            Some(old) if old.location == member.location => (DiskState::Rebuilding, None),
            Some(old) => {
                (DiskState::Rebuilding, Some(Reason::Other(format!("it replaces {}", old.location))))
            }
            None if load.withheld > 0 => {
                let shards = text::count(load.withheld as usize, "shard");
                let why = format!("{shards} cannot be read: {}", load.error.unwrap_or_default());
                (DiskState::Stale, Some(Reason::Other(why)))
            }
            None if load.faulty > 0 => {
                let lacking = format!("{} absent or damaged", text::count(load.faulty as usize, "shard"));
                (behind, shortage.or(Some(Reason::Other(lacking))))
            }
            None if !open.holds_tree(member.id) => {
                (behind, Some(Reason::other("its metadata is behind or damaged")))
            }
            None if let Some(why) = drive.trouble()
                && store.log.stalled_for().is_some() =>
            {
                (DiskState::Online, Some(Reason::WaitedFor(why)))
            }
            None => (DiskState::Online, shortage),
        },
    };
    let versions = if drive.backing().keeps_versions() { Some(KEEPS_VERSIONS) } else { None };
    let device = if exposure.on_one_device.contains(&member.id) { Some(ON_ONE_DEVICE) } else { None };
    let Errors { read, write, checksum } = drive.errors();
    DiskStatus {
        path: open.whereabouts(member).to_string(),
        state,
        detail: reason.as_ref().map(Reason::to_string),
        reason,
        warning: versions.or(device).map(str::to_owned),
        leaving: matches!(member.role, Role::Leaving { .. }) && !vacated,
        vacated,
        domain: settings.membership.rules.domains.get(&member.id).map(ToString::to_string),
        host: open.whereabouts(member).host(),
        fast: is_fast,
        takes_writes: settings
            .membership
            .fast
            .front
            .as_ref()
            .is_some_and(|front| front.disks.contains(&member.id)),
        cached_bytes: drive.cached_bytes(),
        read_errors: read,
        write_errors: write,
        checksum_errors: checksum,
        shard_bytes: load.bytes,
        free_bytes: free.map(|free| free.bytes),
        io: drive.traffic(),
        would_restore_files: None,
        id: Some(member.id),
        past: DiskPast::default(),
    }
}

impl Status {
    pub fn of(
        open: &OpenPool,
        exposure: &Exposure,
        mountpoint: Option<&Location>,
        jobs: Vec<JobView>,
    ) -> Status {
        let store = open.store();
        let (settings, capacity) = (store.settings(), store.space.capacity());
        let rebuilding = jobs.iter().any(|job| job.kind == JobKind::Rebuild);
        // A lost disk that has a successor is shown as that successor.
        let shown = |member: &&Member| {
            !matches!(member.role, Role::Leaving { successor: Some(_) })
                || store.pool.drive(member.id).is_readable()
        };
        let members = || settings.membership.members.iter().filter(shown);
        let disks: Vec<DiskStatus> =
            members().map(|member| disk_status(open, &settings, exposure, member, rebuilding)).collect();
        let all_online = members().zip(&disks).all(|(member, disk)| {
            disk.state == DiskState::Online || member.role == Role::Spare || disk.vacated
        });
        let here = members()
            .filter(|member| member.role.has_main_shards() && store.pool.drive(member.id).is_readable())
            .count();
        let (read_only, stalled) = (open.why_read_only(), store.log.stalled_for());
        let commits = read_only.is_none() && stalled.is_none();
        let as_of = fast::unheard(open).map(|front| front.since);
        let state = match () {
            () if as_of.is_some() => PoolState::Failed,
            () if exposure.unreadable_files() > 0 || here < settings.code.data.into() => PoolState::Failed,
            () if commits && all_online && exposure.weakened == 0 && exposure.settled => PoolState::Healthy,
            () if rebuilding && stalled.is_none() => PoolState::Rebuilding,
            () => PoolState::Degraded,
        };
        let last_scrub = settings.agenda.last_scrub.map(|scrub| LastScrub {
            finished: jiff::Timestamp::from_second(scrub.finished).unwrap_or_default().to_string(),
            finished_unix: scrub.finished,
            bytes_checked: scrub.bytes_checked,
            errors_found: scrub.errors_found,
            errors_repaired: scrub.errors_repaired,
        });
        let snapshots = store.tree().snapshots.clone();
        let compression = store.tree().compression.to_string();
        let memory = store.space.tree_memory();
        let mut status = Status {
            pool: store.pool.id.to_string(),
            mountpoint: mountpoint.map(Location::to_string),
            state,
            code: settings.code.kind,
            data: settings.code.data.into(),
            parity: settings.code.parity.into(),
            can_lose: if state == PoolState::Failed { 0 } else { exposure.can_lose },
            can_lose_domains: if state == PoolState::Failed { 0 } else { exposure.can_lose_domains },
            spare_space: settings.membership.rules.spare_space.into(),
            spare_space_bytes: capacity.spare,
            spare_space_short_bytes: store.space.spare_shortfall(&settings.membership),
            read_only,
            commit_stalled_seconds: stalled.map(|waited| waited.as_secs()),
            rolled_back: open.options().salvage && store.log.is_fenced(),
            as_of_unix: as_of,
            undrained_bytes: store.front.undrained_bytes(),
            undrained_since_unix: settings
                .membership
                .fast
                .front
                .as_ref()
                .and_then(|front| front.undrained_since),
            drain_seconds: settings.membership.fast.drain_after,
            fast_copies: settings.membership.fast.copies,
            encrypted: store.pool.key.is_some(),
            compression,
            used_bytes: capacity.logical,
            stored_bytes: capacity.used,
            available_bytes: capacity.available,
            reclaimable_bytes: capacity.reclaimable,
            deleted_open_bytes: store.space.deleted_open_bytes(),
            bytes_by_code: exposure.codes.clone(),
            degraded_segments: exposure.weakened,
            unreadable_files: exposure.unreadable_files(),
            snapshots: snapshots.count(),
            snapshot_schedule: snapshots.schedule().to_string(),
            dataset_schedules: 0,
            newest_snapshot_unix: snapshots.iter().next_back().map(|newest| newest.created.seconds),
            replica: snapshots.is_replica(),
            replicas: Vec::new(),
            quotas: Vec::new(),
            disks,
            jobs,
            last_scrub,
            next: None,
            files: None,
            whole_files: None,
            lost_files: Vec::new(),
            snapshot_bytes: None,
            troubles: Vec::new(),
            on_event: None,
            key_file: None,
            tree_memory_bytes: memory.needed,
            tree_memory_limit_bytes: memory.limit,
            warnings: Vec::from_iter(
                wording::about_memory(memory)
                    .into_iter()
                    .chain(wording::about_keeping(store.copies.unkept_bytes())),
            ),
            kernel: crate::gf::Kernel::fastest().name().to_owned(),
        };
        let read_only_at = if open.options().mode == Mode::ReadOnly { mountpoint } else { None };
        status.next =
            advice::next_step(&status, store, exposure).and_then(|next| next.in_words(&status, read_only_at));
        status
    }
}
