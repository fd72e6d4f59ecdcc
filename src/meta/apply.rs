//! What each op does to the tree. Ops may come from a damaged disk, so each is
//! checked, and one that does not fit is an error and never a panic.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::columns;
use super::datasets::{self, LineageId};
use super::hints::Hints;
use super::{
    Attrs, Body, Directory, Extent, Ino, Inode, MAX_FILE_SIZE, Move, NewBody, Op, Piece, RangeMap, Reference,
    Time, Tree, footprint,
};
use crate::base::wire::Malformed;
use crate::segment::{Content, MAX_SEGMENT, Segment, SegmentId};

/// Segments that lost their last extent.
pub(super) type Freed = Vec<Arc<Segment>>;

/// Checkpoint bytes of an entry or extended attribute, besides its text.
pub(super) const PER_TEXT: u64 = 20;

impl Tree {
    pub fn apply(&mut self, op: &Op, freed: &mut Freed) -> Result<(), Malformed> {
        self.try_apply(op, freed).ok_or_else(|| {
            Malformed(format!("this change does not fit the tree: {:.200}", format!("{op:?}")))
        })
    }

    fn try_apply(&mut self, op: &Op, freed: &mut Freed) -> Option<()> {
        match *op {
            Op::Settings(_) | Op::RuledSettings(..) | Op::FastSettings(_) => {
                self.settings = Arc::new(op.settings()?)
            }
            Op::NextIno(ino) => self.next_ino = self.next_ino.max(Ino(ino.0.min(i64::MAX as u64))),
            Op::Create { ino, generation, born, attrs, ref body } => {
                self.create(LineageId::POOL, ino, generation, born, attrs, body)?
            }
            Op::CreateIn { lineage, ino, generation, born, attrs, ref body } => {
                self.create(lineage, ino, generation, born, attrs, body)?
            }
            Op::Datasets(ref op) => datasets::apply(self, op)?,
            Op::Attrs { ino, attrs } => {
                // Reading every file must not make a snapshot keep every inode.
                let old = self.inode(ino)?.attrs;
                if old != (Attrs { atime: old.atime, ..attrs }) {
                    self.keep_inode(ino);
                }
                let inode = self
                    .inodes
                    .get_mut(ino.0)
                    .filter(|inode| (inode.attrs.mode ^ attrs.mode) & libc::S_IFMT == 0)?;
                inode.attrs = attrs;
            }
            Op::Touch { ino, time, modified } => {
                self.keep_inode(ino);
                let attrs = &mut self.inodes.get_mut(ino.0)?.attrs;
                (attrs.ctime, attrs.mtime) = (time, if modified { time } else { attrs.mtime });
            }
            Op::Xattr { ino, ref name, ref value } => self.set_xattr(ino, name, value.as_ref())?,
            Op::Link { directory, ref name, ino, cookie } => self.link(directory, name, ino, cookie)?,
            Op::Unlink { directory, ref name } => self.unlink(directory, name)?,
            Op::Evict { ino } => self.evict(ino, freed)?,
            Op::Resize { ino, size } => {
                self.keep_range(ino, size..u64::MAX);
                self.edit(ino, Some(size).filter(|&size| size <= MAX_FILE_SIZE)?..u64::MAX, None, freed)?;
                self.inodes.get_mut(ino.0)?.size = size;
            }
            Op::Map { ino, offset, extent, shared } => {
                self.keep_range(ino, offset..offset.checked_add(extent.size())?);
                self.map(ino, offset, extent, shared, freed)?
            }
            Op::Punch { ino, offset, len } => {
                self.keep_range(ino, offset..offset.checked_add(len)?);
                self.edit(ino, offset..offset.checked_add(len)?, None, freed)?
            }
            Op::Stage { segment, at, ref bytes } => self.stage(segment, at, bytes)?,
            Op::AddSegment(ref segment) => self.add_segment(segment)?,
            Op::UpdateSegment(ref segment) => match self.segments.get(segment.id) {
                Some(old) if old.coded_len != segment.coded_len => return None,
                Some(old) => self
                    .segments
                    .set_record(Arc::new(Segment { form: old.form.clone(), ..(**segment).clone() })),
                None => {}
            },
            Op::Relocate { ref target, ref moves } => self.relocate(target, moves, freed)?,
            Op::Snapshots(ref op) => self.apply_to_snapshots(op, freed)?,
            Op::Formed { ref segment, ref form, ref moves } => {
                let segment = segment
                    .formed(form.clone())
                    .filter(|segment| self.segments.usage(segment.id).is_none())?;
                if moves.is_empty() {
                    self.add_segment(&segment)?
                } else {
                    self.relocate(&segment, moves, freed)?
                }
            }
            Op::Columns(ref rows) => columns::apply(self, rows, freed)?,
            Op::Compression(compression) => self.compression = compression,
            Op::Replicas(ref op) => self.replicas.apply(op)?,
            Op::Safeguards(ref safeguards) => self.safeguards = safeguards.clone(),
        }
        Some(())
    }

    pub(super) fn create(
        &mut self,
        lineage: LineageId,
        ino: Ino,
        generation: u32,
        born: Time,
        attrs: Attrs,
        body: &NewBody,
    ) -> Option<()> {
        let (size, body) = match body {
            _ if !body.fits(attrs.mode) || !self.datasets.has_lineage(lineage) => return None,
            NewBody::File { size } => (*size, Body::File(RangeMap::Empty)),
            NewBody::Directory => (0, Body::Directory(Arc::new(Directory::new()))),
            NewBody::Symlink(target) => (target.len() as u64, Body::Symlink(target[..].into())),
            NewBody::Special(device) => (0, Body::Special(*device)),
        };
        self.keep_inode_of(lineage, ino);
        self.text_bytes += if matches!(body, Body::Symlink(_)) { size } else { 0 };
        let links = u32::from(ino == Ino::ROOT);
        let number = Some(ino.0).filter(|number| (1..i64::MAX as u64).contains(number))?;
        let inode = Inode { attrs, born, generation, links, lineage, size, body, xattrs: None };
        self.memory_of_files += footprint::of_inode(&inode);
        self.inodes.insert(number, inode)?;
        self.datasets.set_former(ino, LineageId::POOL);
        self.datasets.count_inode(LineageId::POOL, lineage);
        self.next_ino = self.next_ino.max(Ino(number + 1));
        if links == 0 && !self.is_replaying {
            self.orphans.insert(ino);
        }
        Some(())
    }

    pub(super) fn set_xattr(&mut self, ino: Ino, name: &Bytes, value: Option<&Bytes>) -> Option<()> {
        self.keep_inode(ino);
        let slot = &mut self.inodes.get_mut(ino.0)?.xattrs;
        let xattrs = Arc::make_mut(slot.get_or_insert_default());
        let weight =
            |value: Option<&Bytes>| value.map_or(0, |value| PER_TEXT + (name.len() + value.len()) as u64);
        let count = xattrs.len();
        let old = match value {
            Some(value) => xattrs.insert(name.clone(), value.clone()),
            None => xattrs.remove(name),
        };
        self.text_bytes = self.text_bytes + weight(value) - weight(old.as_ref());
        self.memory_of_files += value.map_or(0, |value| footprint::of_xattr(name, value, xattrs.len()));
        self.memory_of_files -= old.map_or(0, |old| footprint::of_xattr(name, &old, count));
        slot.take_if(|xattrs| xattrs.is_empty());
        Some(())
    }

    pub(super) fn directory_mut(&mut self, ino: Ino) -> Option<&mut Directory> {
        match &mut self.inodes.get_mut(ino.0)?.body {
            Body::Directory(directory) => Some(Arc::make_mut(directory)),
            _ => None,
        }
    }

    /// A directory can have one name only, so no walk from the root meets a cycle.
    pub(super) fn link(&mut self, directory: Ino, name: &[u8], ino: Ino, cookie: u64) -> Option<()> {
        let child = self.inode(ino)?;
        let is_directory = child.directory().is_some();
        let links = child.links.checked_add(1).filter(|&links| links == 1 || !is_directory)?;
        self.keep_inode(ino);
        self.keep_entry(directory, name, Some(ino));
        let parent = self.directory_mut(directory)?;
        // A checkpoint forgets the cookies of removed entries. A mount that began from one uses them
        // again, and its journal may be replayed over an older checkpoint of another disk.
        parent.insert(name, ino, cookie.max(parent.next_cookie()))?;
        parent.subdirectories += u32::from(is_directory);
        self.inodes.get_mut(ino.0)?.links = links;
        if is_directory {
            self.directory_mut(ino)?.parent = directory;
        }
        self.orphans.remove(&ino);
        self.count_entry(name);
        Some(())
    }

    pub(super) fn count_entry(&mut self, name: &[u8]) {
        self.text_bytes += PER_TEXT + name.len() as u64;
        self.entry_count += 1;
        self.name_bytes += name.len() as u64;
        self.memory_of_files += footprint::of_entry(name);
    }

    fn unlink(&mut self, directory: Ino, name: &[u8]) -> Option<()> {
        self.keep_entry(directory, name, None);
        let ino = self.directory_mut(directory)?.remove(name)?;
        self.keep_inode(ino);
        let child = self.inodes.get_mut(ino.0)?;
        child.links -= 1;
        if child.links == 0 {
            self.orphans.insert(ino);
        }
        if child.directory().is_some() {
            self.directory_mut(directory)?.subdirectories -= 1;
        }
        self.text_bytes -= PER_TEXT + name.len() as u64;
        self.entry_count -= 1;
        self.name_bytes -= name.len() as u64;
        self.memory_of_files -= footprint::of_entry(name);
        Some(())
    }

    fn evict(&mut self, ino: Ino, freed: &mut Freed) -> Option<()> {
        let inode = self
            .inode(ino)
            .filter(|inode| inode.links == 0 && inode.directory().is_none_or(Directory::is_empty))?
            .clone();
        self.keep_range(ino, 0..u64::MAX);
        inode.all_xattrs().try_for_each(|(name, _)| self.set_xattr(ino, name, None))?;
        self.inodes.remove(ino.0);
        self.datasets.count_bytes(inode.lineage, inode.extents().map_or(0, RangeMap::bytes), 0);
        self.datasets.count_inode(inode.lineage, LineageId::POOL);
        if inode.lineage != LineageId::POOL && self.snapshots.has_old_values_of(ino) {
            self.datasets.set_former(ino, inode.lineage);
        }
        self.memory_of_files -= footprint::of_inode(&inode);
        self.orphans.remove(&ino);
        self.text_bytes -= if matches!(inode.body, Body::Symlink(_)) { inode.size } else { 0 };
        for (_, extent) in inode.extents().into_iter().flat_map(RangeMap::iter) {
            self.segments.count_extent(extent, false);
            freed.extend(self.segments.drop_if_unused(extent.segment));
        }
        Some(())
    }

    /// Replaces `range` of a file with an extent of that length, or with a hole.
    fn edit(&mut self, ino: Ino, range: Range<u64>, extent: Option<Extent>, freed: &mut Freed) -> Option<()> {
        let Inode { body: Body::File(extents), lineage, .. } = self.inodes.get_mut(ino.0)? else {
            return None;
        };
        let stored = extents.bytes();
        let mut touched = Vec::new();
        let mut change = |_, extent: &Extent, added: bool| {
            self.segments.count_extent(extent, added);
            if !added {
                touched.push(extent.segment);
            }
        };
        self.memory_of_files -= footprint::of_extents(extents);
        match extent {
            Some(extent) => extents.insert(range.start, extent, &mut change),
            None => extents.remove(range, &mut change),
        }
        self.memory_of_files += footprint::of_extents(extents);
        self.datasets.count_bytes(*lineage, stored, extents.bytes());
        self.drop_unused(touched, freed);
        Some(())
    }

    pub(super) fn drop_unused(&mut self, segments: Vec<SegmentId>, freed: &mut Freed) {
        freed.extend(segments.into_iter().filter_map(|id| self.segments.drop_if_unused(id)));
    }

    pub(super) fn map(
        &mut self,
        ino: Ino,
        offset: u64,
        extent: Extent,
        shared: bool,
        freed: &mut Freed,
    ) -> Option<()> {
        let end = offset
            .checked_add(extent.size())
            .filter(|&end| end <= MAX_FILE_SIZE && self.segments.holds(extent))?;
        if shared {
            self.segments.update(extent.segment, |usage| usage.shared = true);
        }
        self.edit(ino, offset..end, Some(extent), freed)?;
        let inode = self.inodes.get_mut(ino.0)?;
        inode.size = inode.size.max(end);
        let mut stale = false;
        self.segments.update(extent.segment, |usage| {
            usage.hints.push(&Reference { layer: None, ino, offset, extent });
            stale = usage.hints.all().len() > 2 * usage.extents + 64;
        });
        if stale {
            let mut exact = Hints::None;
            self.present_references(extent.segment, |_| true)
                .iter()
                .for_each(|reference| exact.push(reference));
            self.segments.update(extent.segment, |usage| usage.hints = exact);
        }
        Some(())
    }

    fn stage(&mut self, segment: SegmentId, at: u32, bytes: &Bytes) -> Option<()> {
        if self.segments.staged.is_none() {
            self.segments.add(segment)?;
        }
        let (id, content) = self.segments.staged.get_or_insert_with(|| (segment, Content::default()));
        let fits = *id == segment && at >= content.len() && at as usize + bytes.len() <= MAX_SEGMENT;
        fits.then(|| content.push(at, bytes.clone()))
    }

    fn add_segment(&mut self, segment: &Segment) -> Option<()> {
        match self.segments.staged_content(segment.id).map(Content::len) {
            Some(len) if len != segment.len() => return None,
            Some(_) => self.segments.staged = None,
            None => self.segments.add(segment.id)?,
        }
        self.segments.set_record(Arc::new(segment.clone()));
        Some(())
    }

    fn relocate(&mut self, target: &Segment, moves: &[Move], freed: &mut Freed) -> Option<()> {
        self.add_segment(target)?;
        let mut moves = moves.to_vec();
        moves.sort_by_key(|moved| (moved.from.segment, moved.from.at));
        // Each with whether it is shared.
        let mut arrivals: Vec<(Reference, bool)> = Vec::new();
        for of_one in moves.chunk_by(|a, b| a.from.segment == b.from.segment) {
            let source = of_one[0].from.segment;
            let shared = self.segments.is_shared(source);
            let touching = |range: Range<usize>| {
                let first = of_one.partition_point(|moved| moved.from.range().end <= range.start);
                of_one[first..].iter().take_while(move |moved| (moved.from.at as usize) < range.end)
            };
            for reference in self.references_where(source, |range| touching(range).next().is_some()) {
                let range = reference.extent.range();
                for moved in touching(range.clone()) {
                    let (start, end) =
                        (range.start.max(moved.from.at as usize), range.end.min(moved.from.range().end));
                    let at = moved.to.checked_add(start as u32 - moved.from.at)?;
                    let extent = Extent { segment: target.id, at, len: end.checked_sub(start)? as u32 };
                    let offset = reference.offset + (start - range.start) as u64;
                    arrivals.push((Reference { offset, extent, ..reference }, shared));
                }
            }
        }
        // In the files' order, since an extent joins only the one before it.
        arrivals.sort_unstable_by_key(|(reference, _)| (reference.layer, reference.ino, reference.offset));
        for (reference @ Reference { layer, ino, offset, extent }, shared) in arrivals {
            let Some(layer) = layer else {
                self.map(ino, offset, extent, shared, freed)?;
                continue;
            };
            if !self.segments.holds(extent) {
                return None;
            }
            self.segments.update(target.id, |usage| usage.shared |= shared);
            let touched = self.move_old(layer, reference)?;
            self.drop_unused(touched, freed);
        }
        freed.extend(self.segments.drop_if_unused(target.id));
        Some(())
    }
}
