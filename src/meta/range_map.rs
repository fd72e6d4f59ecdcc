//! Disjoint pieces of a file by offset: its extents, or its unwritten bytes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

pub trait Piece: Clone {
    fn size(&self) -> u64;
    fn part(&self, range: Range<u64>) -> Self;
    /// This piece and `next` as one, if they can be.
    fn joined(&self, _next: &Self) -> Option<Self> {
        None
    }
}

/// Most files have one piece, which then costs no allocation.
#[derive(Clone, Default)]
pub enum RangeMap<P> {
    #[default]
    Empty,
    One(u64, P),
    /// With the total size of the pieces.
    Many(Arc<BTreeMap<u64, P>>, u64),
}

impl<P: Piece> RangeMap<P> {
    pub fn is_empty(&self) -> bool {
        matches!(self, RangeMap::Empty)
    }

    pub fn count(&self) -> usize {
        match self {
            RangeMap::Empty => 0,
            RangeMap::One(..) => 1,
            RangeMap::Many(map, _) => map.len(),
        }
    }

    /// The total size of the pieces.
    pub fn bytes(&self) -> u64 {
        match self {
            RangeMap::Empty => 0,
            RangeMap::One(_, piece) => piece.size(),
            RangeMap::Many(_, bytes) => *bytes,
        }
    }

    /// The offset just past the last piece.
    pub fn end(&self) -> u64 {
        self.before(u64::MAX).map_or(0, |(start, piece)| start + piece.size())
    }

    /// The last piece that starts before `offset`.
    fn before(&self, offset: u64) -> Option<(u64, &P)> {
        match self {
            RangeMap::Empty => None,
            RangeMap::One(start, piece) => {
                if *start < offset {
                    Some((*start, piece))
                } else {
                    None
                }
            }
            RangeMap::Many(map, _) => map.range(..offset).next_back().map(|(start, piece)| (*start, piece)),
        }
    }

    /// The whole pieces that have a byte in `range`, ascending.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &P)> {
        let first = self.before(range.start.saturating_add(1)).map_or(0, |first| first.0);
        let (one, many) = match self {
            RangeMap::Empty => (None, None),
            RangeMap::One(start, piece) => (Some((*start, piece)), None),
            RangeMap::Many(map, _) => (None, Some(map.range(first..).map(|(start, piece)| (*start, piece)))),
        };
        let pieces = one.into_iter().chain(many.into_iter().flatten());
        let end = if range.is_empty() { 0 } else { range.end };
        pieces
            .take_while(move |piece| piece.0 < end)
            .filter(move |(start, piece)| start + piece.size() > range.start)
    }

    /// The range of the first piece that ends after `offset`.
    pub fn first_range_from(&self, offset: u64) -> Option<Range<u64>> {
        self.overlapping(offset..u64::MAX).next().map(|(start, piece)| start..start + piece.size())
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &P)> {
        self.overlapping(0..u64::MAX)
    }

    /// The pieces in `range`, cut to it.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, P)> {
        self.overlapping(range.clone()).map(move |(start, piece)| {
            let (from, to) = (range.start.max(start), range.end.min(start + piece.size()));
            (from, piece.part(from - start..to - start))
        })
    }

    /// The parts of `range` that no piece covers, ascending.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let pieces = self.overlapping(range.clone()).map(|(start, piece)| start..start + piece.size());
        let mut next = range.start;
        let gaps = pieces.chain(std::iter::once(range.end..range.end));
        gaps.map(move |piece| std::mem::replace(&mut next, piece.end)..piece.start)
            .filter(|gap| !gap.is_empty())
    }

    /// Empties `range`. Every piece that it touches is reported to `change`
    /// with `false`, and every remainder that is put back with `true`.
    pub fn remove(&mut self, range: Range<u64>, change: &mut impl FnMut(u64, &P, bool)) {
        let starts: Vec<u64> = self.overlapping(range.clone()).map(|piece| piece.0).collect();
        for start in starts {
            let Some(piece) = self.take(start) else { continue };
            let end = start + piece.size();
            for rest in [start..range.start, range.end..end].into_iter().filter(|rest| !rest.is_empty()) {
                let remainder = piece.part(rest.start - start..rest.end - start);
                change(rest.start, &remainder, true);
                self.put(rest.start, remainder);
            }
            change(start, &piece, false);
        }
    }

    /// Puts `piece` at `offset`, over whatever was there, reporting as [`RangeMap::remove`] does.
    pub fn insert(&mut self, mut offset: u64, mut piece: P, change: &mut impl FnMut(u64, &P, bool)) {
        self.remove(offset..offset + piece.size(), change);
        let adjacent = self.before(offset).filter(|(start, before)| start + before.size() == offset);
        if let Some((start, joined)) =
            adjacent.and_then(|(start, before)| Some((start, before.joined(&piece)?)))
        {
            if let Some(before) = self.take(start) {
                change(start, &before, false);
            }
            (offset, piece) = (start, joined);
        }
        change(offset, &piece, true);
        self.put(offset, piece);
    }

    fn take(&mut self, start: u64) -> Option<P> {
        match std::mem::take(self) {
            RangeMap::Empty => None,
            RangeMap::One(_, piece) => Some(piece),
            RangeMap::Many(mut map, bytes) => {
                let piece = Arc::make_mut(&mut map).remove(&start);
                *self = match map.first_key_value() {
                    Some((start, only)) if map.len() == 1 => RangeMap::One(*start, only.clone()),
                    _ => RangeMap::Many(map, bytes - piece.as_ref().map_or(0, P::size)),
                };
                piece
            }
        }
    }

    fn put(&mut self, start: u64, piece: P) {
        let bytes = self.bytes() + piece.size();
        *self = match std::mem::take(self) {
            RangeMap::Empty => RangeMap::One(start, piece),
            RangeMap::One(first, other) => {
                RangeMap::Many(Arc::new(BTreeMap::from([(first, other), (start, piece)])), bytes)
            }
            RangeMap::Many(mut map, _) => {
                Arc::make_mut(&mut map).insert(start, piece);
                RangeMap::Many(map, bytes)
            }
        };
    }
}
