//! A number of bytes that threads borrow from and give back.

use std::sync::Arc;
use std::time::Duration;

use super::sync::{Condvar, Mutex};

pub struct Budget {
    total: usize,
    /// Below zero when more was granted than is lent.
    lent: Mutex<isize>,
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

    /// The same, if there is that much now.
    pub fn try_take(self: &Arc<Self>, bytes: usize) -> Option<Loan> {
        self.take_within(bytes, Duration::ZERO)
    }

    /// All of `bytes`, if that leaves `rest` for others.
    pub fn try_take_leaving(self: &Arc<Self>, bytes: usize, rest: usize) -> Option<Loan> {
        if bytes + rest > self.total {
            return None;
        }
        let mut loan = self.try_take(bytes + rest)?;
        loan.shrink_to(bytes);
        Some(loan)
    }

    pub fn take_within(self: &Arc<Self>, bytes: usize, patience: Duration) -> Option<Loan> {
        let bytes = bytes.min(self.total);
        let fits = |lent: &isize| lent + bytes as isize <= self.total as isize;
        let mut lent = self.lent.lock();
        if !fits(&lent) && !patience.is_zero() {
            self.returned.wait_while_for(&mut lent, |lent| !fits(lent), patience);
        }
        fits(&lent).then(|| {
            *lent += bytes as isize;
            Loan { budget: self.clone(), bytes }
        })
    }

    /// Has the bytes of a `loan` from another budget to lend too, while `work` runs.
    pub fn enlarged_by<T>(&self, loan: Option<Loan>, work: impl FnOnce() -> T) -> T {
        let bytes = loan.as_ref().map_or(0, |loan| loan.bytes as isize);
        *self.lent.lock() -= bytes;
        self.returned.notify_all();
        let result = work();
        *self.lent.lock() += bytes;
        result
    }
}

impl Loan {
    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        let surplus = self.bytes.saturating_sub(bytes);
        self.bytes -= surplus;
        *self.budget.lent.lock() -= surplus as isize;
        self.budget.returned.notify_all();
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[test]
fn a_loan_that_must_leave_a_rest_is_whole_or_refused() {
    let budget = Budget::new(100);
    assert!(budget.try_take_leaving(200, 0).is_none());
    let first = budget.try_take_leaving(40, 30).unwrap();
    assert!(budget.try_take_leaving(31, 30).is_none());
    let _second = budget.try_take_leaving(30, 30).unwrap();
    assert!(budget.try_take(31).is_none() && budget.try_take(30).is_some());
    drop(first);
    assert!(budget.try_take(70).is_some());
}
