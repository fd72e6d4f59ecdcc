//! What snapshots need of the store: a moment at which every written byte is in the tree, and their space back.

use super::{Cost, Files, Patience, Result, Store, StoreError};

impl Store {
    /// Runs `change` on a tree that has all that was written before, and nothing of what is written
    /// after. It is committed when this returns.
    pub fn change_at_rest<T, E: From<StoreError>>(
        &self,
        cost: Cost,
        change: impl FnOnce(&mut Files) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.change(cost, Patience::Unlimited, |_| Result::Ok(()))?;
        // Writers are held back only for what they add meanwhile.
        self.land_most()?;
        let mut committer = self.committer.lock();
        let changed = committer.change_at_rest(self, change)?;
        committer.commit(self)?;
        Ok(changed)
    }

    /// Gives up what only deleted snapshots have. Its space comes back with the next commit.
    pub fn merge_deleted_snapshots(&self) -> Result<()> {
        while self.tree().snapshots.has_deleted() {
            self.change(Cost::Nothing, Patience::Unlimited, |files| {
                files
                    .tree()
                    .next_merge(self.pool.env.limits.merged)
                    .into_iter()
                    .for_each(|op| files.record(op));
                Result::Ok(())
            })?;
        }
        if !self.tree().releases().is_empty() {
            self.change(Cost::Nothing, Patience::Unlimited, |files| {
                files.tree().releases().into_iter().for_each(|op| files.record(op));
                Result::Ok(())
            })?;
        }
        Ok(())
    }
}
