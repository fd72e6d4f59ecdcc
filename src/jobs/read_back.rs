//! Proving that some files are whole on the media, before their only other copy is deleted.

use std::collections::BTreeSet;

use super::{JobError, JobKind, check_memory_for, refuse};
use crate::meta::Ino;
use crate::segment::{Findings, SegmentId};
use crate::store::{Scope, Store, Until};

/// Compaction or a drain may move the bytes meanwhile.
const ROUNDS: usize = 8;

/// Commits, and reads every shard that `files` have bytes in, past all caches. Each must be there and fit the others.
pub fn read_back(store: &Store, files: &[Ino]) -> Result<(), JobError> {
    let mut checked = BTreeSet::new();
    for _ in 0..ROUNDS {
        store.log.commit(Scope::Everything, Until::InShards)?;
        let mut unchecked: BTreeSet<SegmentId> = {
            let tree = store.tree();
            if files.iter().any(|&ino| tree.inode(ino).is_none()) {
                return refuse(
                    "a copy has been deleted from the pool meanwhile; run the command again".to_owned(),
                );
            }
            let extents = files.iter().filter_map(|&ino| tree.inode(ino)?.extents());
            extents.flat_map(|extents| extents.iter()).map(|(_, extent)| extent.segment).collect()
        };
        unchecked.retain(|id| !checked.contains(id));
        if unchecked.is_empty() {
            return Ok(());
        }
        for segment in unchecked.into_iter().filter_map(|id| store.segment(id)) {
            check_memory_for(store, JobKind::Scrub, segment.stored_bytes())?;
            let loan = store.workspace.take(segment.stored_bytes());
            let verdict = store.damage.check_segment(&segment, loan, &mut Findings::default());
            if verdict.sound == segment.code.shape.all_shards() {
                checked.insert(segment.id);
            } else if store.segment(segment.id).is_some_and(|now| now.disks == segment.disks) {
                return refuse(
                    "not every shard of the copies could be read back; `regenctl status` says what to do"
                        .to_owned(),
                );
            }
        }
    }
    refuse(
        "the copies kept moving while they were read back; try again when the pool's jobs have ended"
            .to_owned(),
    )
}
