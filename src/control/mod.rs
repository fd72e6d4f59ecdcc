//! The admin protocol: one set of requests, served by the daemon of a mounted
//! pool or, for one that is not mounted, by the asking process itself.

mod addresses;
mod advice;
mod client;
mod connection;
mod costs;
mod datasets;
mod deeds;
mod earlier;
mod events;
mod extras;
mod keys;
mod mounts;
mod naming;
mod orders;
pub mod protocol;
mod served;
mod service;
mod snapshots;
mod socket;
mod status;
mod troubles;
pub mod tunnel;
mod unmount;
mod wording;

pub use client::{Target, use_consent};
pub use connection::{Connection, Daemon, Input};
pub use costs::stranded_space;
pub use datasets::{DatasetReply, DatasetRequest};
pub use keys::{KeyList, KeyRequest, use_keys};
pub use mounts::{Manner, Mount, detach};
pub use protocol::{DiskTraffic, Done, Identity, JobOptions, JobReport, Layout, Remount, Request};
pub use served::Served;
pub use service::{Automation, Service};
pub use snapshots::{Channel, SnapshotReply, SnapshotRequest};
pub use socket::Server;
pub use status::{DiskState, DiskStatus, PoolState, Status};
pub use troubles::{DriveStatus, Trouble, TroubleKind};
pub use unmount::unmount;
