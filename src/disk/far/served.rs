//! The far end's disk: doing what one request asks.
//!
//! Nothing is changed without the lock, and each change holds on to that until it has ended. So whoever gets
//! the lock next, here or through another link, has nothing written behind it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::grant::{checked, checked_folder};
use super::protocol::{
    FarSpace, Holder, MAX_BODY, MAX_LOGS, MAX_NAMES, MAX_NAMES_LEN, Reply, Request, Witness, join_names,
    split_names,
};
use crate::base::{random, sys};
use crate::disk::directory::Directory;
use crate::disk::host_volume::HostVolume;
use crate::disk::{Access, Claim, Disk, LOG_ALIGNMENT, Lock, Log};

/// What is left of the holder's last link has this long to make way.
const MAKES_WAY_WITHIN: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(10);
/// More objects, or longer ones, are at the top of no disk.
const WITNESSED: (usize, u64) = (16, 4 << 20);

/// Tells the other processes that serve a directory who wants it, by a lock on one byte whose offset says that.
struct Mark {
    directory: File,
    /// Where the holder's offsets begin.
    base: i64,
    turn: i64,
}

impl Mark {
    const TURNS: i64 = 1 << 32;

    fn set(directory: File, holder: Holder) -> Mark {
        let mark =
            Mark { directory, base: i64::from(holder.id >> 2) * Mark::TURNS, turn: holder.turn.into() };
        // Without such locks, a dead link keeps the disk until its time is up.
        _ = sys::mark_byte(&mark.directory, mark.base + mark.turn);
        mark
    }

    fn has_predecessor(&self) -> bool {
        sys::is_any_marked(&self.directory, self.base..self.base + self.turn)
    }

    fn has_successor(&self) -> bool {
        sys::is_any_marked(&self.directory, self.base + self.turn + 1..self.base + Mark::TURNS)
    }
}

struct Hold {
    _lock: Lock,
    mark: Mark,
}

/// With its length.
type OpenLog = (Box<dyn Log>, u64);

pub struct Served {
    disk: Directory<HostVolume>,
    hold: Mutex<Option<Arc<Hold>>>,
    /// One that is being written is not here.
    logs: Mutex<BTreeMap<String, OpenLog>>,
}

impl Served {
    pub fn new(volume: HostVolume) -> Served {
        Served { disk: Directory::new(volume, random()), hold: Mutex::default(), logs: Mutex::default() }
    }

    /// Whether its holder has come again through another link.
    pub fn is_superseded(&self) -> bool {
        self.hold.lock().as_ref().is_some_and(|hold| hold.mark.has_successor())
    }

    pub fn unlock(&self) {
        self.hold.lock().take();
    }

    fn held(&self) -> io::Result<Arc<Hold>> {
        self.hold.lock().clone().ok_or_else(|| io::Error::other("the disk is not locked"))
    }

    fn lock(&self, holder: Holder) -> io::Result<Reply> {
        let mark = Mark::set(self.disk.volume().reopen_top()?, holder);
        let deadline = Instant::now() + MAKES_WAY_WITHIN;
        loop {
            // Asked first, since it may end between the two.
            let may_make_way = mark.has_predecessor();
            match self.disk.lock(true)? {
                Claim::Taken(lock) => {
                    let witness = self.witness()?;
                    *self.hold.lock() = Some(Arc::new(Hold { _lock: lock, mark }));
                    return Ok(Reply::Witness(witness));
                }
                _ if may_make_way && Instant::now() < deadline => std::thread::sleep(POLL),
                _ => return Ok(Reply::No),
            }
        }
    }

    fn witness(&self) -> io::Result<Witness> {
        let mut digest = Xxh3::new();
        for name in self.disk.list("")?.iter().filter(|name| checked(name).is_ok()).take(WITNESSED.0) {
            // A folder cannot be read.
            if let Ok(bytes) = self.disk.read(name, 0..WITNESSED.1, Access::Cached) {
                digest.update(name.as_bytes());
                digest.update(&bytes);
            }
        }
        Ok(Witness(digest.digest()))
    }

    pub fn space(&self) -> io::Result<Reply> {
        let space = self.disk.space()?;
        Ok(Reply::Space(FarSpace {
            total: space.total,
            free: (space.free.bytes, space.free.inodes),
            doubtful: space.doubtful,
            boot: *super::BOOT,
            device: space.device,
            filesystem: space.filesystem.0,
            place: space.place,
        }))
    }

    fn keep_log(&self, name: &str, log: OpenLog) {
        let mut logs = self.logs.lock();
        // It is opened again if it is still wanted.
        let closed = if logs.len() >= MAX_LOGS { logs.pop_first() } else { None };
        let replaced = logs.insert(name.to_owned(), log);
        drop(logs);
        drop((closed, replaced));
    }

    fn start_log(&self, name: &str) -> io::Result<()> {
        let log = match self.disk.start_log(name) {
            // The answer to the first try may have been lost.
            Err(error)
                if error.kind() == ErrorKind::AlreadyExists
                    && self.disk.read(name, 0..1, Access::Cached)?.is_empty() =>
            {
                self.disk.resume_log(name, 0)
            }
            started => started,
        }?;
        self.keep_log(name, (log, 0));
        Ok(())
    }

    fn append(&self, name: &str, at: u64, data: &[u8]) -> io::Result<Reply> {
        if !(at as usize | data.len()).is_multiple_of(LOG_ALIGNMENT) {
            return Err(io::Error::other("a log has only whole records"));
        }
        let open = self.logs.lock().remove(name).filter(|open| open.1 == at);
        let mut log = open.map_or_else(|| self.disk.resume_log(name, at), |open| Ok(open.0))?;
        log.append(data)?;
        let reserved = log.reserved();
        self.keep_log(name, (log, at + data.len() as u64));
        Ok(Reply::Appended { reserved })
    }

    fn list(&self, folder: &str) -> io::Result<Bytes> {
        let names = self.disk.list(checked_folder(folder)?)?;
        let body = join_names(&names);
        if names.len() > MAX_NAMES || body.len() > MAX_NAMES_LEN {
            return Err(io::Error::other("the folder has too many names"));
        }
        Ok(body.into())
    }

    fn change(&self, request: &Request, body: &[u8]) -> io::Result<Reply> {
        let _hold = self.held()?;
        match request {
            Request::Put { name, is_vital } => {
                let name = checked(name)?;
                if *is_vital { self.disk.put_vital(name, body) } else { self.disk.put(name, body) }?;
                if !name.contains('/') {
                    return self.witness().map(Reply::Witness);
                }
            }
            Request::Remove => {
                split_names(body)?.iter().try_for_each(|name| self.disk.remove(checked(name)?))?
            }
            Request::StartLog(name) => self.start_log(checked(name)?)?,
            Request::Append { name, at } => return self.append(checked(name)?, *at, body),
            _ => return Err(io::Error::other("that is not asked of an open disk")),
        }
        Ok(Reply::Done)
    }

    pub fn answer(&self, request: &Request, body: &[u8]) -> io::Result<(Reply, Bytes)> {
        let reply = match request {
            Request::Read(name, range, access) => {
                if range.end < range.start
                    || range.end - range.start > MAX_BODY as u64
                    || range.end > i64::MAX as u64
                {
                    return Err(io::Error::other("no file has such a range"));
                }
                return Ok((Reply::Done, self.disk.read(checked(name)?, range.clone(), *access)?));
            }
            Request::Sum(_, order) if order.result_len() > MAX_BODY => Reply::No,
            Request::Sum(name, order) => match order.compute(&self.disk, checked(name)?)? {
                Some(sum) => return Ok((Reply::Done, sum)),
                None => Reply::No,
            },
            Request::List(folder) => return Ok((Reply::Done, self.list(folder)?)),
            // Each is kept open, so only the few at the top have one.
            Request::Fingerprint(name) if name.contains('/') => Reply::No,
            Request::Fingerprint(name) => {
                self.disk.fingerprint(checked(name)?).map_or(Reply::No, Reply::Fingerprint)
            }
            Request::Flush(folder) => self.disk.flush(checked_folder(folder)?).map(|()| Reply::Done)?,
            Request::Space => self.space()?,
            Request::Lock(holder) => self.lock(*holder)?,
            Request::Unlock => {
                self.unlock();
                Reply::Done
            }
            Request::EndLog(name) => {
                let ended = self.logs.lock().remove(name);
                drop(ended);
                Reply::Done
            }
            _ => self.change(request, body)?,
        };
        Ok((reply, Bytes::new()))
    }
}
