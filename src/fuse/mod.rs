//! The mount: a thin adapter from fuser to the filesystem. No other module knows fuser.

mod adapter;
mod backlog;
mod cache;
mod changes;
mod convert;
mod flags;
mod holes;
mod mount;
mod permits;
mod reads;
mod refusals;
mod reply;
mod requester;

pub use flags::{Audience, Flags};
pub use mount::{check_access, mount};
