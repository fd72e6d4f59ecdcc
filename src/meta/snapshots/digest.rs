//! A digest of a whole tree, which is the same in any pool that holds the same files.
//!
//! It is a sum over the inodes and entries of the present, so it owes nothing to the layers that a
//! difference is made from. It leaves out access times, and the bytes of files but not their count.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::{Delta, Facts, View};
use crate::base::wire;
use crate::meta::{Attrs, Digest, Ino, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreeDigest([u8; 16]);

/// The sums of the parts of one pool's tree, so that only what has changed is looked at again.
#[derive(Default)]
pub struct DigestCache(Digest<u128>);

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

impl View<'_> {
    pub fn digest(&self, cache: &mut DigestCache) -> TreeDigest {
        let mut hasher = Hasher::default();
        self.tree.inodes.digest(&mut cache.0, |page| {
            let mut sum = 0u128;
            for (number, inode) in page {
                sum = sum.wrapping_add(hasher.inode(Ino(number), Some(Facts::of(inode))));
                for (_, name, ino) in inode.directory().into_iter().flat_map(|entries| entries.after(0)) {
                    sum = sum.wrapping_add(hasher.entry(Ino(number), name, ino));
                }
            }
            sum
        });
        let mut sum = cache.0.summaries().fold(0u128, |sum, page| sum.wrapping_add(*page));
        let now = self.tree.now();
        let back = Delta::between(Some(now), *self);
        for &ino in back.inos() {
            sum = sum
                .wrapping_sub(hasher.inode(ino, now.facts(ino)))
                .wrapping_add(hasher.inode(ino, self.facts(ino)));
        }
        for (directory, name, ino) in back.entries_removed() {
            sum = sum.wrapping_sub(hasher.entry(directory, &name, ino));
        }
        for (directory, name, ino) in back.entries_added() {
            sum = sum.wrapping_add(hasher.entry(directory, &name, ino));
        }
        TreeDigest(sum.to_le_bytes())
    }
}
