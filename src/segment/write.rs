//! Encoding a segment, and putting its shards on their disks.

use super::layout::Stamp;
use super::sealed::copy_sealed;
use super::{Content, Segment, ShardName};
use crate::base::buffer::Buffer;
use crate::code::ShardSet;
use crate::disk::Disk;
use crate::pool::{Lane, Pool};

/// The shard files of `segment`, from its packed bytes. Each column is gathered, encrypted, coded and
/// checksummed while it is in cache.
pub fn encode(pool: &Pool, segment: &Segment, content: &Content) -> Vec<Buffer> {
    let sealer = segment.sealer(pool);
    assert_eq!(sealer.is_some(), pool.key.is_some(), "an encrypted pool stores nothing in the clear");
    let (shape, geometry) = (segment.code.shape, segment.geometry);
    let (block, columns) = (geometry.block(), geometry.columns());
    let encoder = segment.code.encoder();
    let stamps: Vec<Stamp> = (0..shape.shards()).map(|shard| Stamp::new(pool.id, segment, shard)).collect();
    let mut shards: Vec<Buffer> = stamps.iter().map(|_| Buffer::new(segment.shard_bytes())).collect();
    let planes = shards.iter_mut().flat_map(|shard| shard.chunks_mut(geometry.plane_bytes()));
    let mut planes: Vec<_> = planes.map(|plane| plane.chunks_mut(geometry.stride())).collect();
    for column in 0..columns {
        let mut blocks_of = |wanted: &[crate::code::Plane]| -> Vec<&mut [u8]> {
            wanted.iter().filter_map(|plane| planes[plane.index()].next()).collect()
        };
        let (mut data, mut coded) = (blocks_of(&encoder.homes), blocks_of(&encoder.outputs));
        for (index, framed) in data.iter_mut().enumerate() {
            let at = (index * columns + column) * block;
            match &sealer {
                Some(sealer) => copy_sealed(segment, sealer, content, at, &mut framed[..block]),
                None => content.copy_to(at, &mut framed[..block]),
            }
        }
        let inputs: Vec<&[u8]> = data.iter().map(|framed| &framed[..block]).collect();
        encoder
            .program
            .run(&inputs, &mut coded.iter_mut().map(|framed| &mut framed[..block]).collect::<Vec<_>>());
        for (&plane, framed) in encoder.homes.iter().zip(data).chain(encoder.outputs.iter().zip(coded)) {
            stamps[shape.shard_of(plane)].apply(shape.position_of(plane) * columns + column, framed);
        }
    }
    shards
}

/// Writes numbered shard files to the disks that `segment` names, all at once.
/// Returns the shards that are now durable.
pub fn store(pool: &Pool, segment: &Segment, shards: impl IntoIterator<Item = (usize, Buffer)>) -> ShardSet {
    let start = |(shard, bytes): (usize, Buffer)| {
        let drive = pool.drive(segment.disks[shard]);
        let name = ShardName { segment: segment.id, shard }.to_string();
        drive.is_writable().then(|| (shard, drive.put_shard(name, bytes)))
    };
    let started: Vec<_> = shards.into_iter().filter_map(start).collect();
    started.into_iter().filter_map(|(shard, pending)| pending.wait().ok().map(|()| shard)).collect()
}

/// Syncs the names of `shards`, and gives those for which that worked. A shard that is found where it was
/// thought absent or damaged may be from a write that failed, or crashed, just before that sync.
pub fn make_durable(pool: &Pool, segment: &Segment, shards: ShardSet) -> ShardSet {
    let start = |shard: usize| {
        let name = ShardName { segment: segment.id, shard }.to_string();
        let flush =
            move |disk: &dyn Disk| name.match_indices('/').try_for_each(|(end, _)| disk.flush(&name[..end]));
        (shard, pool.drive(segment.disks[shard]).submit(Lane::Chores, flush))
    };
    let started: Vec<_> = shards.iter().map(start).collect();
    started.into_iter().filter_map(|(shard, pending)| pending.wait().ok().map(|()| shard)).collect()
}
