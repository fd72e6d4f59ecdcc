//! What snapshots need of the store: a moment at which every written byte is in the tree, and their space back.

use super::{Cost, Files, Patience, Result, Store, StoreError};

impl Store {
    /// Runs `change` between two writes, once there is room for it, and commits it.
    pub fn change_at_rest<T, E: From<StoreError>>(
        &self,
        cost: Cost,
        change: impl FnOnce(&mut Files) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.change(cost, Patience::Unlimited, |_| Result::Ok(()))?;
        self.log.change_at_rest(change)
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
