//! The tree, and the questions that can be asked of it. A clone is cheap.

use std::ops::Range;
use std::sync::Arc;

use imbl::OrdSet;

use super::hints::Hint;
use super::replicas::Replicas;
use super::segments::Segments;
use super::snapshots::Snapshots;
use super::table::Table;
use super::{Directory, Ino, Inode, Reference, Safeguards, Settings};
use crate::meta::datasets::{DatasetId, Datasets, Lineage, LineageId};
use crate::meta::snapshots::{Moment, Schedule, Snapshot, SnapshotsOf, View, stake};
use crate::pool::{Feature, Required};
use crate::segment::{Compression, SegmentId};

/// With the value `off` it keeps a file from being compressed. New files get that of their directory.
pub const COMPRESSION_XATTR: &[u8] = b"user.regenfs.compression";

/// Checkpoint bytes, besides text.
pub(super) const PER_PRESENT_INODE: u64 = 72;
const PER_EXTENT: u64 = 32;

#[derive(Clone)]
pub struct Tree {
    pub settings: Arc<Settings>,
    pub compression: Compression,
    pub safeguards: Arc<Safeguards>,
    pub segments: Segments,
    pub snapshots: Snapshots,
    pub datasets: Datasets,
    pub replicas: Replicas,
    pub next_ino: Ino,
    /// Whether its checkpoints have its files as columns. Only an op sets it, so all copies of one are alike.
    pub uses_columns: bool,
    /// Inodes that no entry names: unlinked but open, or not linked yet.
    pub orphans: OrdSet<Ino>,
    /// A replay leaves `orphans` to its end, since a checkpoint makes every inode before it gives any a name.
    pub(super) is_replaying: bool,
    pub(super) inodes: Table<Inode>,
    /// Checkpoint bytes for names, link targets and extended attributes.
    pub(super) text_bytes: u64,
    pub(super) entry_count: u64,
    pub(super) name_bytes: u64,
    /// What the present inodes, their entries, attributes and maps of extents take.
    pub(super) memory_of_files: u64,
}

impl Tree {
    pub fn new(settings: Settings) -> Tree {
        let (segments, orphans, inodes) = Default::default();
        Tree {
            settings: Arc::new(settings),
            segments,
            compression: Compression::Off,
            safeguards: Arc::default(),
            snapshots: Snapshots::default(),
            datasets: Datasets::default(),
            replicas: Replicas::default(),
            next_ino: Ino::ROOT,
            uses_columns: false,
            orphans,
            is_replaying: false,
            inodes,
            text_bytes: 0,
            entry_count: 0,
            name_bytes: 0,
            memory_of_files: 0,
        }
    }

    pub(super) fn end_replay(&mut self) {
        self.orphans = self.inodes().filter(|entry| entry.1.links == 0).map(|entry| entry.0).collect();
        self.snapshots.stake = stake::count(self);
        self.note_changes_in_layers();
        self.is_replaying = false;
    }

    /// Those that it is known to have used. The labels know of the others.
    pub fn features(&self) -> Required {
        if self.settings.membership.uses_fast_disks() || self.datasets.any_sets_fast() {
            return Feature::FastDisks.with_those_it_brings();
        }
        let uses = [
            (Feature::Snapshots, self.snapshots.are_in_use()),
            (Feature::Compression, self.compression != Compression::Off),
            (Feature::Columns, self.uses_columns),
            (Feature::Replicas, self.replicas.are_in_use()),
            (Feature::Safeguards, self.safeguards.are_in_use()),
            (Feature::Datasets, self.datasets.are_in_use() || self.snapshots.need_datasets()),
        ];
        uses.into_iter().filter(|entry| entry.1).map(|entry| entry.0).collect()
    }

    /// Of an inode of the present or of a snapshot.
    pub fn lineage_id(&self, ino: Ino) -> LineageId {
        if !self.datasets.are_in_use() {
            return LineageId::POOL;
        }
        self.inode(ino).map_or_else(|| self.datasets.former_lineage(ino), |inode| inode.lineage)
    }

    pub fn lineage(&self, ino: Ino) -> &Lineage {
        self.datasets.lineage(self.lineage_id(ino))
    }

    pub fn dataset_of(&self, ino: Ino) -> DatasetId {
        self.lineage(ino).now()
    }

    /// The lowest inode of each lineage, in the present or in a snapshot. It looks at them all.
    pub fn oldest_of_lineages(&self) -> std::collections::BTreeMap<LineageId, Ino> {
        let mut oldest = std::collections::BTreeMap::new();
        for (ino, lineage) in
            self.inodes().map(|(ino, inode)| (ino, inode.lineage)).chain(self.datasets.former_inodes())
        {
            oldest.entry(lineage).and_modify(|lowest: &mut Ino| *lowest = ino.min(*lowest)).or_insert(ino);
        }
        oldest
    }

    pub fn snapshots_of(&self, dataset: DatasetId) -> SnapshotsOf<'_> {
        SnapshotsOf { tree: self, dataset }
    }

    /// The one that applies to a dataset, and where it is set. A replica goes by its own alone.
    pub fn schedule_of(&self, dataset: DatasetId) -> (Schedule, DatasetId) {
        match self.datasets.inherited(dataset, |settings| settings.schedule) {
            Some(inherited) if !self.snapshots.is_replica() => inherited,
            _ => (self.snapshots.schedule(), DatasetId::POOL),
        }
    }

    /// The same for compression.
    pub fn compression_of(&self, dataset: DatasetId) -> (Compression, DatasetId) {
        self.datasets
            .inherited(dataset, |settings| settings.compression)
            .unwrap_or((self.compression, DatasetId::POOL))
    }

    pub fn front(&self) -> Option<&crate::pool::Front> {
        self.settings.membership.fast.front.as_ref()
    }

    /// The setting `fast` of a file's dataset.
    pub fn fast_use(&self, ino: Ino) -> super::datasets::FastUse {
        let own = || self.datasets.inherited(self.dataset_of(ino), |settings| settings.fast);
        self.datasets.any_sets_fast().then(own).flatten().map(|found| found.0).unwrap_or_default()
    }

    /// The datasets whose files are kept on the fast disks.
    pub fn keeping_datasets(&self) -> Vec<Ino> {
        let all = self.datasets.any_sets_fast().then(|| self.datasets.iter().map(|dataset| dataset.id.0));
        all.into_iter()
            .flatten()
            .filter(|&ino| self.fast_use(ino) == super::datasets::FastUse::Keep)
            .collect()
    }

    /// The highest level of compression that is set for any of some files.
    pub fn level_for(&self, files: impl IntoIterator<Item = Ino>) -> u8 {
        if !self.datasets.any_sets_compression() {
            return self.compression.level();
        }
        files.into_iter().map(|ino| self.compression_of(self.dataset_of(ino)).0.level()).max().unwrap_or(0)
    }

    /// Whether `ino` is the folder `ancestor`, or a folder below it.
    pub fn is_within(&self, ino: Ino, ancestor: Ino) -> bool {
        let parent = |&ino: &Ino| if ino == Ino::ROOT { None } else { Some(self.directory(ino)?.parent) };
        std::iter::successors(Some(ino), parent).take(self.inode_count()).any(|ino| ino == ancestor)
    }

    /// Whether a file has not opted out of compression.
    pub fn may_compress(&self, ino: Ino) -> bool {
        self.inode(ino)
            .and_then(|inode| inode.xattr(COMPRESSION_XATTR))
            .is_none_or(|value| value != &b"off"[..])
    }

    pub fn inode(&self, ino: Ino) -> Option<&Inode> {
        self.inodes.get(ino.0)
    }

    pub fn inodes(&self) -> impl Iterator<Item = (Ino, &Inode)> {
        self.inodes_from(Ino(0))
    }

    pub fn inodes_from(&self, first: Ino) -> impl Iterator<Item = (Ino, &Inode)> {
        self.inodes.iter_from(first.0).map(|(ino, inode)| (Ino(ino), inode))
    }

    pub fn inode_count(&self) -> usize {
        self.inodes.len()
    }

    /// About how many ops a checkpoint without columns has for its files.
    pub fn rows(&self) -> u64 {
        (self.inodes.len() + self.segments.extents) as u64 + self.entry_count
    }

    pub fn directory(&self, ino: Ino) -> Option<&Directory> {
        self.inode(ino)?.directory()
    }

    /// About the size of a checkpoint, erring high.
    pub fn weight(&self) -> u64 {
        let staged = self.segments.staged.as_ref().map_or(0, |staged| staged.1.len());
        PER_PRESENT_INODE * self.inodes.len() as u64
            + self.text_bytes
            + PER_EXTENT * self.segments.extents as u64
            + self.weight_of_a_record() * self.segments.count() as u64
            + self.segments.form_bytes
            + self.snapshots.weight()
            + self.datasets.weight()
            + self.replicas.weight()
            + 16 * self.safeguards.encrypted_places.len() as u64
            + u64::from(staged)
    }

    fn weight_of_a_record(&self) -> u64 {
        let code = &self.settings.code;
        (48 + 5 * code.shards() + code.coefficients.len()) as u64
    }

    /// What a segment of one or two files adds to the weight and to what is at stake, with its form.
    pub fn weight_of_a_segment(&self) -> u64 {
        self.weight_of_a_record() + 6 * PER_EXTENT
    }

    /// What this many more extents add to the weight and to what is at stake.
    pub fn weight_of_extents(&self, count: u64) -> u64 {
        count * (PER_EXTENT + self.snapshots.newest().map_or(0, |_| stake::EXTENT))
    }

    /// Every extent in a segment: those of the present by inode and offset, and then those that snapshots keep.
    pub fn references(&self, segment: SegmentId) -> Vec<Reference> {
        self.references_where(segment, |_| true)
    }

    /// At least those of them that lie in a range of the segment which passes `test`.
    pub(super) fn references_where(
        &self,
        segment: SegmentId,
        test: impl Fn(Range<usize>) -> bool,
    ) -> Vec<Reference> {
        let mut references = self.present_references(segment, &test);
        references.extend(self.old_references(segment).filter(|reference| test(reference.extent.range())));
        references
    }

    pub(super) fn present_references(
        &self,
        segment: SegmentId,
        test: impl Fn(Range<usize>) -> bool,
    ) -> Vec<Reference> {
        let hints = self.segments.usage(segment).map_or(&[][..], |usage| usage.hints.all());
        let mut places: Vec<_> =
            hints.iter().filter(|hint| test(hint.in_segment())).flat_map(Hint::in_files).collect();
        places.sort_unstable();
        let mut references: Vec<Reference> = Vec::new();
        // Hints may overlap; what lies before this has been looked at.
        let mut seen = (Ino(0), 0);
        for (ino, start, end) in places {
            let Some(extents) = self.inode(ino).and_then(Inode::extents) else { continue };
            for (offset, &extent) in extents.overlapping(seen.max((ino, start)).1..end) {
                seen = (ino, offset + u64::from(extent.len));
                if extent.segment == segment {
                    references.push(Reference { layer: None, ino, offset, extent });
                }
            }
        }
        references
    }

    /// Calls `visit` with the path (from `/`) and inode of every entry, parents first.
    pub fn walk(&self, top: Ino, mut visit: impl FnMut(&[u8], Ino)) {
        let mut path = Vec::new();
        let mut open: Vec<_> = self.directory(top).map(|root| (0, root.after(0))).into_iter().collect();
        while let Some((prefix, entries)) = open.last_mut() {
            let Some((_, name, ino)) = entries.next() else {
                open.pop();
                continue;
            };
            path.truncate(*prefix);
            path.push(b'/');
            path.extend(name);
            visit(&path, ino);
            open.extend(self.directory(ino).map(|directory| (path.len(), directory.after(0))));
        }
    }

    /// `None` if there is no such snapshot.
    pub fn view(&self, moment: Moment) -> Option<View<'_>> {
        let snapshot = match moment {
            Moment::At(id) => Some(self.snapshots.get(id)?),
            Moment::Shown if self.snapshots.is_replica() => self.snapshots.shown(),
            Moment::Shown | Moment::Now => None,
        };
        Some(View::new(self, snapshot.map(|snapshot| &**snapshot)))
    }

    pub fn now(&self) -> View<'_> {
        View::new(self, None)
    }

    pub fn as_of<'a>(&'a self, snapshot: &'a Snapshot) -> View<'a> {
        View::new(self, Some(snapshot))
    }
}
