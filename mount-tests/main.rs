//! Black-box tests, through real mounts and the two programs.
//!
//! They need root, for loop devices and a second user, and fail without it;
//! `tools/test` arranges that. `REGENFS_FULL=1` runs them at full size.

mod admin;
mod bad_input;
mod basics;
#[cfg(feature = "s3")]
mod buckets;
mod codes;
mod compression;
mod datasets;
mod disks;
mod domains;
mod encryption;
mod far;
mod fast;
mod files;
mod frozen;
mod harm;
mod linux;
mod membership;
mod mounting;
mod network;
mod plans;
mod power_cuts;
mod read_ahead;
mod reads;
#[cfg(feature = "s3")]
mod remote;
mod repair;
mod replicas;
mod sleep;
mod slips;
mod snapshots;
mod space;
mod spare_space;
mod stress;
mod suites;
mod support;
mod waiting;
