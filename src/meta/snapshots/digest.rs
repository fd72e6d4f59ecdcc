//! A digest of a whole tree, which is the same in any pool that holds the same files.
//!
//! It is a sum over the inodes and entries of the present, so it owes nothing to the layers that a
//! difference is made from. It leaves out access times, and the bytes of files but not their count.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::{Delta, Facts, Patchwork, View};
use crate::base::wire;
use crate::meta::datasets::{DatasetId, LineageId};
use crate::meta::snapshots::SnapshotId;
use crate::meta::{Attrs, Digest, Ino, Time, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreeDigest([u8; 16]);

/// The sums of the parts of one pool's tree, so that only what has changed is looked at again.
#[derive(Default)]
pub struct DigestCache(Digest<Vec<(LineageId, u128)>>);

#[derive(Default)]
struct Hasher(Vec<u8>);

impl Hasher {
    fn of(&mut self, value: &impl Serialize) -> u128 {
        self.0.clear();
        wire::encode(&mut self.0, value);
        xxh3_128(&self.0)
    }

    fn inode(&mut self, ino: Ino, facts: Option<Facts>) -> u128 {
        let Some(Facts { mut description, links: links @ 1.., stored, .. }) = facts else { return 0 };
        description.attrs = Attrs { atime: Time::default(), ..description.attrs };
        if ino == Ino::ROOT {
            description.generation = 0;
            description.born = Time::default();
        }
        self.of(&(0u8, ino, description, links, stored))
    }

    fn entry(&mut self, directory: Ino, name: &[u8], ino: Ino) -> u128 {
        self.of(&(1u8, directory, name, ino))
    }
}

impl TreeDigest {
    /// Of some datasets in a replica's tree. One that came without its parent counts as if it had a name.
    pub fn of_the_present(
        tree: &Tree,
        datasets: &BTreeSet<DatasetId>,
        cache: &mut DigestCache,
    ) -> TreeDigest {
        let mut hasher = Hasher::default();
        let nameless = datasets
            .iter()
            .filter_map(|top| Some((top.0, tree.inode(top.0).filter(|inode| inode.links == 0)?)));
        let hashes =
            nameless.map(|(ino, inode)| hasher.inode(ino, Some(Facts { links: 1, ..Facts::of(inode) })));
        let sum = Patchwork::of_datasets(tree, SnapshotId::END, datasets).sum_at_present(tree, cache);
        TreeDigest(hashes.fold(sum, u128::wrapping_add).to_le_bytes())
    }

    /// That of `to`, if this is that of `from`. It takes time in proportion to what differs.
    pub fn moved(self, from: View, to: View) -> TreeDigest {
        let (mut hasher, mut sum) = (Hasher::default(), u128::from_le_bytes(self.0));
        let delta = Delta::between(Some(from), to);
        for &ino in delta.inos() {
            sum = sum
                .wrapping_sub(hasher.inode(ino, from.facts(ino)))
                .wrapping_add(hasher.inode(ino, to.facts(ino)));
        }
        for (directory, name, ino) in delta.entries_removed() {
            sum = sum.wrapping_sub(hasher.entry(directory, &name, ino));
        }
        for (directory, name, ino) in delta.entries_added() {
            sum = sum.wrapping_add(hasher.entry(directory, &name, ino));
        }
        TreeDigest(sum.to_le_bytes())
    }

    /// Of some inodes of `view` it keeps only the names.
    pub fn without(self, view: View, inos: impl IntoIterator<Item = Ino>) -> TreeDigest {
        let mut hasher = Hasher::default();
        let hashes = inos.into_iter().map(|ino| hasher.inode(ino, view.facts(ino)));
        TreeDigest(hashes.fold(u128::from_le_bytes(self.0), u128::wrapping_sub).to_le_bytes())
    }
}

impl Patchwork {
    fn sum_at_present(&self, tree: &Tree, cache: &mut DigestCache) -> u128 {
        let mut hasher = Hasher::default();
        tree.inodes.digest(&mut cache.0, |page| {
            let mut sums: BTreeMap<LineageId, u128> = BTreeMap::new();
            for (number, inode) in page {
                let sum = sums.entry(inode.lineage).or_default();
                *sum = sum.wrapping_add(hasher.inode(Ino(number), Some(Facts::of(inode))));
                for (_, name, ino) in inode.directory().into_iter().flat_map(|entries| entries.after(0)) {
                    *sum = sum.wrapping_add(hasher.entry(Ino(number), name, ino));
                }
            }
            sums.into_iter().collect()
        });
        let sums = cache.0.summaries().flatten().filter(|entry| !self.moments(entry.0).is_empty());
        sums.fold(0, |sum, entry| sum.wrapping_add(entry.1))
    }

    /// Of one moment.
    pub fn digest(&self, tree: &Tree, cache: &mut DigestCache) -> TreeDigest {
        let present = self.at_present();
        TreeDigest(self.sum_at_present(tree, cache).to_le_bytes())
            .moved(View::patched(tree, &present), View::patched(tree, self))
    }
}
