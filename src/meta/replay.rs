//! Building a tree from encoded ops.
//!
//! A large tree takes seconds. So one thread reads and decodes while another applies, and the newest
//! checkpoint is begun on a guess while the disks are still being surveyed.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::files::{FileName, MAX_FILE};
use super::{Op, Tree};
use crate::base::wire::Malformed;
use crate::disk::Access;
use crate::meta::footprint;
use crate::pool::{Drive, Env, Lane, META_FOLDER, Pool, Position};

/// Decoded ops are handed over this many at a time, and this many such batches may wait.
const BATCH: usize = 1024;
/// A batch of long ops ends after this many bytes.
const BATCH_BYTES: usize = 256 << 10;
const BATCHES_AHEAD: usize = 16;
/// A checkpoint of fewer parts is not worth a guess.
const GUESS_FROM_PARTS: usize = 4;
const PARTS_AHEAD: usize = 2;

/// The encoded ops of a checkpoint part or a record, if they could be had.
pub type Piece = (Position, Option<Bytes>);

/// Why a replay stopped at a commit.
pub enum Flaw {
    Missing,
    Malformed(Malformed),
}

type OpBatch = (Position, Result<Vec<Op>, Flaw>);

fn decode(pieces: impl Iterator<Item = Piece>) -> impl Iterator<Item = OpBatch> {
    pieces.flat_map(|(position, ops)| {
        let mut left = Some(ops);
        std::iter::from_fn(move || {
            let Some(bytes) = left.take()? else { return Some((position, Err(Flaw::Missing))) };
            let (mut rest, mut batch) = (&bytes[..], Vec::with_capacity(BATCH.min(bytes.len() / 16)));
            while !rest.is_empty() && batch.len() < BATCH && bytes.len() - rest.len() < BATCH_BYTES {
                match Op::decode(&mut rest) {
                    // It may be a thousand times as long in memory.
                    Ok(op @ Op::Columns(_)) => {
                        batch.push(op);
                        break;
                    }
                    Ok(op) => batch.push(op),
                    Err(malformed) => return Some((position, Err(Flaw::Malformed(malformed)))),
                }
            }
            left = (!rest.is_empty()).then(|| Some(bytes.slice_ref(rest)));
            Some((position, Ok(batch)))
        })
    })
}

/// The first op of all gives the settings that a tree starts from.
fn apply(tree: &mut Option<Tree>, ops: &[Op]) -> Result<(), Malformed> {
    let mut freed = Vec::new();
    for op in ops {
        match tree {
            Some(tree) => tree.apply(op, &mut freed)?,
            None => {
                let unsettled = || Malformed("a checkpoint does not begin with the settings".to_owned());
                *tree = Some(Tree { is_replaying: true, ..Tree::new(op.settings().ok_or_else(unsettled)?) });
            }
        }
    }
    Ok(())
}

/// Applies `pieces` to `tree`. [`Tree::end_replay`] must follow the last.
pub fn replay(
    env: &Env,
    tree: &mut Option<Tree>,
    pieces: impl Iterator<Item = Piece> + Send,
) -> Result<(), (Position, Flaw)> {
    let mut take = |(position, batch): OpBatch| {
        batch.and_then(|ops| apply(tree, &ops).map_err(Flaw::Malformed)).map_err(|flaw| (position, flaw))
    };
    // A run that is to replay has no threads but its own.
    if !env.timed {
        return decode(pieces).try_for_each(take);
    }
    let (decoded, batches) = crossbeam_channel::bounded(BATCHES_AHEAD);
    std::thread::scope(|scope| {
        scope.spawn(move || decode(pieces).try_for_each(|batch| decoded.send(batch).ok()));
        batches.into_iter().try_for_each(&mut take)
    })
}

pub enum Rehearsal {
    Built(Box<Option<Tree>>),
    Decoded,
}

/// A replay beside a tree that is in use. Once there is no memory for it, the rest is only decoded.
pub fn rehearse(
    pieces: impl Iterator<Item = Piece>,
    has_memory_for: impl Fn(u64) -> bool,
) -> Result<Rehearsal, Flaw> {
    let mut rehearsal = Rehearsal::Built(Box::new(None));
    for (_, batch) in decode(pieces) {
        for ops in batch?.chunk_by(|_, next| next.moves().is_empty()) {
            match &mut rehearsal {
                Rehearsal::Built(tree)
                    if has_memory_for(
                        tree.iter().map(|tree| footprint::to_move(tree, ops[0].moves())).sum(),
                    ) =>
                {
                    apply(tree, ops).map_err(Flaw::Malformed)?
                }
                _ => rehearsal = Rehearsal::Decoded,
            }
        }
    }
    Ok(rehearsal)
}

/// The tree of the newest checkpoint that the first local disk shows, if that is large and all goes well.
pub fn guess(pool: &Pool) -> Option<(Position, Tree)> {
    let mut drives = pool.drives();
    drives.retain(|drive| drive.is_readable() && !drive.backing().is_remote());
    let files = drives.first()?.submit(Lane::Chores, |disk| disk.list(META_FOLDER)).wait().ok()?;
    let parts = files.iter().filter_map(|file| match FileName::parse(file)? {
        FileName::Checkpoint(position, part) => Some((position, part)),
        FileName::Journal(_) => None,
    });
    let (position, last) = parts.max().filter(|newest| newest.1 as usize + 1 >= GUESS_FROM_PARTS)?;
    let read = |drive: &Arc<Drive>, name: FileName| {
        drive.submit(Lane::Chores, move |disk| disk.read(&name.to_string(), 0..MAX_FILE, Access::Direct))
    };
    // The disks take turns.
    let mut asked = (0..=last).zip(drives.iter().cycle()).map(|(part, drive)| {
        let name = FileName::Checkpoint(position, part);
        (name, part == last, read(drive, name))
    });
    let mut under_way = VecDeque::new();
    let pieces = std::iter::from_fn(|| {
        under_way.extend(asked.by_ref().take(PARTS_AHEAD + 1 - under_way.len()));
        let (name, is_last, first_try) = under_way.pop_front()?;
        let mut tries = [first_try].into_iter().chain(drives.iter().map(|drive| read(drive, name)));
        let part = tries.find_map(|pending| name.parse_part(pool, &pending.wait().ok()?));
        Some((position, part.filter(|part| part.0 == is_last).map(|part| part.1)))
    });
    let mut tree = None;
    replay(&pool.env, &mut tree, pieces).ok()?;
    Some((position, tree?))
}
