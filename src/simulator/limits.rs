//! The limits of the format at their real sizes, which no simulated life reaches: the reader takes the most that a writer makes.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use super::for_each_seed;
use super::rig::{Rig, Storing, finish};
use super::tests::{PLAIN, with_a_file};
use crate::base::wire;
use crate::code::{Code, CodeSpec, Kind, MAX_SHARDS, Shape};
use crate::crypto::Salt;
use crate::disk::{Amount, FilesystemId, Location};
use crate::fs::{Caller, SetXattr};
use crate::jobs::{Compact, Rebuild, Scrub};
use crate::meta::snapshots::{Hold, SnapshotId, SnapshotOp, Terms};
use crate::meta::{Extent, Ino, Move, Op, Settings};
use crate::pool::{
    DiskId, Epoch, EpochStart, Errors, Label, LabelCopies, Limits, MAX_MEMBERS, Member, PoolId, Position,
    Role,
};
use crate::quorum::{MIN_MEMORY, Mode};
use crate::segment::{self, BLOCK, Content, Form, Geometry, MAX_SEGMENT, Minimize, Segment, SegmentId};
use crate::snapshots::Rewind;
use crate::store::{Scope, SegmentSizes, Until};

const LIMITS: Limits = Limits::FORMAT_1;

/// Every shape of every code, without the coefficients that some would need.
fn all_specs() -> impl Iterator<Item = (CodeSpec, Shape)> {
    let sizes = (2..=MAX_SHARDS as u8).flat_map(|shards| (1..shards).map(move |data| (data, shards - data)));
    let specs = sizes.flat_map(|(data, parity)| {
        let with = move |kind, helpers| CodeSpec { kind, data, parity, helpers, coefficients: Vec::new() };
        let misers = (data..data + parity - 1).map(move |helpers| with(Kind::Miser, helpers));
        Kind::ALL.into_iter().map(move |kind| with(kind, data + parity - 1)).chain(misers)
    });
    specs.filter_map(|spec| Some((spec.clone(), spec.shape().ok()?)))
}

/// The table of a segment in which `data` bytes have become `packed`, in as many frames as are allowed.
fn form_of(data: usize, packed: usize, is_encrypted: bool) -> Form {
    let count = LIMITS.frames().min(packed);
    let part = |total: usize, index: usize| ((index + 1) * total / count - index * total / count) as u32;
    let frames = (0..count).map(|index| (part(data, index), part(packed, index).min(part(data, index))));
    Form::try_from((19, is_encrypted.then(Salt::fresh), frames.collect())).unwrap()
}

#[track_caller]
fn assert_read_back(op: &Op) {
    let (mut bytes, mut again) = (Vec::new(), Vec::new());
    wire::encode(&mut bytes, op);
    wire::encode(&mut again, &Op::decode(&mut &bytes[..]).unwrap());
    assert!(bytes == again && bytes.len() <= LIMITS.op);
}

#[test]
fn every_shape_disk_size_and_memory_gives_segments_that_the_first_reader_takes() {
    let memories = [MIN_MEMORY, 100 << 20, 512 << 20, 1 << 30, 2 << 30, (3 << 30) + 1, 1 << 40, usize::MAX];
    let disks = [0, 1 << 20, 48 << 20, 10 << 30, 128 << 30, 300 << 30, 20 << 40, u64::MAX];
    let tags = Form::try_from((0, Some(Salt::fresh()), Vec::new())).unwrap();
    let mut longest = 0;
    for (spec, shape) in all_specs() {
        for (memory, disk) in memories.into_iter().flat_map(|memory| disks.map(|disk| (memory, disk))) {
            for is_encrypted in [false, true] {
                let sizes = SegmentSizes::of(shape, memory, disk, is_encrypted, &LIMITS);
                let coded = if is_encrypted { tags.coded_len(sizes.data) } else { sizes.data };
                let geometry = Geometry::for_len(shape, coded as u32);
                let fits = geometry.holds(shape, coded as u32) && geometry.columns() * BLOCK <= MAX_SEGMENT;
                assert!(
                    fits && sizes.longest_fill <= MAX_SEGMENT && sizes.extents <= LIMITS.moves(),
                    "{spec} with {memory} on {disk}: {sizes:?}"
                );
                longest = longest.max(coded);
            }
        }
    }
    assert!(longest + 2 * BLOCK > MAX_SEGMENT, "the limit was never neared");
}

#[test]
fn the_largest_op_that_adds_or_updates_a_segment_is_read_back() {
    let needs_no_search = [Kind::Rs, Kind::Miser, Kind::Clay, Kind::Transfer, Kind::Cooperative];
    let specs: Vec<_> =
        all_specs().filter(|spec| needs_no_search.contains(&spec.0.kind) && spec.1.planes < 9).collect();
    for_each_seed(8, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (spec, shape) = &specs[if seed < 2 { 0 } else { rng.usize(..specs.len()) }];
        let is_encrypted = seed % 2 == 0;
        let sizes = SegmentSizes::of(*shape, usize::MAX, u64::MAX, is_encrypted, &LIMITS);
        let form = form_of(sizes.longest_fill, sizes.data, is_encrypted);
        let (packed, id) = (form.lengths().unwrap().1, SegmentId(u64::MAX));
        let disks = vec![DiskId(u32::MAX); shape.shards()];
        let mut segment =
            Segment::new(id, Code::load(spec).unwrap(), packed, Some(Arc::new(form)), disks).unwrap();
        segment.record.lost =
            Vec::from_iter((0..LIMITS.frames() as u32).map(|at| 300 * at..300 * at + 9)).into();
        let moved = Move { from: Extent { segment: id, at: u32::MAX, len: u32::MAX }, to: u32::MAX };
        assert_read_back(&Op::adding(&segment, vec![moved; sizes.extents]));
        assert_read_back(&Op::UpdateSegment(Box::new(segment)));
    });
}

#[test]
fn the_largest_settings_terms_and_label_are_read_back() {
    let (rig, fs, _) = with_a_file(0, Kind::Rs, 1, 1);
    let mut settings: Settings = (*fs.store.settings()).clone();
    let path = Location::from(std::path::Path::new(&"/x".repeat(2048)));
    let errors = Errors { read: u64::MAX, write: u64::MAX, checksum: u64::MAX };
    let disk = rig.env.locator.open(&Rig::location(0)).unwrap();
    let mut label = crate::pool::examine(&rig.env, &Rig::location(0)).unwrap().label().unwrap().clone();
    for id in (0..MAX_MEMBERS as u32).map(|index| DiskId(u32::MAX - index)) {
        let member = Member {
            id,
            role: Role::Active,
            location: path.clone(),
            filesystem: FilesystemId(u64::MAX),
            errors,
        };
        settings.membership.members.push(member);
        settings.membership.rules.domains.insert(id, "x".repeat(255).parse().unwrap());
        label.members.push((id, path.clone()));
        label.notes.update(id, |note| note.link = Some(path.clone()));
    }
    let epoch = Epoch { number: u32::MAX, nonce: u32::MAX };
    let start =
        EpochStart { epoch, after: Position { epoch, sequence: u64::MAX }, forced: true, time: i64::MAX };
    (0..17_000).for_each(|_| settings.history.push(start));
    label.history = settings.history.clone();
    label.write(&*disk, None).unwrap();
    let read = Label::read(&*disk, crate::disk::Access::Cached, None).unwrap();
    assert!(matches!(read, LabelCopies::Valid { label: read, .. } if *read == label));
    assert_read_back(&Op::setting(settings));
    let hold =
        Hold { replica: PoolId([9; 16]), place: "x".repeat(4096), snapshots: vec![SnapshotId::END; 18] };
    assert_read_back(&SnapshotOp::Terms(Terms { holds: vec![hold; 256], ..Terms::default() }).into());
}

#[test]
fn the_largest_inode_outlasts_a_snapshot_a_checkpoint_and_a_stream() {
    let roomy = |seed: u64| {
        let rig = Rig::new(seed, CodeSpec::design(Kind::Rs, 1, 1, None).unwrap(), 2);
        rig.with_each_disk(|disk| disk.size = Some(Amount { bytes: 1 << 30, inodes: 4096 }));
        rig
    };
    let rig = roomy(0);
    let fs = rig.open(Mode::ReadWrite).unwrap();
    let file = fs.create(Ino::ROOT, Some(&[b'n'; 255]), PLAIN, Caller::default()).unwrap().ino;
    let set = |index: usize, len: usize| {
        fs.set_xattr(file, format!("user.{index:0250}").as_bytes(), &vec![7; len], SetXattr::default())
    };
    assert_eq!((0..999).take_while(|&index| set(index, 64 << 10).is_ok()).count(), 16);
    assert_eq!((16..999).take_while(|&index| set(index, 0).is_ok()).count(), 240);
    fs.snapshots.create(Some("full")).unwrap();
    set(0, 1).unwrap();
    fs.store.log.commit(Scope::Metadata, Until::Checkpointed).unwrap();
    fs.store.log.close().unwrap();
    let stream = rig.open(Mode::ReadOnly).unwrap().stream("full", None);
    let replica = roomy(1).open(Mode::ReadWrite).unwrap();
    replica.as_replica().receive(&stream[..], Rewind::Refused).unwrap();
    assert_eq!(replica.xattr_names(file, || true).unwrap().len(), 64 << 10);
}

#[test]
fn a_mirror_with_the_most_data_and_its_tags_in_one_segment_opens_and_is_rebuilt() {
    let code = CodeSpec::design(Kind::Rs, 1, 1, None).unwrap();
    let rig = Rig::storing(0, code.clone(), 2, LIMITS, Storing::BOTH);
    rig.with_each_disk(|disk| disk.size = Some(Amount { bytes: 1 << 30, inodes: 4096 }));
    let fs = rig.open(Mode::ReadWrite).unwrap();
    let file = fs.create(Ino::ROOT, Some(b"file"), PLAIN, Caller::default()).unwrap().ino;
    let mut content = Content::default();
    content.push(MAX_SEGMENT as u32 - 3, Bytes::from_static(b"end"));
    let (form, disks) = (
        Form::new(&fs.store.pool, 3, Vec::new()).unwrap(),
        fs.store.settings().membership.active().collect(),
    );
    let segment = Segment::new(SegmentId(1), Code::load(&code).unwrap(), content.len(), form, disks).unwrap();
    assert!(segment.geometry.columns() * BLOCK > MAX_SEGMENT);
    // One shard is enough to read, and halves the time.
    segment::store(
        &fs.store.pool,
        &segment,
        [(1, segment::encode(&fs.store.pool, &segment, &content).remove(1))],
    );
    let extent = Extent { segment: segment.id, at: content.len() - 3, len: 3 };
    fs.store.admission.change_in_passing(|files| {
        files.record(Op::adding(&segment, Vec::new()));
        files.record(Op::Map { ino: file, offset: 0, extent, shared: false });
    });
    fs.store.log.close().unwrap();
    let fs = rig.open(Mode::ReadWrite).unwrap();
    assert_eq!(
        finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap().bytes_written,
        segment.shard_bytes() as u64
    );
    assert_eq!(fs.read(file, 0, 9).unwrap(), &b"end"[..]);
}

#[test]
fn data_that_stops_shrinking_makes_more_segments_and_no_larger_ones() {
    for_each_seed(4, |seed| {
        let rig =
            Rig::storing(seed, CodeSpec::design(Kind::Rs, 2, 1, None).unwrap(), 3, LIMITS, Storing::BOTH);
        rig.with_each_disk(|disk| disk.size = Some(Amount { bytes: 64 << 20, inodes: 4096 }));
        let (fs, mut rng) = (rig.open_with_memory(8 << 20).unwrap(), Rng::with_seed(seed));
        let sizes = SegmentSizes::of(fs.store.shape(), 8 << 20, 64 << 20, true, &LIMITS);
        let file = fs.create(Ino::ROOT, Some(b"file"), PLAIN, Caller::default()).unwrap().ino;
        let mut content = Vec::new();
        for most in [0, 255, 0, 3, 255] {
            let piece: Vec<u8> =
                std::iter::repeat_with(|| rng.u8(..=most)).take(2_500_000 + seed as usize).collect();
            fs.write(file, content.len() as u64, &piece).unwrap();
            fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
            content.extend(piece);
        }
        let assert_none_is_larger = || {
            assert!(
                fs.store.tree().segments.iter().all(|segment| segment.shard_bytes() as u64 <= sizes.shard)
            );
        };
        assert_none_is_larger();
        assert!(fs.store.tree().segments.iter().any(|segment| segment.len() as usize > sizes.data));
        for at in (0..content.len() - 9000).step_by(30_000) {
            fs.write(file, at as u64, &[0; 9000]).unwrap();
            content[at..][..9000].fill(0);
        }
        finish(&fs, Compact::fully()).unwrap();
        assert_none_is_larger();
        assert_eq!(fs.capacity().reclaimable, 0);
        fs.store.log.close().unwrap();
        assert!(rig.open(Mode::ReadOnly).unwrap().read(file, 0, content.len()).unwrap() == content);
    });
}

#[test]
fn a_record_that_would_not_load_is_never_committed() {
    let (rig, fs, file) = with_a_file(0, Kind::Rs, 1, 1);
    fs.write(file, 0, &[1; 60_000]).unwrap();
    fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
    let mut segment = (**fs.store.tree().segments.iter().next().unwrap()).clone();
    segment.record.geometry = Geometry::for_len(segment.code.shape, 200 << 20);
    fs.store.admission.change_in_passing(|files| files.record(Op::UpdateSegment(Box::new(segment))));
    assert!(
        fs.store.log.commit(Scope::Everything, Until::Freed).is_err()
            && fs.store.log.commit(Scope::Metadata, Until::Checkpointed).is_err()
            && fs.store.log.close().is_err()
    );
    assert!(rig.open(Mode::ReadWrite).unwrap().read(file, 0, 60_000).unwrap() == [1; 60_000][..]);
}

#[test]
fn a_scrub_finds_a_log_that_would_not_load_and_replaces_it() {
    let mut fits_no_tree = Vec::new();
    wire::encode(&mut fits_no_tree, &Op::Evict { ino: Ino(77) });
    for ops in [fits_no_tree, vec![99]] {
        let (rig, fs, file) = with_a_file(0, Kind::Rs, 2, 1);
        fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
        fs.store.log.hold_commits().append_unchecked(&ops);
        let opens = || {
            rig.after_power_cut(&mut Rng::with_seed(0))
                .open(Mode::ReadOnly)
                .is_ok_and(|fs| fs.stat(file).is_ok())
        };
        let counts =
            |scrub| finish(&fs, scrub).map(|tally| (tally.errors_found, tally.errors_repaired)).unwrap();
        assert_eq!((counts(Scrub::new(false)), opens()), ((3, 0), false));
        assert_eq!((counts(Scrub::new(true)), opens()), ((3, 3), true));
        assert_eq!(counts(Scrub::new(false)), (0, 0));
    }
}
