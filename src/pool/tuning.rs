//! The class of a disk, and every number that depends on it.

use super::Room;
use crate::disk::Backing;

/// On disks of twice this and more, segments grow beyond the usual, since longer runs mean fewer seeks.
pub const LARGE_DISK: u64 = 64 << 30;

/// The later ones are slower to answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DiskClass {
    Local,
    /// It is local, and a sync takes it as long as it takes a hard disk.
    Seeking,
    Far,
    Network,
    Bucket,
}

pub struct Tuning {
    /// The most that one commit puts in the log in place of shards. Up to 128 KiB, that wears the disks about as little
    /// as a segment of its own does. Where a sync is slow, four times as much is still quicker.
    pub staged_at_once: u64,
    /// For the journal of a small tree. In a bucket each commit is an object, which the next mount has to fetch.
    pub longest_journal: u64,
    /// Segments grow with the disks up to this size. Behind a link nothing seeks, and a longer transfer is only more to repeat.
    pub largest_disk: u64,
    /// Whether segments are written as drafts, which take turns at a disk and share their syncs.
    pub shares_syncs: bool,
    /// Whether writers wait for the disks before the buffers are full. A link would take minutes to empty those.
    pub paces_writers: bool,
    /// Whether files are put in order unasked. Behind a link the traffic would cost more than the seeks.
    pub defragments: bool,
    /// Segments under way in a rebuild and in a scrub: enough that no disk waits for the others, or to fill a link.
    pub rebuilt_at_once: usize,
    pub scrubbed_at_once: usize,
    /// Whether repairs take turns to fetch. Some then send while others receive, and both directions of a link are used.
    pub fetches_in_turn: bool,
    /// Listings or reads of metadata under way on one disk. A hard disk would seek between two.
    pub chores_at_once: usize,
    /// Logs that a mount looks through at once, each of which holds a file in memory.
    pub surveys_at_once: usize,
    /// The bytes of each that it keeps, so that replaying them does not fetch them again.
    pub kept_of_a_survey: u64,
    /// How far to read ahead, as a multiple of what a stream and a trail have read, and at most; and the longest request.
    /// Behind a link nothing seeks, and what is fetched in vain is paid for.
    pub stream_lead: u64,
    pub trail_lead: u64,
    pub longest_lead: u64,
    pub longest_read: usize,
}

const LOCAL: Tuning = Tuning {
    staged_at_once: 128 << 10,
    longest_journal: 32 << 20,
    largest_disk: u64::MAX,
    shares_syncs: false,
    paces_writers: false,
    defragments: true,
    rebuilt_at_once: 64,
    scrubbed_at_once: 16,
    fetches_in_turn: false,
    chores_at_once: 1,
    surveys_at_once: 24,
    kept_of_a_survey: 0,
    stream_lead: 4,
    trail_lead: 16,
    longest_lead: u64::MAX,
    longest_read: usize::MAX,
};
const SEEKING: Tuning = Tuning { staged_at_once: 512 << 10, shares_syncs: true, ..LOCAL };
const NETWORK: Tuning = Tuning {
    largest_disk: LARGE_DISK,
    shares_syncs: false,
    paces_writers: true,
    defragments: false,
    rebuilt_at_once: 4,
    scrubbed_at_once: 2,
    fetches_in_turn: true,
    chores_at_once: 8,
    surveys_at_once: usize::MAX,
    kept_of_a_survey: 8 << 20,
    stream_lead: 1,
    trail_lead: 2,
    longest_lead: 64 << 20,
    longest_read: 2 << 20,
    ..SEEKING
};
/// A fold is a round trip and little else.
const FAR: Tuning = Tuning { scrubbed_at_once: 8, ..NETWORK };
const BUCKET: Tuning = Tuning { longest_journal: 4 << 20, ..NETWORK };

impl DiskClass {
    pub fn of(backing: Backing, syncs_slowly: bool) -> DiskClass {
        match backing {
            Backing::Local if syncs_slowly => DiskClass::Seeking,
            Backing::Local => DiskClass::Local,
            Backing::Far => DiskClass::Far,
            Backing::Network => DiskClass::Network,
            Backing::Bucket { .. } => DiskClass::Bucket,
        }
    }

    /// One link slows every segment. Local disks go by what most of them are, since one may only be busy.
    pub fn of_pool(rooms: &[Room]) -> DiskClass {
        let writable = || rooms.iter().filter(|room| room.writable);
        match rooms.iter().map(|room| room.class).max() {
            Some(remote @ (DiskClass::Far | DiskClass::Network | DiskClass::Bucket)) => remote,
            _ if 2 * writable().filter(|room| room.class == DiskClass::Seeking).count()
                >= writable().count() =>
            {
                DiskClass::Seeking
            }
            _ => DiskClass::Local,
        }
    }

    pub fn tuning(self) -> &'static Tuning {
        [&LOCAL, &SEEKING, &FAR, &NETWORK, &BUCKET][self as usize]
    }
}
