//! Long transfers take turns at a disk, since a hard disk would seek between two at every piece.
//!
//! The turn is only advice: nobody waits for a transfer that has stopped moving.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::progress;
use super::stride::piece;

/// The block layer splits a longer request, and parts that reach an idle hard disk out of order cost it two seeks.
const UNSPLIT: usize = 512 << 10;
/// A disk that moves more bytes than this in a second is no hard disk. It needs long requests, and no turns.
const FAST_FROM: f64 = 400e6;
/// A shorter transfer takes no turn, and says nothing about the speed. A plane of just under 2 MiB is common, and needs one.
pub const LONG_FROM: usize = 3 << 19;
const LONGEST_TURN: usize = 16 << 20;
/// A turn in which nothing has moved for this long is not waited for.
const STILL_FOR: Duration = Duration::from_millis(600);

#[derive(Default)]
struct ArmQueue {
    /// The first has the turn.
    tickets: VecDeque<u64>,
    issued: u64,
    /// Counts the pieces that have been transferred.
    pieces: u64,
    is_fast: bool,
    /// When each piece of work began that transfers pause for, oldest first.
    pauses: Vec<Instant>,
}

#[derive(Clone, Default)]
pub struct Arm(Arc<(Mutex<ArmQueue>, Condvar)>);

struct ArmTurn<'a> {
    arm: &'a Arm,
    ticket: u64,
}

impl Drop for ArmTurn<'_> {
    fn drop(&mut self) {
        let (queue, changed) = &*self.arm.0;
        queue.lock().tickets.retain(|&ticket| ticket != self.ticket);
        changed.notify_all();
    }
}

impl Arm {
    fn await_turn(&self) -> ArmTurn<'_> {
        let (queue, changed) = &*self.0;
        let mut queue = queue.lock();
        let ticket = queue.issued;
        queue.issued += 1;
        queue.tickets.push_back(ticket);
        while queue.tickets.front() != Some(&ticket) {
            let pieces = queue.pieces;
            let timed_out = changed.wait_for(&mut queue, STILL_FOR).timed_out();
            if queue.pieces != pieces {
                progress::report();
            } else if timed_out {
                break;
            }
        }
        ArmTurn { arm: self, ticket }
    }

    /// Runs `work` that seeks, such as a batch of syncs, between two transfers and not amid one.
    pub fn between_transfers<T>(&self, work: impl FnOnce() -> T) -> T {
        let is_fast = self.0.0.lock().is_fast;
        let _turn = (!is_fast).then(|| self.await_turn());
        work()
    }

    /// Runs brief `work` at once. A transfer that is under way pauses, or each of its pieces would cost both two seeks.
    pub fn ahead_of_transfers<T>(&self, work: impl FnOnce() -> T) -> T {
        let (queue, changed) = &*self.0;
        let began = *queue.lock().pauses.push_mut(Instant::now());
        let result = work();
        queue.lock().pauses.extract_if(.., |pause| *pause == began).next();
        changed.notify_all();
        result
    }

    /// Counts a piece, and sits out the pauses that have begun.
    fn end_piece(&self, has_turn: bool) {
        let (queue, changed) = &*self.0;
        let mut queue = queue.lock();
        queue.pieces += 1;
        if let Some(&began) = queue.pauses.last()
            && has_turn
        {
            let goes_on = |queue: &mut ArmQueue| queue.pauses.first().is_some_and(|&first| first <= began);
            changed.wait_while_until(&mut queue, goes_on, began + STILL_FOR / 2);
        }
    }

    /// Calls `transfer` for the pieces of `len` bytes in order, until one falls short. Gives the bytes transferred.
    pub fn sweep(
        &self,
        len: usize,
        mut transfer: impl FnMut(Range<usize>) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut done = 0;
        while done < len {
            let span = done..done + piece(LONGEST_TURN, len - done);
            let is_fast = self.0.0.lock().is_fast;
            let is_long = span.len() >= LONG_FROM;
            let turn = (is_long && !is_fast).then(|| self.await_turn());
            let started = Instant::now();
            while done < span.end {
                let end = if is_fast { span.end } else { span.end.min(done + UNSPLIT) };
                done += transfer(done..end)?;
                self.end_piece(turn.is_some());
                if done < end {
                    return Ok(done);
                }
            }
            if is_long {
                self.0.0.lock().is_fast = span.len() as f64 > FAST_FROM * started.elapsed().as_secs_f64();
            }
        }
        Ok(done)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn the_pieces_cover_a_transfer_once_and_end_where_the_file_does() {
        for (len, exists) in [(0, 0), (100, 100), (2048 * 4100, 2048 * 4100), (40 << 20, 17 << 20)] {
            let mut next = 0;
            let transfer = |piece: Range<usize>| {
                assert_eq!(piece.start, next);
                next = piece.end.min(exists);
                Ok(next - piece.start)
            };
            assert_eq!(Arm::default().sweep(len, transfer).unwrap(), exists);
        }
    }

    #[test]
    fn one_plane_of_a_full_segment_has_the_disk_to_itself() {
        let arm = Arm::default();
        let transfer = |piece: Range<usize>| {
            assert_eq!(arm.0.0.lock().tickets.len(), 1);
            Ok(piece.len())
        };
        assert_eq!(arm.sweep(511 * 4100, transfer).unwrap(), 511 * 4100);
    }

    #[test]
    fn a_pause_lasts_until_all_the_work_that_it_is_for_has_ended() {
        let arm = Arm::default();
        let started = Instant::now();
        arm.ahead_of_transfers(|| {
            arm.ahead_of_transfers(|| {});
            arm.end_piece(true);
        });
        assert!(started.elapsed() >= STILL_FOR / 2);
        assert_eq!(arm.0.0.lock().pauses, []);
    }

    #[test]
    fn a_transfer_that_hangs_keeps_no_other_from_the_disk() {
        let arm = Arm::default();
        let _hung = arm.await_turn();
        let (ended, ending) = mpsc::channel();
        let other = arm.clone();
        std::thread::spawn(move || ended.send(other.sweep(LONG_FROM, |piece| Ok(piece.len())).unwrap()));
        assert_eq!(ending.recv_timeout(Duration::from_secs(60)), Ok(LONG_FROM));
    }
}
