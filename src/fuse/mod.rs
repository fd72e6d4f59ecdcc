//! The mount: a thin adapter from fuser to the filesystem. No other module knows fuser.

mod adapter;
mod backlog;
mod convert;
mod mount;
mod permits;
mod reads;
mod reply;

pub use mount::{Flags, check_access, mount};
