//! Giving space back and putting files in order.

pub mod defragment;
pub mod relocate;
pub mod removal;
pub mod rewrite;
pub mod victims;
