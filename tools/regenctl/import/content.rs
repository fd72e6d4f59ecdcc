//! Copying and comparing bytes, in time that does not grow with holes.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{Advice, SeekFrom, seek};
use rustix::io::Errno;

use super::attributes::Attributes;
use super::node::Node;
use super::report::Setback;

const PIECE: u64 = 1 << 20;
/// A comparison reads a shorter hole, and so does not depend on being told the truth about it.
const TRUSTED_HOLE: u64 = 16 << 20;

/// Hears of each piece, and may call the work off.
pub type Watcher<'a> = &'a mut dyn FnMut(u64) -> Result<(), Setback>;

/// The next run of data in `rest`, which is empty if there is none.
fn next_data(file: &File, rest: Range<u64>) -> io::Result<Range<u64>> {
    match seek(file, SeekFrom::Data(rest.start)) {
        Ok(start) if start < rest.end => {
            Ok(start..seek(file, SeekFrom::Hole(start))?.clamp(start + 1, rest.end))
        }
        Ok(_) | Err(Errno::NXIO) => Ok(rest.end..rest.end),
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(rest),
        Err(error) => Err(error.into()),
    }
}

fn pieces(range: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    range.clone().step_by(PIECE as usize).map(move |at| (at, PIECE.min(range.end - at) as usize))
}

pub fn copy(source: &Node, to: &File, watcher: Watcher) -> Result<(), Setback> {
    let (from, len) = (source.open().map_err(Setback::of_source)?, source.facts.len());
    let (mut buffer, mut done) = (vec![0; PIECE.min(len) as usize], 0);
    while done < len {
        let data = next_data(&from, done..len).map_err(Setback::of_source)?;
        if data.is_empty() {
            return to.set_len(len).map_err(Setback::of_pool);
        }
        for (at, count) in pieces(data.clone()) {
            from.read_exact_at(&mut buffer[..count], at).map_err(Setback::of_source)?;
            to.write_all_at(&buffer[..count], at).map_err(Setback::of_pool)?;
            watcher(count as u64)?;
        }
        done = data.end;
    }
    Ok(())
}

fn has_the_same_bytes(source: &File, copy: &File, len: u64, watcher: Watcher) -> Result<bool, Setback> {
    // So that the bytes come from the pool, and not from the kernel's memory of what was written.
    rustix::fs::fadvise(copy, 0, None, Advice::DontNeed).map_err(|error| Setback::of_copy(error.into()))?;
    let ([mut ours, mut theirs], mut done) = ([0, 1].map(|_| vec![0; PIECE.min(len) as usize]), 0);
    while done < len {
        let data = |file: &File| {
            seek(file, SeekFrom::Data(done))
                .unwrap_or_else(|error| if error == Errno::NXIO { len } else { done })
        };
        let next = if len - done > TRUSTED_HOLE { data(source).min(data(copy)).min(len) } else { done };
        let start = if next.saturating_sub(done) >= TRUSTED_HOLE { next } else { done };
        done = len.min(start + TRUSTED_HOLE);
        for (at, count) in pieces(start..done) {
            source.read_exact_at(&mut ours[..count], at).map_err(Setback::of_source)?;
            copy.read_exact_at(&mut theirs[..count], at).map_err(Setback::of_copy)?;
            if ours[..count] != theirs[..count] {
                return Ok(false);
            }
            watcher(count as u64)?;
        }
    }
    Ok(true)
}

/// What `copy` has, if it is not all that `source` is.
pub fn difference(source: &Node, copy: &Node, watcher: Watcher) -> Result<Option<&'static str>, Setback> {
    let (ours, theirs) = (&source.facts, &copy.facts);
    if ours.file_type() != theirs.file_type() || ours.rdev() != theirs.rdev() {
        return Ok(Some("another type"));
    }
    if ours.is_symlink()
        && source.target().map_err(Setback::of_source)? != copy.target().map_err(Setback::of_copy)?
    {
        return Ok(Some("another target"));
    }
    if ours.is_file() && ours.len() != theirs.len() {
        return Ok(Some("another size"));
    }
    if ours.is_file() {
        let files = (source.open().map_err(Setback::of_source)?, copy.open().map_err(Setback::of_copy)?);
        if !has_the_same_bytes(&files.0, &files.1, ours.len(), watcher)? {
            return Ok(Some("other bytes"));
        }
    }
    Ok(Attributes::of(source)
        .map_err(Setback::of_source)?
        .difference(&Attributes::of(copy).map_err(Setback::of_copy)?))
}
