//! What admins do with datasets: making and dissolving them, their settings, and where the space went.
//!
//! The tree counts and keeps by itself, and the filesystem guards the borders. Paths are from the pool's root.

mod dissolve;
mod forming;
mod settings;
mod usage;

use crate::base::text;
use crate::jobs::{JobError, refuse};
use crate::meta::datasets::{DatasetId, DatasetOp, paths};
use crate::meta::snapshots::Moment;
use crate::meta::{Ino, Tree};
use crate::snapshots::IS_REPLICA;
use crate::store::Files;
pub use dissolve::Dissolution;
pub use forming::Creation;
pub use settings::{SettingChange, SettingValue, values};
pub use usage::{DatasetUsage, QuotaStatus, Usage, kept_by_all_snapshots, quotas, usage};

type Result<T> = std::result::Result<T, JobError>;

fn plain(path: &[u8]) -> String {
    text::plain(&paths::join(&paths::names(path)))
}

/// The innermost dataset on the way to `path`, and its own path.
pub fn holding(tree: &Tree, path: &[u8]) -> (DatasetId, Vec<u8>) {
    let names = paths::names(path);
    let inos =
        tree.view(Moment::Shown).map_or(vec![Ino::ROOT], |view| paths::follow(view, Ino::ROOT, &names));
    let depth = inos.iter().rposition(|&ino| tree.datasets.exists(DatasetId(ino))).unwrap_or(0);
    (DatasetId(inos[depth]), paths::join(&names[..depth]))
}

/// The dataset at `path`, which for `/` is the pool.
pub fn find(tree: &Tree, path: &[u8]) -> Result<DatasetId> {
    let (dataset, found) = holding(tree, path);
    if paths::names(&found).len() < paths::names(path).len() {
        return refuse(format!(
            "{} is no dataset; `regenctl dataset list` shows those that exist, and `regenctl dataset create` makes one of a folder",
            plain(path)
        ));
    }
    Ok(dataset)
}

fn check_not_a_replica(tree: &Tree) -> Result<()> {
    if tree.snapshots.is_replica() { refuse(IS_REPLICA.to_owned()) } else { Ok(()) }
}

/// Drops the lineages of some datasets that no inode has any more.
fn tidy(files: &mut Files, datasets: &[DatasetId]) {
    let all = &files.tree().datasets;
    let unused: Vec<_> =
        datasets.iter().flat_map(|&id| all.lineages_of(id)).filter(|&id| all.is_unused(id)).collect();
    unused.into_iter().for_each(|id| files.record(DatasetOp::Lineage(id, None).into()));
}
