//! Snapshots: the tree as it was at earlier moments.
//!
//! A snapshot holds nothing when it is taken. Whatever changes after it leaves its old value in that
//! snapshot's *layer*, the first time only: an inode, an entry, or a range of a file. So a snapshot
//! sees, of each thing, the value in the first layer from its own on, and otherwise the present one.
//!
//! A snapshot covers some datasets, and an old value goes to the newest that covers its inode. The
//! layer of a deleted snapshot goes on counting until it has been merged into those before, and so
//! does the part of a layer whose dataset was taken out.

mod candidates;
mod catalog;
pub mod change;
mod covers;
mod delta;
mod digest;
mod facts;
mod keep;
mod layers;
pub mod merge;
mod op;
mod patchwork;
mod places;
pub mod restore;
mod retention;
mod schedule;
pub mod stake;
mod view;

pub use catalog::{
    Cursor, Hold, MAX_INO, MAX_SNAPSHOTS, MoreTerms, Origin, Partial, Role, Snapshot, SnapshotId,
    SnapshotUid, Snapshots, Stage, Terms, check_snapshot_name,
};
pub use change::Change;
pub use covers::{Nesting, SnapshotsOf, WEIGHT_OF_A_COVER};
pub use delta::{Delta, Step};
pub use digest::{DigestCache, TreeDigest};
pub use facts::Facts;
pub use layers::Name;
pub use op::SnapshotOp;
pub use patchwork::{Patch, Patchwork};
pub use places::Places;
pub use retention::LEAP;
pub use schedule::Schedule;
pub use view::{Moment, View};
