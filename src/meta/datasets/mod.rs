//! Datasets: folders with settings, snapshots and a count of bytes of their own.
//!
//! A snapshot covers datasets, and their borders change while it lives. So an inode does not name its
//! dataset. It names a [`Lineage`], which tells its dataset as of each snapshot.

mod lineage;
mod op;
pub mod paths;
mod record;
mod table;

pub use lineage::{Lineage, LineageId};
pub use op::{DatasetOp, lineage_in};
pub(super) use op::{apply, describe};
pub use record::{Dataset, DatasetId, DatasetSettings, FastUse, MAX_DATASETS, Route};
pub use table::{Datasets, as_du_counts};
