//! The tree of files and segments, and its journal and checkpoints.
//!
//! The tree changes only by [`Op`]s, so it always equals a replay of the log.
//! Every active disk holds the whole log: a checkpoint, which is the shortest
//! list of ops that builds the tree, and the journal of commits since.

mod apply;
pub mod checkpoint;
mod columns;
pub mod datasets;
mod directory;
mod files;
pub mod footprint;
mod hints;
mod holdings;
mod inode;
mod journal;
mod op;
mod range_map;
mod recover;
mod replay;
pub mod replicas;
mod safeguards;
mod segments;
mod settings;
pub mod snapshots;
mod survey;
mod table;
mod tree;

pub use columns::Columns;
pub use directory::{Directory, is_fit_name};
pub use files::{frame_file, parse_file};
pub use holdings::{Holdings, Waste};
pub use inode::{
    Attrs, Body, Extent, Ino, Inode, MAX_FILE_SIZE, MAX_NAME, Time, are_fit_xattrs, is_fit_target,
};
pub use journal::{Journal, NoQuorum};
pub use op::{Move, NewBody, Op};
pub use range_map::{Piece, RangeMap};
pub use recover::{RecoverError, Strictness, Trial, recover, try_loading};
pub use safeguards::{PlaceId, Safeguards};
pub use segments::{Reference, Segments, Usage};
pub use settings::{Agenda, ScrubProgress, ScrubSummary, Settings};
pub use survey::Survey;
pub use table::Digest;
pub use tree::{COMPRESSION_XATTR, Tree};

pub const WRITTEN_SEPARATELY: &str = "it was written separately from the others, and may hold files that they lack; see the runbook before you reuse it";
pub const NEWEST_UNREADABLE: &str = "its log is damaged, and does not give the newest changes";
