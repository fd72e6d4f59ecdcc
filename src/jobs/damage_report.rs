//! What is left when more disks are gone than the pool can lose, and which of them would bring back most.

use std::collections::BTreeMap;

use super::Exposure;
use crate::meta::snapshots::Moment;
use crate::pool::DiskId;
use crate::quorum::OpenPool;

pub struct DamageReport {
    /// Regular files as the mount shows them, each once however many names it has.
    pub files: usize,
    pub whole_files: usize,
    /// For each disk that is away, the files that would be whole again with it alone.
    pub restored_by: BTreeMap<DiskId, usize>,
}

impl DamageReport {
    /// It takes time in proportion to the files, and to the damage times the missing disks.
    pub fn of(open: &OpenPool, exposure: &Exposure) -> DamageReport {
        let (store, tree) = (open.store(), open.store().tree().clone());
        let is_shown = |ino| {
            tree.view(Moment::Shown).and_then(|view| view.facts(ino)).is_some_and(|facts| facts.links > 0)
        };
        let files = tree.inodes().filter(|(ino, inode)| inode.extents().is_some() && is_shown(*ino)).count();
        let damaged = exposure.damaged_shown_files(&tree);
        let away = tree
            .settings
            .membership
            .members
            .iter()
            .filter(|member| !store.pool.drive(member.id).is_readable());
        let restored =
            |disk: DiskId| damaged.saturating_sub(Exposure::with(open, disk).damaged_shown_files(&tree));
        // A fast disk may have files that this tree knows nothing of.
        let is_known = |&(disk, files): &(DiskId, usize)| files > 0 || !super::fast::is_fast(store, disk);
        DamageReport {
            files: files.max(damaged),
            whole_files: files.saturating_sub(damaged),
            restored_by: away.map(|member| (member.id, restored(member.id))).filter(is_known).collect(),
        }
    }
}
