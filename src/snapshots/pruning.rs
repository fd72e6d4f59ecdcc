//! Deleting a dataset's snapshots, and keeping them from that.

use serde::{Deserialize, Serialize};

use super::parts::{Holds, Part, freed_by, record_deletion};
use super::{Of, Result, find, quoted, update_terms};
use crate::jobs::refuse;
use crate::meta::snapshots::{SnapshotId, SnapshotOp, merge};
use crate::meta::{Time, Tree};
use crate::pool::Feature;
use crate::store::{Cost, Patience, Scope, Until};

/// Whether a command changes anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Run {
    Real,
    Dry,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deletion {
    pub snapshots: Vec<String>,
    /// File data, before compression.
    pub frees_bytes: u64,
}

impl Of<'_> {
    /// `typed` is a name, or else `FIRST..LAST`, of which either may be left out.
    pub fn parts(&self, tree: &Tree, typed: &str) -> Result<Vec<Part>> {
        let one = Part::named(tree, self.dataset, typed);
        let Some((first, last)) = typed.split_once("..").filter(|_| one.is_err()) else {
            return one.and_then(|part| part.check_is_of(tree, self.dataset).map(|()| vec![part]));
        };
        if first.is_empty() && last.is_empty() {
            return refuse(
                "a range needs its first or its last snapshot, as in FIRST..LAST, FIRST.. or ..LAST"
                    .to_owned(),
            );
        }
        let end = |name: &str, open: SnapshotId| -> Result<SnapshotId> {
            if name.is_empty() {
                return Ok(open);
            }
            let snapshot = find(tree, self.dataset, name)?;
            Part::showing(tree, self.dataset, snapshot).check_is_of(tree, self.dataset).map(|()| snapshot.id)
        };
        let ids = end(first, SnapshotId(0))?..=end(last, SnapshotId::END)?;
        if ids.is_empty() {
            return refuse(format!(
                "{} is newer than {}; name the older one first",
                quoted(first),
                quoted(last)
            ));
        }
        let own = tree.snapshots_of(self.dataset).own().filter(|snapshot| ids.contains(&snapshot.id));
        Ok(own.map(|snapshot| Part::showing(tree, self.dataset, snapshot)).collect())
    }

    fn deletable_parts(&self, tree: &Tree, typed: &str, holds: Holds) -> Result<Vec<Part>> {
        let parts = self.parts(tree, typed)?;
        parts.iter().try_for_each(|part| part.check_deletable(tree, holds)).map(|()| parts)
    }

    /// All or none. Their space is back when this returns. It works on a full pool. Gives their names.
    pub fn delete(&self, typed: &str, holds: Holds) -> Result<Vec<String>> {
        let manager = self.manager;
        let turn = manager.turn()?;
        let parts = self.deletable_parts(&manager.tree(), typed, holds)?;
        manager.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            parts.iter().try_for_each(|part| part.check_deletable(files.tree(), holds))?;
            record_deletion(files, &parts);
            Result::Ok(())
        })?;
        drop(turn);
        manager.after_deleting(&parts)?;
        Ok(parts.iter().map(|part| part.snapshot.name.clone()).collect())
    }

    /// What that would do.
    pub fn plan_deletion(&self, typed: &str, holds: Holds) -> Result<Deletion> {
        let mut tree = self.manager.tree();
        merge::finish(&mut tree);
        let parts = self.deletable_parts(&tree, typed, holds)?;
        let snapshots = parts.iter().map(|part| part.snapshot.name.clone()).collect();
        Ok(Deletion { snapshots, frees_bytes: freed_by(&tree, &parts) })
    }

    /// A snapshot that is held neither expires nor can be deleted.
    pub fn set_held(&self, name: &str, is_held: bool) -> Result<()> {
        let (manager, store) = (self.manager, self.manager.store());
        let _turn = manager.turn()?;
        let Part { snapshot, datasets } = Part::named(&manager.tree(), self.dataset, name)?;
        let covers = store.tree().snapshots.covers.clone();
        if datasets.iter().all(|&dataset| covers.is_held(snapshot.id, dataset) == is_held) {
            return Ok(());
        }
        manager.open.require(Feature::Datasets)?;
        store.admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            // `replicate` drops its own without the turn.
            Part::named(files.tree(), self.dataset, name)?;
            files.record(SnapshotOp::Hold { id: snapshot.id, datasets, is_held }.into());
            update_terms(files, |terms| terms.changed = Time::now());
            Result::Ok(())
        })?;
        Ok(store.log.commit(Scope::Metadata, Until::Durable)?)
    }
}
