//! Opening a pool.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Fs;
use super::commit::Committer;
use super::layout::{Layout, share_of};
use super::readahead::Readahead;
use super::state::State;
use crate::base::budget::Budget;
use crate::base::sync::{Mutex, RwLock};
use crate::meta::{self, Journal, RecoverError, Strictness, Tree};
use crate::pool::{self, Attached, Copied, Discovery, Health, Member, OpenError, Pool, Sighting};

pub const DEFAULT_MEMORY: usize = 512 << 20;
pub const MIN_MEMORY: usize = 32 << 20;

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
    /// The cap on buffers and caches.
    pub memory: usize,
    /// Whether reading updates access times, as `relatime` does.
    pub atime: bool,
    /// Opens with fewer than `k` disks too.
    pub any_disks: bool,
    /// Opens with an older tree if the newest is damaged.
    pub salvage: bool,
}

impl Options {
    pub fn new(mode: Mode) -> Options {
        Options { mode, memory: DEFAULT_MEMORY, atime: false, any_disks: false, salvage: false }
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

impl Fs {
    pub fn open(discovery: Discovery, options: Options) -> Result<Arc<Fs>, OpenFailure> {
        let disks = discovery.lock(options.mode != Mode::ReadOnly)?;
        let strictness = match options.mode {
            _ if options.salvage => Strictness::Salvage,
            Mode::Forced => Strictness::Forced,
            Mode::ReadOnly | Mode::ReadWrite => Strictness::Newest,
        };
        let recovered = meta::recover(&disks, strictness)?;
        let Attached { pool, damaged_labels, strays, copied, .. } = disks;
        strays.into_iter().for_each(|stray| pool.forget(stray));
        let settings = recovered.tree.settings.clone();
        for drive in pool.drives().iter().filter(|drive| settings.membership.get(drive.id).is_none()) {
            drive.location().inspect(|location| {
                log::warn!("{location} is not a member of this pool any more, and is ignored")
            });
            pool.forget(drive.id);
        }
        let fs = Fs::assemble(pool, recovered.tree, recovered.journal, options);
        {
            let mut state = fs.edit();
            (state.up_to_date, state.outdated) =
                (recovered.up_to_date.into_iter().collect(), recovered.rolled_back);
        }
        fs.alarms.found_on_opening.fetch_add(recovered.errors + damaged_labels, Ordering::Relaxed);
        for member in &settings.membership.members {
            fs.pool.drive(member.id).count(member.errors);
            fs.alarms.raise_inventory(member.id);
        }
        fs.alarms.raise_repair();
        // The labels have the new paths before the tree does, so a crash may have left only the tree to tell.
        let copied = copied.or_else(|| fs.find_copy());
        if let Some(copied) = &copied {
            fs.part_from_original(copied);
        }
        fs.look_for_missing();
        fs.check_enough_disks(copied)?;
        fs.measure(&mut fs.edit());
        // Without a quorum the pool is read-only for now, which `why_read_only` tells.
        _ = fs.begin_writing();
        Ok(fs)
    }

    fn find_copy(&self) -> Option<Copied> {
        let settings = self.settings();
        let sightings = settings.membership.members.iter().filter_map(|member| {
            let drive = self.pool.drive(member.id);
            let (found, space) = (drive.location()?, drive.space().1);
            Some(Sighting { disk: member.id, found, space, remembered: &member.location })
        });
        pool::find_copy(&self.pool.env, self.pool.id, sightings.collect())
    }

    /// Forgets the paths of the members that were not named, which are the original's.
    fn part_from_original(&self, copied: &Copied) {
        let named = |member: &Member| self.pool.drive(member.id).location();
        if self.settings().membership.members.iter().any(|member| named(member).is_none()) {
            log::warn!("{copied}");
        }
        self.update_settings(|settings| {
            for member in &mut settings.membership.members {
                member.location = named(member).unwrap_or_else(|| member.location.not_copied());
            }
        });
    }

    /// Finds members whose labels are damaged, and learns why the others are not here.
    fn look_for_missing(&self) {
        let settings = self.settings();
        let missing: Vec<_> = settings
            .membership
            .members
            .iter()
            .filter(|member| !self.pool.drive(member.id).is_readable())
            .collect();
        let locations: Vec<_> = missing.iter().map(|member| member.location.clone()).collect();
        for (member, seen) in missing.iter().zip(pool::examine_all(&self.pool.env, &locations)) {
            match seen {
                Ok(seen) => self.rejoin(member.id, &seen),
                Err(error) => self.pool.drive(member.id).explain_absence(Health::from(error)),
            }
        }
    }

    fn check_enough_disks(&self, copied: Option<Copied>) -> Result<(), OpenFailure> {
        let settings = self.settings();
        let members = settings.membership.members.iter().filter(|member| member.role != pool::Role::Spare);
        let (here, away): (Vec<_>, Vec<_>) =
            members.partition(|member| self.pool.drive(member.id).is_readable());
        let needed = usize::from(settings.code.data);
        if here.len() >= needed || self.options.any_disks {
            return Ok(());
        }
        let describe = |member: &&Member| match self.pool.drive(member.id).health() {
            Health::Failed(why) => format!("{} ({why})", member.location),
            _ => member.location.to_string(),
        };
        let mut missing = away.iter().map(describe).collect::<Vec<_>>().join(", ");
        missing.extend(copied.map(|copied| format!(". {copied}")));
        Err(OpenFailure::TooFew { found: here.len(), needed, missing })
    }

    pub(super) fn assemble(pool: Arc<Pool>, tree: Tree, journal: Journal, options: Options) -> Arc<Fs> {
        let limits = pool.env.limits;
        let layout = Layout::measure(&pool.rooms(&tree.settings.membership), &tree, options.memory, limits);
        Arc::new_cyclic(|me| Fs {
            options,
            state: RwLock::new(State::new(tree, layout, limits)),
            committer: Mutex::new(Committer::new(journal)),
            maintenance: Mutex::default(),
            lookups: Mutex::default(),
            writable: false.into(),
            write_buffers: Budget::new(share_of(options.memory)),
            workspace: Budget::new(share_of(options.memory)),
            sealers: pool.env.workers("seal", 3),
            readahead: Readahead::new(&pool.env, share_of(options.memory)),
            progress: Default::default(),
            claims: Default::default(),
            removals: Default::default(),
            alarms: Default::default(),
            suspects: Default::default(),
            activity: 0.into(),
            me: me.clone(),
            pool,
        })
    }
}
