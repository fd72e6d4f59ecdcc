//! Results, sent as each kind of FUSE reply.

use std::time::Duration;

use fuser::*;

use super::convert::{absent, attr};
use crate::fs::{self, Stat};

/// Every change goes through the kernel, so what it has cached stays true.
const LONG: Duration = Duration::from_secs(24 * 60 * 60);

/// How long the kernel may keep a name and its attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    Everything,
    /// Under `allow_root` only we know who is let in. So the kernel must ask at each directory on a path.
    NoDirectories,
}

pub fn generation(stat: &Stat) -> Generation {
    Generation(stat.generation.into())
}

impl Caching {
    pub fn ttl(self, stat: &Stat) -> Duration {
        // A store through a mapping gives a file its first blocks, and the kernel would not ask again.
        let may_change = stat.is_one_hole();
        if may_change || (stat.is_directory() && self == Caching::NoDirectories) {
            Duration::ZERO
        } else {
            LONG
        }
    }

    pub fn entry(self, reply: ReplyEntry, result: fs::Result<Stat>) {
        match result {
            Ok(stat) => reply.entry_with_ttls(&self.ttl(&stat), &LONG, &attr(&stat), generation(&stat)),
            Err(error) => reply.error(error.into()),
        }
    }

    pub fn attributes(self, reply: ReplyAttr, result: fs::Result<Stat>) {
        match result {
            Ok(stat) => reply.attr(&self.ttl(&stat), &attr(&stat)),
            Err(error) => reply.error(error.into()),
        }
    }

    pub fn extended(self, reply: ReplyStatx, result: fs::Result<Stat>) {
        match result {
            Ok(stat) => {
                let mut extended = StatxAttr::from(attr(&stat));
                extended.btime = Some(stat.born.into());
                reply.statx(&self.ttl(&stat), &extended);
            }
            Err(error) => reply.error(error.into()),
        }
    }
}

pub fn no_entry(reply: ReplyEntry) {
    reply.entry(&LONG, &absent(), Generation(0));
}

pub fn created(reply: ReplyCreate, result: fs::Result<Stat>) {
    match result {
        Ok(stat) => {
            reply.created(&LONG, &attr(&stat), generation(&stat), FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        }
        Err(error) => reply.error(error.into()),
    }
}

pub fn done(reply: ReplyEmpty, result: fs::Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error.into()),
    }
}

pub fn data(reply: ReplyData, result: fs::Result<impl AsRef<[u8]>>) {
    match result {
        Ok(bytes) => reply.data(bytes.as_ref()),
        Err(error) => reply.error(error.into()),
    }
}

pub fn written(reply: ReplyWrite, result: fs::Result<u64>) {
    match result {
        Ok(count) => reply.written(count as u32),
        Err(error) => reply.error(error.into()),
    }
}

pub fn position(reply: ReplyLseek, result: fs::Result<u64>) {
    match result {
        Ok(offset) => reply.offset(offset as i64),
        Err(error) => reply.error(error.into()),
    }
}

pub fn sized(reply: ReplyXattr, room: u32, result: fs::Result<impl AsRef<[u8]>>) {
    match result.as_ref().map(AsRef::as_ref) {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(bytes),
        Err(error) => reply.error((*error).into()),
    }
}

pub fn space(reply: ReplyStatfs, capacity: crate::store::Capacity) {
    const UNIT: u32 = 4096;
    let (used, free) = (capacity.used.div_ceil(UNIT.into()), capacity.available / u64::from(UNIT));
    // Inodes come out of the same space as data.
    reply.statfs(
        used + free,
        free,
        free,
        capacity.inodes + free,
        free,
        UNIT,
        crate::meta::MAX_NAME as u32,
        UNIT,
    );
}
