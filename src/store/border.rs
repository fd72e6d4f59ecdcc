//! The border around a folder that is becoming a dataset. It lives in memory only.
//!
//! Meanwhile the inodes inside get lineages of their own, a few at a time. Those are twins of the
//! lineages that they had, so nothing has changed until one op on each puts them in the new dataset.

use std::collections::BTreeMap;

use crate::meta::datasets::LineageId;
use crate::meta::{Ino, Tree};

pub struct Border {
    pub folder: Ino,
    /// For each lineage of the dataset around it.
    pub twins: BTreeMap<LineageId, LineageId>,
    /// Files that have been given a further name meanwhile, each with whether that is inside.
    pub links: Vec<(Ino, bool)>,
}

impl Border {
    pub fn holds(&self, tree: &Tree, directory: Ino) -> bool {
        tree.is_within(directory, self.folder)
    }

    /// That of a new inode in `directory`, if it is not the directory's own.
    pub fn lineage_in(&self, tree: &Tree, directory: Ino) -> Option<LineageId> {
        let twin = self.twins.get(&tree.lineage_id(directory))?;
        if self.holds(tree, directory) { Some(*twin) } else { None }
    }
}
