//! Keeping old values. Every op calls these before it changes what a snapshot may see.

use std::ops::Range;

use super::layers::{Name, Old};
use super::{Facts, SnapshotId, stake};
use crate::meta::datasets::LineageId;
use crate::meta::{Ino, Inode, Piece, Reference, Tree};
use crate::segment::SegmentId;

impl Tree {
    /// The newest snapshot before `end` that covers a lineage, if an inode is old enough to be in it.
    pub(super) fn keeper_before(&self, end: SnapshotId, lineage: LineageId, ino: Ino) -> Option<SnapshotId> {
        self.snapshots.newest().filter(|newest| ino < newest.next_ino)?;
        let id = self.snapshots.covers.before(self.datasets.lineage(lineage), end).next()?;
        if ino < self.snapshots.get(id)?.next_ino { Some(id) } else { None }
    }

    pub(super) fn keeper(&self, ino: Ino) -> Option<SnapshotId> {
        self.snapshots.newest()?;
        self.keeper_before(SnapshotId::END, self.lineage_id(ino), ino)
    }

    /// After a checkpoint, which does not tell when each lineage last changed.
    pub(in crate::meta) fn note_changes_in_layers(&mut self) {
        let layers = self.snapshots.layers.clone();
        if !self.datasets.are_in_use() {
            return self.datasets.note_change(LineageId::POOL, layers.highest());
        }
        for (ino, layer, _) in layers.versions_from(Ino(0)) {
            self.datasets.note_change(self.lineage_id(ino), layer);
        }
    }

    /// Whether cutting a file to `size` splits what a snapshot keeps of it, which the stake does not cover.
    pub fn cut_splits_old_values(&self, ino: Ino, size: u64) -> bool {
        self.keeper(ino).is_some_and(|newest| (1..self.needed_len(ino, newest)).contains(&size))
    }

    /// Gives the layer whose version of the inode the newest snapshot sees.
    pub(in crate::meta) fn keep_inode(&mut self, ino: Ino) -> Option<SnapshotId> {
        self.snapshots.newest()?;
        self.keep_inode_of(self.lineage_id(ino), ino)
    }

    pub(in crate::meta) fn keep_inode_of(&mut self, lineage: LineageId, ino: Ino) -> Option<SnapshotId> {
        let newest = self.keeper_before(SnapshotId::END, lineage, ino)?;
        self.datasets.note_change(lineage, newest);
        if let Some((layer, _)) = self.snapshots.layers.version(ino, newest) {
            return Some(layer);
        }
        let facts = self.inode(ino).map(Facts::of);
        self.snapshots.stake.unkept =
            self.snapshots.stake.unkept.saturating_sub(self.inode(ino).map_or(0, stake::of_inode));
        self.snapshots.layers.add_version(ino, newest, facts);
        Some(newest)
    }

    /// Up to where `snapshot` needs a file's bytes. Earlier ones have kept what they need beyond that,
    /// when the file was cut. One in which the file was only open needs them for the sake of earlier ones.
    pub(super) fn needed_len(&self, ino: Ino, snapshot: SnapshotId) -> u64 {
        self.last_sighting(ino, snapshot).map_or(0, |(_, size)| size)
    }

    /// The last snapshot up to `snapshot` in which a file has a name, and its size there.
    pub(super) fn last_sighting(&self, ino: Ino, snapshot: SnapshotId) -> Option<(SnapshotId, u64)> {
        let covering = self.snapshots.covers.before(self.lineage(ino), SnapshotId(snapshot.0 + 1));
        let earlier =
            covering.take_while(|&id| self.snapshots.get(id).is_some_and(|snapshot| ino < snapshot.next_ino));
        let mut sightings = earlier.map_while(|id| Some((id, self.links_and_size(ino, id)?)));
        sightings.find(|&(_, (links, _))| links > 0).map(|(id, (_, size))| (id, size))
    }

    pub(in crate::meta) fn keep_range(&mut self, ino: Ino, range: Range<u64>) {
        let Some((newest, layer)) = self.keeper(ino).zip(self.keep_inode(ino)) else { return };
        let needed = range.start..range.end.min(self.needed_len(ino, newest));
        for gap in self.snapshots.layers.gaps(ino, newest..SnapshotId::END, needed) {
            let Some(extents) = self.inode(ino).and_then(Inode::extents) else { return };
            let data = extents.within(gap.clone()).map(|(offset, extent)| (offset, Old::Data(extent)));
            let holes = extents.gaps(gap).map(|hole| (hole.start, Old::Hole(hole.end - hole.start)));
            for (offset, old) in data.chain(holes).collect::<Vec<_>>() {
                self.put_old(ino, layer, offset, old);
            }
        }
    }

    /// Gives the segments that lost an extent by it.
    pub(super) fn put_old(
        &mut self,
        ino: Ino,
        layer: SnapshotId,
        offset: u64,
        old: Old,
    ) -> Option<Vec<SegmentId>> {
        self.snapshots.layers.set_range(
            (ino, layer),
            offset..offset + old.size(),
            Some(old),
            &mut self.segments,
        )
    }

    /// Points an old extent at a copy of its bytes. Gives the segments that lost an extent.
    pub(in crate::meta) fn move_old(&mut self, layer: SnapshotId, to: Reference) -> Option<Vec<SegmentId>> {
        self.put_old(to.ino, layer, to.offset, Old::Data(to.extent))
    }

    /// For an entry that is about to name `new`, or nothing.
    pub(in crate::meta) fn keep_entry(&mut self, directory: Ino, name: &[u8], new: Option<Ino>) {
        let Some(newest) = self.keeper(directory) else { return };
        self.keep_inode(directory);
        let name = Name::from(name);
        let old = self.directory(directory).and_then(|entries| entries.get(&name));
        let (layers, stake, weight) =
            (&mut self.snapshots.layers, &mut self.snapshots.stake, stake::of_entry(&name));
        match layers.last_entry(directory, &name).filter(|last| last.0 >= newest) {
            // A name that comes and goes between two snapshots leaves nothing.
            Some((layer, kept)) if kept == new => {
                layers.remove_entry(directory, &name, layer);
                match kept {
                    Some(_) => stake.unkept += weight,
                    None => stake.new_entries = stake.new_entries.saturating_sub(weight),
                }
            }
            Some(_) => {}
            None => {
                layers.add_entry(directory, &name, newest, old);
                match old {
                    Some(_) => stake.unkept = stake.unkept.saturating_sub(weight),
                    None => stake.new_entries += weight,
                }
            }
        }
    }

    /// The extents in a segment that only snapshots have.
    pub fn old_references(&self, segment: SegmentId) -> impl Iterator<Item = Reference> {
        self.snapshots.layers.references(segment)
    }

    /// As the layers from `first` on have them.
    pub(super) fn links_and_size(&self, ino: Ino, first: SnapshotId) -> Option<(u32, u64)> {
        match self.snapshots.layers.version(ino, first) {
            Some((_, version)) => {
                version.facts.as_ref().map(|facts| (facts.links, facts.description.file_size().unwrap_or(0)))
            }
            None => self.inode(ino).map(|inode| (inode.links, inode.size)),
        }
    }
}
