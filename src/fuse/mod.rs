//! The mount: a thin adapter from fuser to the filesystem. No other module knows fuser.

mod adapter;
mod convert;
mod mount;
mod reply;
mod understudy;

pub use mount::{Flags, check_access, mount};
