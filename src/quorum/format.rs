//! Making a new pool, and making a blank location into a disk.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Mode, OpenPool, Options, memory};
use crate::code::CodeSpec;
use crate::crypto::{Cipher, Keyring, PoolKey, Wrapper};
use crate::disk::{Claim, Disk, KEEPS_VERSIONS, Location, Lock, MISCONFIGURED, Space, UNREACHABLE};
use crate::meta::{Attrs, Ino, Journal, NewBody, Op, Settings, Time, Tree};
use crate::pool::{self, DiskId, Domain, Env, Finding, Member, Membership, Pool, PoolId, Role, Rules, Seen};
use crate::segment::Compression;
use crate::store::{Store, StoreError};

const LET_GO_WITHIN: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub enum BlankError {
    #[error("{0} is named twice; name each disk once")]
    NamedTwice(Location),
    #[error("{1} is inside {0}; each disk needs a directory of its own")]
    Nested(Location, Location),
    #[error(
        "{0} is already a disk of a pool; use another directory, or empty this one if that pool is no longer wanted"
    )]
    InPool(Location),
    #[error("{0} is not empty: it holds {1}; use an empty directory, or one that does not exist yet")]
    NotEmpty(Location, String),
    #[error("{0} cannot be used as a disk: {1}{advice}", advice = advice_for(.1))]
    Unusable(Location, io::Error),
    #[error("the new pool could not be written: {0}")]
    Unwritten(StoreError),
}

/// An error in a bucket's settings, or of a link, brings its own.
fn advice_for(error: &io::Error) -> &'static str {
    match error.kind() {
        MISCONFIGURED | UNREACHABLE => "",
        ErrorKind::Unsupported => "; use another filesystem, or name a bucket directly as s3://BUCKET/PREFIX",
        _ if error.raw_os_error() == Some(libc::EIO) => "; if a dead disk is still mounted there, unmount it",
        _ => "; name a place that you can reach and may write to",
    }
}

/// Checks, leaving nothing behind, that `new` are distinct writable places,
/// apart from each other and from `existing`, that are empty or `reusable`.
pub fn check_blank(
    env: &Arc<Env>,
    new: &[Location],
    existing: &[Location],
    reusable: impl Fn(&Seen) -> bool,
) -> Result<(), BlankError> {
    check_unused(env, new, existing, reusable)?;
    let locator = env.locator.clone();
    let trials = pool::side_by_side(env, new, move |location| locator.try_out(location));
    new.iter().zip(trials).try_for_each(|(location, trial)| {
        trial.map_err(|error| BlankError::Unusable(location.clone(), error))
    })
}

/// The part of that which writes nothing.
pub fn check_unused(
    env: &Arc<Env>,
    new: &[Location],
    existing: &[Location],
    reusable: impl Fn(&Seen) -> bool,
) -> Result<(), BlankError> {
    for (index, location) in new.iter().enumerate() {
        if new[..index].contains(location) {
            return Err(BlankError::NamedTwice(location.clone()));
        }
        for other in new[..index].iter().chain(existing).filter(|other| *other != location) {
            if let Some((outer, inner)) =
                [(other, location), (location, other)].into_iter().find(|pair| pair.0.contains(pair.1))
            {
                return Err(BlankError::Nested(outer.clone(), inner.clone()));
            }
        }
    }
    for (location, seen) in new.iter().cloned().zip(pool::examine_all(env, new, 0)) {
        match seen {
            Ok(seen) if reusable(&seen) => {}
            Ok(Seen { finding: Finding::Empty, .. }) => {}
            Ok(Seen { finding: Finding::Occupied(name), .. }) => {
                return Err(BlankError::NotEmpty(location, name));
            }
            Ok(Seen { finding: Finding::Remains, .. }) => {
                return Err(BlankError::NotEmpty(location, "folders".to_owned()));
            }
            Ok(_) => return Err(BlankError::InPool(location)),
            Err(error) if error.kind() == ErrorKind::NotFound && !location.is_bucket() => {}
            Err(error) => return Err(BlankError::Unusable(location, error)),
        }
    }
    Ok(())
}

/// The place may be that of a wiped disk, which this process is still letting go of.
fn lock_soon(disk: &dyn Disk) -> io::Result<Lock> {
    let deadline = Instant::now() + LET_GO_WITHIN;
    loop {
        match disk.lock(true)? {
            Claim::Taken(lock) => return Ok(lock),
            Claim::Busy(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(10)),
            _ => return Err(io::Error::other("it is in use, perhaps under another name")),
        }
    }
}

impl Pool {
    /// Locks blank locations and attaches them under new ids, all or none. Nothing is written to them yet.
    pub fn adopt(&self, locations: &[Location], role: Role) -> Result<Vec<Member>, BlankError> {
        let locator = self.env.locator.clone();
        let take = move |location: &Location| {
            locator.prepare(location)?;
            let disk = locator.open(location)?;
            let lock = lock_soon(&*disk)?;
            Ok((disk.space()?, disk, lock))
        };
        let taken = locations.iter().zip(pool::side_by_side(&self.env, locations, take));
        let taken = taken
            .map(|(location, taken)| taken.map_err(|error| BlankError::Unusable(location.clone(), error)));
        let attach = |((space, disk, lock), location): ((Space, _, _), &Location)| {
            if space.backing.keeps_versions() {
                log::warn!("{location}: {KEEPS_VERSIONS}");
            }
            let id = self.unused_id();
            self.drive(id).attach(location.clone(), disk, lock, space);
            Member {
                id,
                role,
                location: location.clone(),
                filesystem: space.filesystem,
                errors: Default::default(),
            }
        };
        Ok(taken.collect::<Result<Vec<_>, _>>()?.into_iter().zip(locations).map(attach).collect())
    }

    fn unused_id(&self) -> DiskId {
        loop {
            let id = DiskId(self.env.rng.lock().u32(1..));
            if self.drives().iter().all(|drive| drive.id != id) {
                return id;
            }
        }
    }
}

/// What an encrypted pool is made with.
#[derive(Clone, Debug)]
pub struct NewKeys {
    pub cipher: Cipher,
    /// One or two.
    pub slots: Vec<Wrapper>,
}

/// The rules of a pool whose disks have no ids yet, and how it stores its data.
#[derive(Clone, Debug, Default)]
pub struct NewRules {
    pub spare_space: u8,
    pub domains: std::collections::BTreeMap<Location, Domain>,
    pub compression: Compression,
    pub keys: Option<NewKeys>,
    pub fast: Vec<Location>,
}

/// Makes a pool whose root belongs to `owner` (user and group), and leaves it open.
pub fn format(
    env: &Arc<Env>,
    disks: &[Location],
    code: CodeSpec,
    rules: &NewRules,
    owner: (u32, u32),
) -> Result<Arc<OpenPool>, BlankError> {
    check_blank(env, &[disks, &rules.fast].concat(), &[], |_| false)?;
    let id = PoolId(env.rng.lock().u128(..).to_le_bytes());
    let key = rules.keys.as_ref().map(|keys| Arc::new(PoolKey::generate(id.0, keys.cipher)));
    let pool = Pool::new(id, env.clone(), key.clone());
    if let Some((key, keys)) = key.zip(rules.keys.as_ref()) {
        let mut keyring = Keyring::new(&key);
        keys.slots
            .iter()
            .for_each(|slot| _ = keyring.add(&key, slot, Time::now().seconds).expect("there are few"));
        pool.set_keyring(keyring);
    }
    let compression = rules.compression;
    let members = [pool.adopt(disks, Role::Active)?, pool.adopt(&rules.fast, Role::Fast)?].concat();
    let domain_of = |member: &Member| Some((member.id, rules.domains.get(&member.location)?.clone()));
    let domains = members.iter().filter_map(domain_of).collect();
    let rules = Rules { spare_space: rules.spare_space, domains, ..Rules::default() };
    let membership = Membership { members, previous: None, rules, fast: Default::default() };
    let memory = memory::default_here(&pool, &membership);
    let mut tree =
        Tree::new(Settings { code, membership, history: Default::default(), agenda: Default::default() });
    tree.compression = compression;
    pool.require(tree.features());
    let options = Options::new(Mode::ReadWrite);
    let open = OpenPool::new(Store::new(pool.clone(), tree, Journal::empty(pool), memory), options);
    let now = Time::now();
    let attrs =
        Attrs { mode: libc::S_IFDIR | 0o755, uid: owner.0, gid: owner.1, atime: now, mtime: now, ctime: now };
    let root = Op::Create { ino: Ino::ROOT, generation: 0, born: now, attrs, body: NewBody::Directory };
    open.store.admission.change_in_passing(|files| files.record(root));
    open.begin_writing().map_err(BlankError::Unwritten)?;
    Ok(open)
}
