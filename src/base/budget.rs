//! A number of bytes that threads borrow from and give back.

use std::sync::Arc;
use std::time::Duration;

use super::sync::{Condvar, Mutex};

pub struct Budget {
    total: usize,
    lent: Mutex<usize>,
    returned: Condvar,
    /// Held while waiting in `take`, so that a large loan is not starved.
    turn: Mutex<()>,
}

/// Borrowed bytes, given back on drop.
pub struct Loan {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub fn new(total: usize) -> Arc<Budget> {
        Arc::new(Budget { total, lent: Mutex::new(0), returned: Condvar::new(), turn: Mutex::new(()) })
    }

    pub fn total(&self) -> usize {
        self.total
    }

    /// Waits for `bytes`. A loan larger than the budget takes all of it.
    pub fn take(self: &Arc<Self>, bytes: usize) -> Loan {
        let _turn = self.turn.lock();
        loop {
            if let Some(loan) = self.take_within(bytes, Duration::from_secs(60)) {
                return loan;
            }
        }
    }

    pub fn take_within(self: &Arc<Self>, bytes: usize, patience: Duration) -> Option<Loan> {
        let bytes = bytes.min(self.total);
        let mut lent = self.lent.lock();
        if *lent + bytes > self.total && !patience.is_zero() {
            self.returned.wait_while_for(&mut lent, |lent| *lent + bytes > self.total, patience);
        }
        (*lent + bytes <= self.total).then(|| {
            *lent += bytes;
            Loan { budget: self.clone(), bytes }
        })
    }
}

impl Loan {
    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        let surplus = self.bytes.saturating_sub(bytes);
        self.bytes -= surplus;
        *self.budget.lent.lock() -= surplus;
        self.budget.returned.notify_all();
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
