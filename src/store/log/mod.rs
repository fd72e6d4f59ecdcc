//! The tree with its uncommitted ops, and the commits that make them durable.

pub mod commit;
pub mod epoch;
pub mod hold;
pub mod ledger;
pub mod timer;
pub mod waiters;
