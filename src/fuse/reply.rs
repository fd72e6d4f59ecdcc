//! Results, sent as each kind of FUSE reply.

use std::time::Duration;

use fuser::*;

use super::convert::attr;
use crate::fs::{self, Stat};

/// Every change goes through the kernel, so what it has cached stays true.
pub const TTL: Duration = Duration::from_secs(24 * 60 * 60);

pub fn generation(stat: &Stat) -> Generation {
    Generation(stat.generation.into())
}

pub fn entry(reply: ReplyEntry, result: fs::Result<Stat>) {
    match result {
        Ok(stat) => reply.entry(&TTL, &attr(&stat), generation(&stat)),
        Err(error) => reply.error(error.into()),
    }
}

pub fn created(reply: ReplyCreate, result: fs::Result<Stat>) {
    match result {
        Ok(stat) => {
            reply.created(&TTL, &attr(&stat), generation(&stat), FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        }
        Err(error) => reply.error(error.into()),
    }
}

pub fn attributes(reply: ReplyAttr, result: fs::Result<Stat>) {
    match result {
        Ok(stat) => reply.attr(&TTL, &attr(&stat)),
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

pub fn sized(reply: ReplyXattr, room: u32, result: fs::Result<impl AsRef<[u8]>>) {
    match result.as_ref().map(AsRef::as_ref) {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(bytes),
        Err(error) => reply.error((*error).into()),
    }
}
