//! Those who wait for a commit.
//!
//! Each is an entry in a queue, and holds no thread. It first waits for its own seals, apart from
//! any commit, so that a small fsync does not wait for a neighbour's large one. All that are ready
//! then share one commit.

use crate::base::sync::Mutex;
use crate::base::workers::Workers;
use crate::meta::Ino;
use crate::pool::Env;
use crate::store::log::Log;
use crate::store::write::sealing::Awaited;
use crate::store::{Result, Scope};

struct Waiter {
    seals: Awaited,
    /// Files with a rest that is small enough for the log.
    rest: Vec<Ino>,
    done: Box<dyn FnOnce(Result<()>) + Send>,
}

#[derive(Default)]
struct WaiterQueue {
    waiting: Vec<Waiter>,
    /// Whether a thread is committing for them, and will look again afterwards.
    is_served: bool,
}

pub struct Waiters {
    queue: Mutex<WaiterQueue>,
    server: Workers,
}

impl Waiters {
    pub fn new(env: &Env) -> Waiters {
        Waiters { queue: Mutex::default(), server: env.workers("commit", 1) }
    }
}

impl Log {
    /// Calls `done` once `scope` is durable, or cannot be made so.
    ///
    /// If no commit is under way, this thread makes the one that it needs, which saves a hand-over.
    /// So however many wait, one thread at most is held.
    pub fn commit_then(&self, scope: Scope, done: impl FnOnce(Result<()>) + Send + 'static) {
        match scope {
            Scope::Aged if self.state.is_writable() => self.state.edit().flush_aged(),
            Scope::Sealing => {
                let seals = self.state.read().sealing.all();
                _ = self.state.await_seals(seals);
            }
            Scope::Everything => {
                let rounds = self.state.read().accesses.rounds();
                (0..rounds)
                    .take_while(|_| self.state.is_writable())
                    .for_each(|_| self.state.edit().record_some_accesses());
            }
            _ => {}
        }
        let (seals, rest) = self.state.edit().flush(scope);
        self.waiters.queue.lock().waiting.push(Waiter { seals, rest, done: Box::new(done) });
        self.serve_waiters();
    }

    /// Waits until all that is written is in the tree, but for rests that are small enough for the log. Gives the files with those.
    pub(in crate::store) fn land_most(&self) -> Result<Vec<Ino>> {
        let (seals, rest) = self.state.edit().flush(Scope::Everything);
        self.state.await_seals(seals).map(|()| rest)
    }

    /// Has the waiters looked at, on another thread, since some may be ready.
    pub(in crate::store) fn wake_waiters(&self) {
        let queue = self.waiters.queue.lock();
        if !queue.is_served && !queue.waiting.is_empty() {
            drop(queue);
            let log = self.me.upgrade().expect("a Log lives in an Arc");
            self.waiters.server.spawn(move || log.serve_waiters());
        }
    }

    /// Takes the waiters whose seals have landed or failed, each with that outcome. None, while others are being served.
    fn take_ready(&self) -> Vec<(Waiter, Result<()>)> {
        let mut queue = self.waiters.queue.lock();
        if queue.is_served {
            return Vec::new();
        }
        let state = self.state.read();
        let mut ready = Vec::new();
        for waiter in std::mem::take(&mut queue.waiting) {
            match state.sealing.outcome(waiter.seals) {
                Some(outcome) => ready.push((waiter, outcome)),
                None => queue.waiting.push(waiter),
            }
        }
        queue.is_served = !ready.is_empty();
        ready
    }

    fn serve_waiters(&self) {
        let ready = self.take_ready();
        if ready.is_empty() {
            return;
        }
        let mut state = self.state.edit();
        for (waiter, _) in ready.iter().filter(|(_, sealed)| sealed.is_ok()) {
            waiter.rest.iter().for_each(|&ino| state.require(ino));
        }
        drop(state);
        let committed = self.hold_commits().commit();
        self.waiters.queue.lock().is_served = false;
        self.wake_waiters();
        for (waiter, sealed) in ready {
            (waiter.done)(committed.and(sealed));
        }
    }
}
