//! The admin protocol: one set of requests, served by the daemon of a mounted
//! pool or, for one that is not mounted, by the asking process itself.

mod advice;
mod client;
mod events;
mod mounts;
pub mod protocol;
mod service;
mod socket;
mod status;

pub use client::{Connection, Target, unmount};
pub use mounts::{Mount, detach};
pub use protocol::{Done, Identity, JobOptions, JobReport, Request};
pub use service::Service;
pub use socket::Server;
pub use status::{DiskState, DiskStatus, PoolState, Status};
