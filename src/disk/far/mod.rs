//! A directory on another machine as a disk: the [`Disk`] trait over the standard streams of `regenctl serve`.
//!
//! What lies there is an ordinary directory disk, and an answer is sent when that has synced. The far end has no key
//! and no tree, and neither end trusts what the other says. Trouble with a link is [`super::UNREACHABLE`], and never damage.

pub mod address;
mod frames;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
mod grant;
mod hosts;
mod link;
mod protocol;
mod receipts;
mod served;
mod server;
mod session;
mod ssh;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::sum::SumOrder;
use super::{Access, Amount, Backing, Claim, Disk, FilesystemId, Fingerprint, Log, Space};
use link::Call;
use protocol::{MAX_BODY, MAX_NAMES_LEN, Reply, Request, join_names, split_names};
pub use server::serve;
use session::{OTHER_HOLDER, Session, unexpected};
pub use ssh::SSH_VARIABLE;

/// No sum over a pool's disks overflows with this.
const LARGEST_DISK: u64 = 1 << 54;
const REMOVED_AT_ONCE: usize = 512;

/// Tells this kernel, since it was booted, from any other.
static BOOT: LazyLock<u64> = LazyLock::new(|| {
    std::fs::read("/proc/sys/kernel/random/boot_id").map_or_else(|_| crate::base::random(), |id| xxh3_64(&id))
});

pub struct FarDisk(Arc<Session>);

impl FarDisk {
    fn new(session: Session) -> FarDisk {
        FarDisk(Arc::new(session))
    }

    /// Gives the body of the answer.
    fn ask(&self, request: Request, body: &[u8], most: usize) -> io::Result<Bytes> {
        match self.0.call(&Call { request, body, most })? {
            (Reply::Done, body) => Ok(body),
            (reply, _) => unexpected(reply),
        }
    }

    fn store(&self, request: Request, body: &[u8]) -> io::Result<()> {
        match self.0.call(&Call { request, body: fitting(body)?, most: 0 })?.0 {
            Reply::Done => Ok(()),
            Reply::Witness(witness) => {
                self.0.note_witness(witness);
                Ok(())
            }
            reply => unexpected(reply),
        }
    }
}

fn too_long() -> io::Error {
    io::Error::other("a file is too long for a disk over ssh")
}

fn fitting(body: &[u8]) -> io::Result<&[u8]> {
    if body.len() <= MAX_BODY { Ok(body) } else { Err(too_long()) }
}

impl Disk for FarDisk {
    fn put(&self, name: &str, data: &[u8]) -> io::Result<()> {
        self.store(Request::Put { name: name.to_owned(), is_vital: false }, data)
    }

    fn put_vital(&self, name: &str, data: &[u8]) -> io::Result<()> {
        self.store(Request::Put { name: name.to_owned(), is_vital: true }, data)
    }

    fn flush(&self, folder: &str) -> io::Result<()> {
        self.ask(Request::Flush(folder.to_owned()), &[], 0).map(drop)
    }

    fn read(&self, name: &str, range: Range<u64>, access: Access) -> io::Result<Bytes> {
        let wanted = range.end.saturating_sub(range.start);
        let len = wanted.min(MAX_BODY as u64);
        let bytes = self.ask(
            Request::Read(name.to_owned(), range.start..range.start + len, access),
            &[],
            len as usize,
        )?;
        if bytes.len() as u64 == len && len < wanted { Err(too_long()) } else { Ok(bytes) }
    }

    fn sum(&self, name: &str, order: &SumOrder) -> io::Result<Option<Bytes>> {
        let request = Request::Sum(name.to_owned(), order.clone());
        match self.0.call(&Call { request, body: &[], most: order.result_len() })? {
            (Reply::Done, sum) => Ok(Some(sum)),
            (Reply::No, _) => Ok(None),
            (reply, _) => unexpected(reply),
        }
    }

    fn fingerprint(&self, name: &str) -> Option<Fingerprint> {
        match self.0.call(&Call::of(Request::Fingerprint(name.to_owned()))).ok()?.0 {
            Reply::Fingerprint(fingerprint) => Some(fingerprint),
            _ => None,
        }
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.remove_all(&[name.to_owned()])
    }

    fn remove_all(&self, names: &[String]) -> io::Result<()> {
        names.chunks(REMOVED_AT_ONCE).try_for_each(|batch| {
            self.ask(Request::Remove, &join_names(batch), 0).map(|_| super::progress::report())
        })
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut names = split_names(&self.ask(Request::List(folder.to_owned()), &[], MAX_NAMES_LEN)?)?;
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    fn start_log(&self, name: &str) -> io::Result<Box<dyn Log>> {
        self.ask(Request::StartLog(name.to_owned()), &[], 0)?;
        Ok(Box::new(FarLog { session: self.0.clone(), name: name.to_owned(), end: 0, reserved: 0 }))
    }

    fn space(&self) -> io::Result<Space> {
        let far = match self.0.call(&Call::of(Request::Space))?.0 {
            Reply::Space(space) => space,
            reply => return unexpected(reply),
        };
        // It may be this very machine, or one that has several names.
        let here = |device: u64| {
            if far.boot == *BOOT { device } else { xxh3_64_with_seed(&device.to_le_bytes(), far.boot) }
        };
        let total = far.total.min(LARGEST_DISK);
        let bytes = far.free.0.min(total);
        Ok(Space {
            total,
            free: Amount { bytes, inodes: far.free.1.min(Amount::UNLIMITED) },
            doubtful: far.doubtful.min(total - bytes),
            device: here(far.device),
            filesystem: FilesystemId(far.filesystem),
            place: (here(far.place.0), far.place.1),
            backing: Backing::Far,
        })
    }

    fn lock(&self, _: bool) -> io::Result<Claim> {
        Ok(match self.0.lock()? {
            true => Claim::Taken(Box::new(FarLock(self.0.clone()))),
            false => Claim::Busy(OTHER_HOLDER.to_owned()),
        })
    }
}

struct FarLock(Arc<Session>);

impl Drop for FarLock {
    fn drop(&mut self) {
        self.0.unlock();
    }
}

struct FarLog {
    session: Arc<Session>,
    name: String,
    end: u64,
    reserved: u64,
}

impl Log for FarLog {
    fn append(&mut self, data: &[u8]) -> io::Result<()> {
        let request = Request::Append { name: self.name.clone(), at: self.end };
        match self.session.call(&Call { request, body: fitting(data)?, most: 0 })?.0 {
            Reply::Appended { reserved } => self.reserved = reserved.min(super::directory::MAX_LOG_RESERVE),
            reply => return unexpected(reply),
        }
        self.end += data.len() as u64;
        Ok(())
    }

    fn reserved(&self) -> u64 {
        self.reserved
    }
}

impl Drop for FarLog {
    fn drop(&mut self) {
        self.session.tell(&Request::EndLog(std::mem::take(&mut self.name)));
    }
}
