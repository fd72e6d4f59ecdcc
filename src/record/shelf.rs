//! The record on the disks: one file on each, of a fixed size so that `df` does not move with it.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Book, keeps_it};
use crate::disk::{Access, Amount, WAKE_WITHIN};
use crate::meta::{frame_file, parse_file};
use crate::pool::{DiskId, Drive, EVENTS, Lane, META_FOLDER, Pending, Pool};
use crate::store::Store;

/// For the events, and for each disk.
const ROOM: usize = 14 << 10;
const ROOM_FOR_A_DISK: usize = 256;
/// For the frame, and the salt and tag of an encrypted one.
const OVERHEAD: usize = 128;
const MAX_JSON: usize = 4 << 20;
const MAX_FILE: u64 = 1 << 20;
/// A disk that is slower than another by this much is done without.
const STRAGGLES_FOR: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(10);
const WRITTEN_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// All disks are awake.
    Mount,
    Tick,
    /// Those that take commits are about to be woken.
    Close,
}

#[derive(Default)]
struct DiskCopy {
    /// The version that it was last given, and when.
    given: Option<(u64, Instant)>,
    exists: bool,
    writing: Option<Pending<bool>>,
}

#[derive(Default)]
pub struct Shelf {
    copies: BTreeMap<DiskId, DiskCopy>,
    /// As it was loaded or last encoded.
    book: Book,
    file: Option<Bytes>,
    /// If no disk has answered, an old record must not be replaced by an empty one.
    is_known: bool,
    /// A mount that has lost its quorum still records that. One that never had it changes nothing.
    has_written: bool,
}

fn name() -> String {
    format!("{META_FOLDER}/{EVENTS}")
}

fn decode(pool: &Pool, file: &Bytes) -> Option<Book> {
    let (_, padded) = parse_file(&name(), pool, file)?;
    let len = zstd::zstd_safe::find_frame_compressed_size(&padded).ok()?;
    serde_json::from_slice(&zstd::bulk::decompress(padded.get(..len)?, MAX_JSON).ok()?).ok()
}

/// It forgets old events until the rest fits, and gives only what it can read back.
fn encode(pool: &Pool, book: &mut Book) -> Option<Bytes> {
    let room = (ROOM + ROOM_FOR_A_DISK * book.disks.len()).next_multiple_of(4096) - OVERHEAD;
    loop {
        let mut packed = zstd::bulk::compress(&serde_json::to_vec(book).ok()?, 3).ok()?;
        if packed.len() <= room || !book.shorten() {
            packed.resize(room.max(packed.len()), 0);
            return Some(frame_file(&name(), pool, true, &packed))
                .filter(|file| decode(pool, file).is_some());
        }
    }
}

impl Shelf {
    pub fn load(store: &Store) -> (Shelf, Option<Book>) {
        let (pool, settings) = (&store.pool, store.settings());
        let members = settings.membership.members.iter().filter(|member| keeps_it(member.role));
        let read = |disk: DiskId| {
            (
                disk,
                pool.drive(disk)
                    .submit(Lane::Chores, move |disk| disk.read(&name(), 0..MAX_FILE, Access::Cached)),
            )
        };
        let mut reads: Vec<_> = members.map(|member| read(member.id)).collect();
        let (mut shelf, mut newest) = (Shelf::default(), None::<Book>);
        let mut deadline = Instant::now() + WAKE_WITHIN;
        while !reads.is_empty() && Instant::now() < deadline {
            reads[0].1.is_over_within(POLL);
            reads.retain(|(disk, read)| {
                match read.wait_for(Duration::ZERO) {
                    None => return true,
                    Some(Err(error)) if error.kind() != ErrorKind::NotFound => return false,
                    Some(Err(_)) => {}
                    Some(Ok(file)) => {
                        shelf.copies.entry(*disk).or_default().exists = true;
                        newest =
                            newest.take().into_iter().chain(decode(pool, &file)).max_by_key(|book| book.rank);
                        deadline = deadline.min(Instant::now() + STRAGGLES_FOR);
                    }
                }
                shelf.is_known = true;
                deadline = deadline.min(Instant::now() + 4 * STRAGGLES_FOR);
                false
            });
        }
        shelf.book = newest.clone().unwrap_or_default();
        (shelf, newest)
    }

    /// A failure costs only the record, and says nothing against a disk.
    pub fn save(&mut self, store: &Store, book: &mut Book, occasion: Occasion) {
        if !self.is_known || store.log.is_fenced() || !(self.has_written || store.is_writable()) {
            return;
        }
        let (settings, clock) = (store.settings(), &store.pool.env.clock);
        let front = settings.membership.fast.front.as_ref();
        self.copies.retain(|disk, _| settings.membership.get(*disk).is_some());
        let is_draining =
            store.front.look().is_some_and(|seen| seen.is_draining && seen.are_main_disks_awake);
        let is_awake = |drive: &Drive| match occasion {
            Occasion::Mount => true,
            Occasion::Tick if front.is_some_and(|front| !front.disks.contains(&drive.id)) => is_draining,
            Occasion::Tick => drive.has_just_been_written(),
            Occasion::Close => front.is_none_or(|front| front.disks.contains(&drive.id)),
        };
        let members = settings.membership.members.iter().filter(|member| keeps_it(member.role));
        let drives = members.map(|member| store.pool.drive(member.id));
        let drives = Vec::from_iter(drives.filter(|drive| drive.is_writable() && is_awake(drive)));
        if !drives.is_empty() && *book != self.book {
            let epoch = settings.history.starts().last().map_or(0, |start| start.epoch.number);
            book.rank = (epoch.max(book.rank.0), book.rank.1.saturating_add(1));
            self.file = encode(&store.pool, book);
            self.book = book.clone();
        }
        let Some(file) = &self.file else { return };
        for drive in drives {
            let copy = self.copies.entry(drive.id).or_default();
            if let Some(result) = copy.writing.as_ref().and_then(|writing| writing.wait_for(Duration::ZERO)) {
                copy.exists |= result.unwrap_or(false);
                copy.writing = None;
            }
            let is_too_soon = |when: Instant| copy.writing.is_some() || clock.since(when) < WRITTEN_EVERY;
            let is_spared = |(version, when): (u64, Instant)| {
                version == book.rank.1 || (occasion == Occasion::Tick && is_too_soon(when))
            };
            // A first copy takes nothing from the reserve. A later one needs its room only for a moment.
            let room = Amount::of_file(file.len());
            let kept = if copy.exists { room } else { store.space.kept_free_on(drive.id) };
            if copy.given.is_some_and(is_spared) || !drive.space().1.free.covers(kept.plus(room)) {
                continue;
            }
            let (file, measured) = (file.clone(), drive.clone());
            // On the queue of the commits, so that the last of those waits for it.
            copy.writing = Some(drive.submit(Lane::Journal, move |disk| {
                let is_stored = disk.put(&name(), &file).is_ok();
                Ok(is_stored && measured.measure(disk).is_ok())
            }));
            (copy.given, self.has_written) = (Some((book.rank.1, clock.now())), true);
        }
    }

    /// So that the first `df` of a mount counts its room.
    pub fn wait_briefly(&self) {
        let deadline = Instant::now() + STRAGGLES_FOR;
        for writing in self.copies.values().filter_map(|copy| copy.writing.as_ref()) {
            writing.is_over_within(deadline.saturating_duration_since(Instant::now()));
        }
    }
}
