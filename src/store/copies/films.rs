//! Files that are read slowly and in order, and how far ahead of their readers to fetch.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::meta::Ino;
use crate::meta::snapshots::Moment;

const MOST_FOLLOWED: usize = 32;
/// A read this near to the last goes on from it.
const NEAR: u64 = 8 << 20;
/// In bytes a second: from a poor song to above any disc's film. It is judged over at least this long.
const SLOW: Range<u64> = 8 << 10..16 << 20;
const JUDGED_OVER: Duration = Duration::from_secs(4);
/// In seconds of playing: what is fetched at once, and what is left when the next fetch begins.
const AHEAD: u64 = 3600;
const MARGIN: u64 = 60;
/// A reader that has been silent for longer no longer has a share of the room.
const GONE_AFTER: Duration = Duration::from_secs(300);

pub type File = (Moment, Ino);

struct Viewing {
    file: File,
    /// Where the reader is and when it got there, and the same for when its pace was first measured.
    at: (u64, Instant),
    since: (u64, Instant),
    /// In bytes a second, while it is slow.
    pace: Option<u64>,
    /// What is still to be fetched. All from the reader to its start has been.
    to_fetch: Range<u64>,
}

#[derive(Default)]
pub struct Films(Vec<Viewing>);

impl Films {
    pub fn note(&mut self, file: File, read: Range<u64>, now: Instant) {
        let goes_on =
            |viewing: &&mut Viewing| viewing.file == file && viewing.at.0.abs_diff(read.start) <= NEAR;
        let Some(viewing) = self.0.iter_mut().find(goes_on) else {
            if self.0.len() == MOST_FOLLOWED {
                let is_least = |&index: &usize| {
                    (self.0[index].pace.is_some() && self.0[index].is_there(now), self.0[index].at.1)
                };
                self.0.swap_remove((0..MOST_FOLLOWED).min_by_key(is_least).expect("there are some"));
            }
            return self.0.push(Viewing {
                file,
                at: (read.end, now),
                since: (read.start, now),
                pace: None,
                to_fetch: 0..0,
            });
        };
        // Jumping about within a few megabytes gets nowhere.
        let is_in_order = read.start <= viewing.at.0 + 2 * (read.end - read.start).max(128 << 10);
        let elapsed = now.saturating_duration_since(viewing.since.1);
        if !is_in_order {
            viewing.since = (read.start, now);
        } else if elapsed >= JUDGED_OVER {
            let pace = (read.start.saturating_sub(viewing.since.0) as f64 / elapsed.as_secs_f64()) as u64;
            // A pause says nothing of the pace, nor does the quick start with which a player fills its buffer.
            viewing.pace = match viewing.pace {
                _ if pace >= SLOW.end => None,
                Some(before) if pace < before => Some(before - (before - pace) / 16),
                _ => Some(pace).filter(|pace| SLOW.contains(pace)),
            };
            viewing.since = (read.start, now);
        }
        viewing.at = (viewing.at.0.max(read.end), now);
    }

    /// Up to `most` bytes that should be fetched now, if all that is fetched ahead may take `room`.
    pub fn next(&mut self, room: u64, most: u64, now: Instant) -> Option<(File, Range<u64>)> {
        self.0.retain(|viewing| viewing.is_there(now));
        let share = room / self.0.iter().filter(|viewing| viewing.pace.is_some()).count().max(1) as u64;
        let is_due = |viewing: &mut Viewing| {
            let (pace, at) = (viewing.pace?, viewing.at.0);
            let window = (pace * AHEAD).min(share);
            viewing.to_fetch.start = viewing.to_fetch.start.max(at);
            if viewing.to_fetch.is_empty() && viewing.to_fetch.start - at <= (pace * MARGIN).min(window / 4) {
                viewing.to_fetch.end = at.saturating_add(window);
            }
            (!viewing.to_fetch.is_empty()).then(|| (viewing.to_fetch.start - at) / pace)
        };
        let (_, index) =
            self.0.iter_mut().map(is_due).zip(0..).filter_map(|(left, index)| Some((left?, index))).min()?;
        let viewing: &mut Viewing = &mut self.0[index];
        let range =
            viewing.to_fetch.start..viewing.to_fetch.end.min(viewing.to_fetch.start.saturating_add(most));
        viewing.to_fetch.start = range.end;
        Some((viewing.file, range))
    }
}

impl Viewing {
    fn is_there(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.at.1) < GONE_AFTER
    }
}
