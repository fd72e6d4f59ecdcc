//! A pool of threads that grows on demand, up to a limit.
//!
//! With a limit of zero, tasks run on the caller's thread at once. That is how
//! the simulator runs the real code deterministically.

use std::collections::VecDeque;
use std::sync::Arc;

use super::sync::{self, Answer, Condvar, Mutex, MutexGuard};

type Task = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    tasks: VecDeque<Task>,
    /// These wait until there are no others.
    deferred: VecDeque<Task>,
    threads: usize,
    idle: usize,
    closed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    Usual,
    Deferred,
}

pub struct Workers {
    name: &'static str,
    limit: usize,
    shared: Arc<(Mutex<Queue>, Condvar)>,
}

impl Workers {
    pub fn new(name: &'static str, limit: usize) -> Workers {
        Workers { name, limit, shared: Arc::default() }
    }

    pub fn spawn(&self, task: impl FnOnce() + Send + 'static) {
        self.spawn_as(Priority::Usual, task);
    }

    fn spawn_as(&self, priority: Priority, task: impl FnOnce() + Send + 'static) {
        if self.limit == 0 {
            return task();
        }
        let mut queue = self.shared.0.lock();
        match priority {
            Priority::Usual => queue.tasks.push_back(Box::new(task)),
            Priority::Deferred => queue.deferred.push_back(Box::new(task)),
        }
        if queue.tasks.len() + queue.deferred.len() > queue.idle && queue.threads < self.limit {
            let shared = self.shared.clone();
            match sync::spawn(self.name, move || work(&shared.0, &shared.1)) {
                Ok(()) => queue.threads += 1,
                Err(error) => assert!(queue.threads > 0, "cannot start a thread: {error}"),
            }
        }
        drop(queue);
        self.shared.1.notify_one();
    }

    pub fn call<T: Send + 'static>(&self, task: impl FnOnce() -> T + Send + 'static) -> Answer<T> {
        self.call_as(Priority::Usual, task)
    }

    pub fn call_as<T: Send + 'static>(
        &self,
        priority: Priority,
        task: impl FnOnce() -> T + Send + 'static,
    ) -> Answer<T> {
        let (promise, answer) = sync::promise();
        self.spawn_as(priority, move || promise.keep(task()));
        answer
    }
}

fn work(queue: &Mutex<Queue>, wake: &Condvar) {
    let mut queue = queue.lock();
    loop {
        if let Some(task) = queue.tasks.pop_front().or_else(|| queue.deferred.pop_front()) {
            MutexGuard::unlocked(&mut queue, task);
        } else if queue.closed {
            return;
        } else {
            queue.idle += 1;
            wake.wait(&mut queue);
            queue.idle -= 1;
        }
    }
}

/// Threads finish the queue and exit. They are not joined: one may be stuck on a hung disk.
impl Drop for Workers {
    fn drop(&mut self) {
        self.shared.0.lock().closed = true;
        self.shared.1.notify_all();
    }
}

#[test]
fn deferred_tasks_run_in_order_after_all_others_and_also_once_the_pool_is_dropped() {
    let workers = Workers::new("test", 1);
    let (open, gate) = sync::promise();
    let (ran, order) = std::sync::mpsc::channel();
    workers.spawn(move || _ = gate.take());
    for (index, priority) in [Priority::Deferred, Priority::Usual].repeat(2).into_iter().enumerate() {
        let ran = ran.clone();
        workers.spawn_as(priority, move || ran.send(index).unwrap());
    }
    drop((workers, ran));
    open.keep(());
    assert_eq!(Vec::from_iter(order), [1, 3, 0, 2]);
}
