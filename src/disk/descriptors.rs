//! Living within the limit on open files. A lack of descriptors says nothing about a disk.
//!
//! A pool that cannot fit is refused, and beyond that an open waits until a descriptor is free.
//! Such waits end because no request holds one file while it opens another, and because what is
//! kept open only to save time stays out of the low numbers. The limit bounds a descriptor's number,
//! so that holds even if it is lowered later.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{Location, MISCONFIGURED, progress};
use crate::base::text;

/// The mount, the control socket and its clients, and some for requests.
const FOR_THE_PROCESS: u64 = 32;
/// Its directory, its lock, its journal, and one request or the next journal.
const FOR_A_DIRECTORY: u64 = 4;
/// A connection for each of its drive's threads, and for its lease.
const FOR_A_BUCKET: u64 = 24;
/// What a mounted pool can give of the first of these to disks that replace others.
const FOR_NEW_DISKS: u64 = 2 * FOR_A_DIRECTORY;
/// Ample for any pool. Some programs that we start close every descriptor up to the limit.
const WANTED: u64 = 1 << 16;
/// Below this number there is room for the process and for a journal on each disk of the largest pool.
const KEPT_FROM: i32 = 384;

/// The pauses between tries double from the first to the second.
const PAUSES: [Duration; 2] = [Duration::from_micros(250), Duration::from_millis(16)];
const QUIET_FOR: Duration = Duration::from_secs(2);
const WARN_EVERY: Duration = Duration::from_secs(60);
const ADVICE: &str = "raise the limit with `ulimit -n`, or with `LimitNOFILE=` in a systemd unit";

/// Each place that this process has looked for a disk in.
static ADMITTED: Mutex<BTreeSet<Location>> = Mutex::new(BTreeSet::new());
static WARNED: Mutex<Option<Instant>> = Mutex::new(None);

/// Raises the soft limit as far as the hard one allows, and gives it.
pub fn raised_limit() -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let present = current.unwrap_or(u64::MAX);
    let wanted = maximum.unwrap_or(u64::MAX).min(WANTED);
    if present < wanted && setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok() {
        return wanted;
    }
    present
}

fn needed_for<'a>(disks: impl IntoIterator<Item = &'a Location>) -> u64 {
    let each = |disk: &Location| if disk.is_bucket() { FOR_A_BUCKET } else { FOR_A_DIRECTORY };
    FOR_THE_PROCESS + disks.into_iter().map(each).sum::<u64>()
}

fn refusal(limit: u64, need: &str) -> io::Error {
    let message = format!(
        "this process may have only {limit} open files, and {need}: {FOR_THE_PROCESS}, and {FOR_A_DIRECTORY} \
         for each directory and {FOR_A_BUCKET} for each bucket; {ADVICE}"
    );
    io::Error::new(MISCONFIGURED, message)
}

/// Refuses to mount a pool of `disks` that the limit is too low for.
pub fn check_limit(disks: &[&Location]) -> io::Result<()> {
    let (limit, needed) = (raised_limit(), needed_for(disks.iter().copied()));
    if limit < needed {
        return Err(refusal(limit, &format!("needs {needed} for {}", text::count(disks.len(), "disk"))));
    }
    Ok(())
}

/// Refuses a further disk that the limit is too low for. One that was admitted stays so.
pub fn admit(disk: &Location) -> io::Result<()> {
    let mut admitted = ADMITTED.lock();
    if !admitted.contains(disk) {
        let limit = raised_limit();
        if limit < needed_for(admitted.iter().chain([disk])) - FOR_NEW_DISKS {
            return Err(refusal(limit, "a pool needs more"));
        }
        admitted.insert(disk.clone());
    }
    Ok(())
}

pub fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

/// Runs `open` until it has a descriptor, or fails for another reason. The disk does not seem silent meanwhile.
pub fn patiently<T>(mut open: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let mut pause = PAUSES[0];
    let mut waited = Duration::ZERO;
    loop {
        match open() {
            Err(error) if is_shortage(&error) => {
                let limit = raised_limit();
                if waited >= QUIET_FOR {
                    warn(&error, limit);
                }
            }
            result => return result,
        }
        progress::report_waiting();
        std::thread::sleep(pause);
        waited += pause;
        pause = PAUSES[1].min(2 * pause);
    }
}

fn warn(error: &io::Error, limit: u64) {
    let mut warned = WARNED.lock();
    if warned.is_none_or(|when| when.elapsed() >= WARN_EVERY) {
        *warned = Some(Instant::now());
        drop(warned);
        let advice = if error.raw_os_error() == Some(libc::ENFILE) {
            "the machine has none left; raise the sysctl fs.file-max".to_owned()
        } else {
            let pid = std::process::id();
            format!("this process may have only {limit}; run `prlimit --pid {pid} --nofile={WANTED}`")
        };
        log::warn!("waiting for a file descriptor: {advice}");
    }
}

/// Moves a file that is to stay open out of the low numbers. Tells whether the limit had room for that.
pub fn keep(file: &mut File) -> bool {
    rustix::io::fcntl_dupfd_cloexec(&*file, KEPT_FROM).map(|moved| *file = moved.into()).is_ok()
}
