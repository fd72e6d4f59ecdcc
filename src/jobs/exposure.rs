//! How much more the pool can lose, and what it has lost.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::census::{Census, Circumstances, least};
use super::losses::Losses;
use crate::code::{ShardSet, Source, Want};
use crate::pool::{DiskId, Groups, Membership, Spread, losable};
use crate::quorum::OpenPool;
use crate::segment::{Segment, SegmentId};
use crate::store::{Recheck, Store, Suspect};

#[derive(Clone, Debug, Default)]
pub struct DiskLoad {
    /// The size of the shards that belong on the disk.
    pub bytes: u64,
    /// How many of them are absent or damaged.
    pub faulty: u64,
    /// How many others it will not give, and one of the errors.
    pub withheld: u64,
    pub error: Option<String>,
}

pub struct Exposure {
    /// This many disks, whichever they are, can go without anything fsynced being lost.
    pub can_lose: usize,
    /// The same for domains. Disks on one device count as one, whatever their names.
    pub can_lose_domains: usize,
    /// Whether a segment has more shards in one named domain than the disks make necessary.
    pub is_crowded: bool,
    /// Disks that share a device with one of another domain.
    pub on_one_device: BTreeSet<DiskId>,
    /// Segments that lack a good shard.
    pub weakened: u64,
    /// Whether every repair is committed, so that a crash would not undo it.
    pub settled: bool,
    /// Whether the disks that are here would do for a mount.
    pub can_open: bool,
    pub disks: BTreeMap<DiskId, DiskLoad>,
    /// Bytes of data in segments, by code.
    pub codes: BTreeMap<String, u64>,
    /// Files with bytes that cannot be read.
    unreadable: Losses,
    /// Whether some of those lack shards that are not known to be bad, and that may yet be read.
    pub may_recover: bool,
}

impl Exposure {
    pub fn of(open: &OpenPool) -> Exposure {
        Exposure::without(open, &[])
    }

    /// As it would be if `absent` were away too.
    pub fn without(open: &OpenPool, absent: &[DiskId]) -> Exposure {
        Exposure::by(&mut Census::default(), open, absent)
    }

    /// As it would be if a disk that is away came back with all that it had.
    pub fn with(open: &OpenPool, returned: DiskId) -> Exposure {
        Exposure::supposing(&mut Census::default(), open, &[], Some(returned))
    }

    /// The same, looking only at the segments that have changed since the `census` was last used.
    pub fn by(census: &mut Census, open: &OpenPool, absent: &[DiskId]) -> Exposure {
        Exposure::supposing(census, open, absent, None)
    }

    fn supposing(
        census: &mut Census,
        open: &OpenPool,
        absent: &[DiskId],
        returned: Option<DiskId>,
    ) -> Exposure {
        let store = open.store();
        let now = store.overview();
        let code = &now.settings.code;
        let membership = &now.settings.membership;
        let mut readable: BTreeSet<DiskId> =
            store.pool.drives().iter().filter(|drive| drive.is_readable()).map(|drive| drive.id).collect();
        readable.retain(|disk| !absent.contains(disk));
        readable.extend(returned);
        let mut disks: BTreeMap<DiskId, DiskLoad> = BTreeMap::new();
        let mut withheld: BTreeMap<SegmentId, ShardSet> = BTreeMap::new();
        for Suspect { disk, name, error, .. } in
            store.damage.suspects.list(Recheck::All).into_iter().filter(|suspect| suspect.confirmed)
        {
            let is_unmarked = |segment: &Arc<Segment>| {
                segment.disks[name.shard] == disk
                    && !segment.absent.union(segment.damaged).contains(name.shard)
            };
            if now.segments.get(name.segment).is_some_and(is_unmarked) {
                withheld.entry(name.segment).or_default().insert(name.shard);
                let load = disks.entry(disk).or_default();
                load.withheld += 1;
                load.error = Some(error.message);
            }
        }
        let (groups, on_one_device) = groups_by_device(store, membership);
        let has_names = !membership.rules.domains.is_empty();
        let circumstances = Circumstances {
            readable,
            withheld,
            together: (has_names || !on_one_device.is_empty()).then(|| groups.clone()),
            named: has_names.then(|| (membership.rules.groups(), membership.domain_sizes())),
        };
        let count = census.count(&now.segments, &circumstances);
        for disk in now.segments.held.disks() {
            let load = disks.entry(disk).or_default();
            load.bytes = now.segments.bytes_on(disk);
            load.faulty = count.faulty.get(&disk).copied().unwrap_or(0);
        }
        // A mount needs k disks, and one of them must have the newest tree.
        let here = membership
            .members
            .iter()
            .filter(|member| member.role.has_main_shards() && circumstances.readable.contains(&member.id))
            .count();
        let holders: Vec<DiskId> =
            membership.active().filter(|disk| open.holds_tree(*disk) && !absent.contains(disk)).collect();
        let with_tree = holders.len();
        let mut can_lose = usize::from(code.parity).min(here.min(with_tree).saturating_sub(code.data.into()));
        let front = membership.fast.front.as_ref();
        let is_holder = |disk: &DiskId| open.holds_tree(*disk) && circumstances.readable.contains(disk);
        let in_front: Vec<DiskId> =
            front.iter().flat_map(|front| front.disks.iter().copied()).filter(is_holder).collect();
        let is_undrained = front.is_some_and(|front| front.undrained_since.is_some());
        if is_undrained {
            can_lose = can_lose.min(in_front.len().saturating_sub(1));
        }
        let margins = now.superseded.iter().map(|segment| circumstances.margin(segment));
        can_lose = margins.chain(count.margin).fold(can_lose, usize::min);
        let mut unreadable = Losses::default();
        let mut may_recover = false;
        let mut tree = None;
        for segment in count.incomplete.iter().filter_map(|&id| now.segments.get(id)) {
            let unavailable = circumstances.unavailable(segment);
            let tree = tree.get_or_insert_with(|| store.tree().clone());
            let has_files = unreadable.add(tree, segment.id, &out_of_reach(segment, unavailable));
            may_recover |= has_files && !unavailable.is_empty();
        }
        let codes = count.bytes.iter().map(|(code, bytes)| (code.spec.to_string(), *bytes)).collect();

        let settled =
            now.superseded.iter().all(|segment| circumstances.margin(segment) == segment.code.shape.parity);
        let can_open = here >= code.data.into() && with_tree > 0 && (front.is_none() || !in_front.is_empty());
        let by_tree = losable(&groups.sizes(holders), with_tree.saturating_sub(code.data.into()));
        let mut can_lose_domains = can_lose.min(by_tree);
        if is_undrained {
            can_lose_domains = can_lose_domains.min(groups.sizes(in_front).len().saturating_sub(1));
        }
        if circumstances.together.is_some() {
            let margins = now.superseded.iter().map(|segment| circumstances.margin_in_domains(segment));
            let by_rule = || losable_by_rule(store, &groups.sizes(membership.active()), &on_one_device);
            can_lose_domains =
                can_lose_domains.min(margins.fold(count.margin_in_domains, least).unwrap_or_else(by_rule));
        }
        Exposure {
            can_lose,
            can_lose_domains,
            is_crowded: count.is_crowded,
            on_one_device,
            weakened: count.weakened,
            settled,
            can_open,
            disks,
            codes,
            unreadable,
            may_recover,
        }
    }

    pub fn unreadable_files(&self) -> usize {
        self.unreadable.count()
    }

    pub fn damaged_shown_files(&self, tree: &crate::meta::Tree) -> usize {
        self.unreadable.count_shown(tree)
    }

    /// The paths, from the pool's root, of the files that cannot be read whole. Snapshots are in `folder`.
    pub fn lost_files(&self, store: &Store, folder: &str) -> Vec<String> {
        let tree = store.tree().clone();
        self.unreadable.paths(&tree, folder)
    }
}

/// The domains, joined where their disks share a device, and the disks for which that makes a difference.
fn groups_by_device(store: &Store, membership: &Membership) -> (Groups, BTreeSet<DiskId>) {
    let named = membership.rules.groups();
    let mut by_device: BTreeMap<u64, Vec<DiskId>> = BTreeMap::new();
    for drive in membership
        .members
        .iter()
        .map(|member| store.pool.drive(member.id))
        .filter(|drive| drive.is_readable())
    {
        by_device.entry(drive.space().1.device).or_default().push(drive.id);
    }
    let mut groups = named.clone();
    let mut sharers = BTreeSet::new();
    for disks in by_device.values().filter(|disks| named.crowding(disks) < disks.len()) {
        disks.iter().for_each(|&disk| groups.join(disks[0], disk));
        sharers.extend(disks);
    }
    (groups, sharers)
}

/// The domains that the first segment can lose at worst. Placement heeds names, and knows nothing of devices.
fn losable_by_rule(store: &Store, sizes: &[usize], on_one_device: &BTreeSet<DiskId>) -> usize {
    let shape = store.shape();
    let most = if on_one_device.is_empty() { Spread::over(sizes, shape).per_domain } else { shape.shards() };
    losable(&sizes.iter().map(|&size| size.min(most)).collect::<Vec<_>>(), shape.parity)
}

/// The ranges of a segment that are known to be lost, or whose planes are on too many absent shards.
fn out_of_reach(segment: &Segment, unavailable: ShardSet) -> Vec<Range<u32>> {
    let mut ranges = segment.lost.to_vec();
    if unavailable.len() > segment.code.shape.parity {
        let wanted: Vec<Want> = (0..segment.code.shape.data_planes).map(Want::Data).collect();
        let plane = segment.geometry.block() * segment.geometry.columns();
        let plan = segment.code.plan(&wanted, unavailable, &[]);
        ranges.extend(
            (0..)
                .zip(&plan.sources)
                .filter(|entry| *entry.1 == Source::Lost)
                .map(|(i, _)| segment.data_of(i * plane..(i + 1) * plane))
                .map(|data| data.start as u32..data.end as u32),
        );
    }
    ranges
}
