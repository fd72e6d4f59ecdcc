//! Snapshots: the tree as it was at earlier moments.
//!
//! A snapshot holds nothing when it is taken. Whatever changes after it leaves its old value in that
//! snapshot's *layer*, the first time only: an inode, an entry, or a range of a file. So a snapshot
//! sees, of each thing, the value in the first layer from its own on, and otherwise the present one.
//!
//! The layer of a deleted snapshot goes on counting, until it has been merged into the one before.

mod catalog;
pub mod change;
mod delta;
mod digest;
mod facts;
mod keep;
mod layers;
pub mod merge;
mod op;
mod places;
mod retention;
mod schedule;
pub mod stake;
mod view;

pub use catalog::{
    Cursor, Hold, MAX_INO, MAX_SNAPSHOTS, Origin, Partial, Role, Snapshot, SnapshotId, SnapshotUid,
    Snapshots, Stage, Terms, check_snapshot_name,
};
pub use change::Change;
pub use delta::{Delta, Step};
pub use digest::{DigestCache, TreeDigest};
pub use facts::Facts;
pub use layers::Name;
pub use op::SnapshotOp;
pub use places::Places;
pub use retention::LEAP;
pub use schedule::Schedule;
pub use view::{Moment, View};
