//! Giving space back and putting files in order, and the work that is left for the jobs.

pub mod alarms;
pub mod defragment;
pub mod relocate;
pub mod removal;
pub mod rewrite;
pub mod victims;
