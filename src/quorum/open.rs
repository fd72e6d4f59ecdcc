//! Opening a pool.

use std::sync::Arc;

use super::{OpenPool, memory};
use crate::base::{buffer, machine};
use crate::meta::{self, RecoverError, Strictness};
use crate::pool::{self, Attached, Copied, Health, Member, OpenError, Sighting, Silent};
use crate::quorum::{notes, rejoin};
use crate::store::Store;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Nothing on any disk changes.
    ReadOnly,
    /// Writes whenever the write rule holds.
    ReadWrite,
    /// Writes without a majority too.
    Forced,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub mode: Mode,
    /// The cap on buffers and caches. Without one, it follows from the number of disks.
    pub memory: Option<usize>,
    /// Opens with fewer than `k` disks too.
    pub any_disks: bool,
    /// Opens with an older tree if the newest is damaged.
    pub salvage: bool,
}

impl Options {
    pub fn new(mode: Mode) -> Options {
        Options { mode, memory: None, any_disks: false, salvage: false }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenFailure {
    #[error(transparent)]
    Disks(#[from] OpenError),
    #[error(transparent)]
    Metadata(#[from] RecoverError),
    #[error(
        "only {found} of the pool's disks are here, and reading needs {needed}. Not here: {missing}. \
         Attach or name more of them, or save what can be saved with `regenctl extract`"
    )]
    TooFew { found: usize, needed: usize, missing: String },
}

pub(super) fn read(disks: Attached, options: Options) -> Result<Arc<OpenPool>, OpenFailure> {
    let strictness = match options.mode {
        _ if options.salvage => Strictness::Salvage,
        Mode::Forced => Strictness::Forced,
        Mode::ReadOnly | Mode::ReadWrite => Strictness::Newest,
    };
    buffer::lower_limit(usize::try_from(machine::memory() / 8).unwrap_or(usize::MAX));
    let recovered = meta::recover(&disks, strictness)?;
    buffer::release_spares();
    let Attached { pool, damaged_labels, copied, silent, .. } = disks;
    let settings = recovered.tree.settings.clone();
    for drive in pool.drives().iter().filter(|drive| settings.membership.get(drive.id).is_none()) {
        drive.location().inspect(|location| {
            log::warn!("{location} is not a member of this pool any more, and is ignored")
        });
        pool.forget(drive.id);
    }
    pool.require(recovered.tree.features());
    pool.events.label_from_now_on();
    let memory = options
        .memory
        .map_or_else(|| memory::default_here(&pool, &settings.membership), memory::within_reason);
    let store = Store::new(pool, recovered.tree, recovered.journal, memory);
    store.space.set_machine_memory(machine::memory());
    if recovered.rolled_back {
        store.log.fence();
    }
    store.damage.alarms.note_metadata_faults(recovered.errors + damaged_labels);
    for member in &settings.membership.members {
        let drive = store.pool.drive(member.id);
        drive.count(member.errors);
        // Listing a bucket is slow and billed, and a run that closed it has left nothing to find.
        if drive.backing().is_bucket() && drive.is_current() {
            store.damage.alarms.raise_spot_check(member.id);
        } else {
            store.damage.alarms.raise_inventory(member.id);
        }
    }
    let open = OpenPool::new(store, options);
    *open.hearing.lock() = recovered.hearing;
    open.store.front.set_backing(recovered.behind_the_front);
    // Before anything changes the tree.
    if options.mode != Mode::ReadOnly && copied.is_none() {
        open.store.log.hold_commits().replace_overgrown_logs(&recovered.up_to_date);
    }
    open.up_to_date.lock().extend(recovered.up_to_date);
    // The labels have the new paths before the tree does, so a crash may have left only the tree to tell.
    let copied = copied.or_else(|| find_copy(&open));
    if let Some(copied) = &copied {
        part_from_original(&open, copied);
    }
    notes::apply_notes(&open, copied.as_ref());
    look_for_missing(&open, &silent);
    check_enough_disks(&open, copied)?;
    open.store.log.refresh();
    // Without a quorum the pool is read-only for now, which `why_read_only` tells.
    _ = open.begin_writing();
    Ok(open)
}

fn find_copy(open: &OpenPool) -> Option<Copied> {
    let settings = open.store.settings();
    let sightings = settings.membership.members.iter().filter_map(|member| {
        let drive = open.store.pool.drive(member.id);
        let found = drive.location()?;
        let space = drive.space().1;
        Some(Sighting { disk: member.id, found, space, remembered: member.location.clone() })
    });
    pool::find_copy(&open.store.pool, sightings.collect())
}

/// Forgets the paths of the members that were not named, which are the original's.
fn part_from_original(open: &OpenPool, copied: &Copied) {
    let named = |member: &Member| open.store.pool.drive(member.id).location();
    if open.store.settings().membership.members.iter().any(|member| named(member).is_none()) {
        log::warn!("{copied}");
    }
    open.store.update_settings(|settings| {
        for member in &mut settings.membership.members {
            member.location = named(member).unwrap_or_else(|| member.location.not_copied());
        }
    });
}

/// Finds members whose labels are damaged, and learns why the others are not here.
fn look_for_missing(open: &OpenPool, silent: &Silent) {
    let settings = open.store.settings();
    let mut missing: Vec<_> = settings
        .membership
        .members
        .iter()
        .filter(|member| !open.store.pool.drive(member.id).is_readable())
        .filter(|member| !open.store.pool.is_offline(member.id))
        .collect();
    let found = settings.membership.members.len() - missing.len();
    for member in missing.extract_if(.., |member| silent.contains_key(&member.location)) {
        open.store.pool.drive(member.id).explain_absence(silent[&member.location].clone());
    }
    let locations: Vec<_> = missing.iter().map(|member| member.location.clone()).collect();
    for (member, seen) in missing.iter().zip(pool::examine_all(&open.store.pool.env, &locations, found)) {
        match seen {
            Ok(seen) => rejoin::rejoin(open, member.id, &seen),
            Err(error) => open.store.pool.drive(member.id).explain_absence(Health::from(error)),
        }
    }
}

fn check_enough_disks(open: &OpenPool, copied: Option<Copied>) -> Result<(), OpenFailure> {
    let settings = open.store.settings();
    let members = settings.membership.members.iter().filter(|member| member.role.has_main_shards());
    let (here, away): (Vec<_>, Vec<_>) =
        members.partition(|member| open.store.pool.drive(member.id).is_readable());
    let needed = usize::from(settings.code.data);
    if here.len() >= needed || open.options().any_disks {
        return Ok(());
    }
    let describe = |member: &&Member| match open.store.pool.drive(member.id).health() {
        Health::Failed(why) => format!("{} ({why})", member.location),
        _ => member.location.to_string(),
    };
    let mut missing = away.iter().map(describe).collect::<Vec<_>>().join(", ");
    missing.extend(copied.map(|copied| format!(". {copied}")));
    Err(OpenFailure::TooFew { found: here.len(), needed, missing })
}
