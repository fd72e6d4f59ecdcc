//! The segments of a pool, with how much of each is in use and by which files.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::hints::Hints;
use super::snapshots::SnapshotId;
use super::table::{Digest, Table};
use super::{Extent, Holdings, Ino, Waste};
use crate::pool::DiskId;
use crate::segment::{BLOCK, Content, Segment, SegmentId};

/// An extent, with the place in a file that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    /// The layer that keeps it, if it is no longer the file's own.
    pub layer: Option<SnapshotId>,
    pub ino: Ino,
    pub offset: u64,
    pub extent: Extent,
}

#[derive(Clone, Default)]
pub struct Usage {
    /// `None` while it is staged.
    pub segment: Option<Arc<Segment>>,
    /// The summed lengths of the extents in it.
    pub referenced: u64,
    /// The same for their shares of its packed bytes.
    pub packed: u64,
    pub extents: usize,
    /// Whether extents may overlap, which makes `referenced` too high.
    pub shared: bool,
    /// At least this many bytes are in use, however the extents overlap.
    pub surely_live: u32,
    pub(super) hints: Hints,
}

impl Usage {
    /// Rewriting a segment is worth it only when this share of it is dead.
    pub const WORTHWHILE: u64 = 32;

    fn live(&self) -> u64 {
        self.segment.as_ref().map_or(self.referenced, |segment| self.referenced.min(segment.len().into()))
    }

    /// What that takes after compression.
    fn stored(&self) -> u64 {
        self.segment.as_ref().map_or(self.packed, |segment| self.packed.min(segment.packed_len().into()))
    }

    /// The segment, if compaction gains by it even if its live bytes do not shrink again.
    fn surely_wasteful(&self) -> Option<&Segment> {
        let segment = self.segment.as_deref()?;
        let len = u64::from(segment.packed_len());
        let is_sparse = len.saturating_sub(self.referenced) * Usage::WORTHWHILE >= len;
        if is_sparse && segment.lost.is_empty() && !segment.is_fast() { Some(segment) } else { None }
    }

    /// The most that a drain has to write for it, however its live bytes shrink.
    fn to_drain(&self) -> u64 {
        self.segment
            .as_ref()
            .filter(|segment| segment.is_fast())
            .map_or(0, |segment| self.referenced.min(segment.packed_len().into()))
    }

    fn count(&mut self, extent: &Extent, added: bool) {
        if !added {
            self.surely_live = self.surely_live.saturating_sub(extent.len);
        } else if !self.shared {
            self.surely_live = self.surely_live.saturating_add(extent.len);
        }
        let packed =
            self.segment.as_ref().map_or(extent.len as usize, |segment| segment.packed_share(extent.range()))
                as u64;
        self.packed = if added { self.packed + packed } else { self.packed - packed };
        let len = u64::from(extent.len);
        (self.referenced, self.extents) = if added {
            (self.referenced + len, self.extents + 1)
        } else {
            (self.referenced - len, self.extents - 1)
        };
    }

    /// The dead bytes that compaction would give back.
    pub fn reclaimable(&self) -> u64 {
        let len = self
            .segment
            .as_ref()
            .filter(|segment| !segment.is_fast())
            .map_or(0, |segment| u64::from(segment.packed_len()));
        Some(len.saturating_sub(self.packed)).filter(|dead| dead * Usage::WORTHWHILE >= len).unwrap_or(0)
    }
}

#[derive(Clone, Default)]
pub struct Segments {
    table: Table<Usage>,
    /// The segment whose data is in the log.
    pub staged: Option<(SegmentId, Content)>,
    pub live_bytes: u64,
    /// These two are after compression.
    pub stored_bytes: u64,
    pub reclaimable_bytes: u64,
    /// What a drain has to write for the segments on fast disks, and which those are.
    pub fast_bytes: u64,
    fast: imbl::OrdSet<SegmentId>,
    pub extents: usize,
    /// Checkpoint bytes for forms.
    pub form_bytes: u64,
    /// How many have a shard that is absent or damaged.
    pub faulty: usize,
    /// Counts the faulty records that were put in, so that a repair can tell that there is news.
    pub faults_recorded: u64,
    /// The shards that belong on each disk.
    pub held: Holdings,
    pub waste: Waste,
    /// How many have each packed length, in whole blocks.
    lengths: Arc<BTreeMap<u32, usize>>,
}

fn blocks(segment: &Segment) -> u32 {
    segment.packed_len().div_ceil(BLOCK as u32)
}

fn form_bytes(segment: &Segment) -> u64 {
    segment.form.as_ref().map_or(0, |form| 24 + 10 * form.frame_count() as u64)
}

fn is_faulty(segment: &Segment) -> bool {
    !segment.absent.union(segment.damaged).is_empty()
}

impl Segments {
    pub fn bytes_on(&self, disk: DiskId) -> u64 {
        self.held.bytes_on(disk)
    }

    /// The most packed bytes that one has.
    pub fn largest(&self) -> u64 {
        self.lengths.last_key_value().map_or(0, |entry| u64::from(*entry.0) * BLOCK as u64)
    }

    /// Brings a `digest` of the segments that have shards up to date. Only batches with a change are summarised again.
    pub fn digest<S>(
        &self,
        digest: &mut Digest<S>,
        mut summarise: impl FnMut(&mut dyn Iterator<Item = (&Arc<Segment>, &Usage)>) -> S,
    ) {
        self.table.digest(digest, |batch| {
            summarise(&mut batch.filter_map(|(_, usage)| Some((usage.segment.as_ref()?, usage))))
        });
    }

    pub fn count(&self) -> usize {
        self.table.len()
    }

    pub fn last_id(&self) -> Option<SegmentId> {
        self.table.last_key().map(SegmentId)
    }

    pub fn usage(&self, id: SegmentId) -> Option<&Usage> {
        self.table.get(id.0)
    }

    pub fn is_shared(&self, id: SegmentId) -> bool {
        self.usage(id).is_some_and(|usage| usage.shared)
    }

    pub fn get(&self, id: SegmentId) -> Option<&Arc<Segment>> {
        self.usage(id)?.segment.as_ref()
    }

    /// The segments that have shards, from `first` on.
    pub fn iter_from(&self, first: SegmentId) -> impl Iterator<Item = (&Arc<Segment>, &Usage)> {
        self.table.iter_from(first.0).filter_map(|(_, usage)| Some((usage.segment.as_ref()?, usage)))
    }

    /// The segment with the next lower id, if it has shards.
    pub fn before(&self, id: SegmentId) -> Option<&Arc<Segment>> {
        self.table.before(id.0)?.segment.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.iter_from(SegmentId(0)).map(|entry| entry.0)
    }

    pub fn fast(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.fast.iter().filter_map(|&id| self.get(id))
    }

    pub fn fast_count(&self) -> usize {
        self.fast.len()
    }

    pub fn staged_content(&self, id: SegmentId) -> Option<&Content> {
        self.staged.as_ref().filter(|staged| staged.0 == id).map(|staged| &staged.1)
    }

    /// Whether `extent` lies inside a segment.
    pub fn holds(&self, extent: Extent) -> bool {
        let len = self
            .get(extent.segment)
            .map(|segment| segment.len())
            .or(self.staged_content(extent.segment).map(Content::len));
        extent.len > 0 && len.is_some_and(|len| extent.range().end <= len as usize)
    }

    pub(super) fn add(&mut self, id: SegmentId) -> Option<()> {
        self.table.insert(id.0, Usage::default())
    }

    /// Gives a segment that was added its record, or a new one.
    pub(super) fn set_record(&mut self, segment: Arc<Segment>) {
        let Some(usage) = self.usage(segment.id) else { return };
        let (former, referenced, was_wasteful) =
            (usage.segment.clone(), usage.referenced, usage.surely_wasteful().is_some());
        if let Some(former) = former {
            self.count_out(&former, if was_wasteful { Some(referenced) } else { None });
        }
        self.faulty += usize::from(is_faulty(&segment));
        self.faults_recorded += u64::from(is_faulty(&segment));
        self.form_bytes += form_bytes(&segment);
        self.held.add(&segment);
        self.fast.extend(Some(segment.id).filter(|_| segment.is_fast()));
        *Arc::make_mut(&mut self.lengths).entry(blocks(&segment)).or_default() += 1;
        let id = segment.id;
        self.update(id, |usage| usage.segment = Some(segment));
        if let Some(segment) = self.table.get(id.0).and_then(Usage::surely_wasteful) {
            self.waste.shards.add(segment);
            self.waste.live_bytes += referenced;
        }
    }

    /// If it was among the waste, it had `live_bytes` there.
    fn count_out(&mut self, segment: &Segment, live_bytes: Option<u64>) {
        self.faulty -= usize::from(is_faulty(segment));
        self.form_bytes -= form_bytes(segment);
        self.held.remove(segment);
        self.fast.remove(&segment.id);
        if let Entry::Occupied(mut count) = Arc::make_mut(&mut self.lengths).entry(blocks(segment)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        if let Some(live_bytes) = live_bytes {
            self.waste.shards.remove(segment);
            self.waste.live_bytes -= live_bytes;
        }
    }

    /// Changes a segment's usage, keeping the totals right.
    pub(super) fn update(&mut self, id: SegmentId, change: impl FnOnce(&mut Usage)) {
        let Some(usage) = self.table.get_mut(id.0) else { return };
        self.live_bytes -= usage.live();
        self.stored_bytes -= usage.stored();
        self.reclaimable_bytes -= usage.reclaimable();
        self.extents -= usage.extents;
        self.fast_bytes -= usage.to_drain();
        change(usage);
        self.live_bytes += usage.live();
        self.stored_bytes += usage.stored();
        self.reclaimable_bytes += usage.reclaimable();
        self.extents += usage.extents;
        self.fast_bytes += usage.to_drain();
    }

    /// Counts an extent in or out.
    pub(super) fn count_extent(&mut self, extent: &Extent, added: bool) {
        self.count_extents(extent.segment, [extent], added);
    }

    /// The same for several in one segment.
    pub(super) fn count_extents<'a>(
        &mut self,
        id: SegmentId,
        extents: impl IntoIterator<Item = &'a Extent>,
        added: bool,
    ) {
        let mut before = None;
        self.update(id, |usage| {
            before = usage.surely_wasteful().map(|_| usage.referenced);
            extents.into_iter().for_each(|extent| usage.count(extent, added));
        });
        let Some(usage) = self.table.get(id.0) else { return };
        let after = usage.surely_wasteful().map(|_| usage.referenced);
        self.waste.live_bytes = self.waste.live_bytes + after.unwrap_or(0) - before.unwrap_or(0);
        match (&usage.segment, before, after) {
            (Some(segment), None, Some(_)) => self.waste.shards.add(segment),
            (Some(segment), Some(_), None) => self.waste.shards.remove(segment),
            _ => {}
        }
    }

    /// Removes the segment if nothing is in it, and gives it back if it had shards.
    pub(super) fn drop_if_unused(&mut self, id: SegmentId) -> Option<Arc<Segment>> {
        self.usage(id).filter(|usage| usage.extents == 0)?;
        self.staged.take_if(|staged| staged.0 == id);
        let usage = self.table.remove(id.0)?;
        self.reclaimable_bytes -= usage.reclaimable();
        let live_bytes = usage.surely_wasteful().map(|_| 0);
        usage.segment.inspect(|segment| self.count_out(segment, live_bytes))
    }
}
