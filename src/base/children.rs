//! Running other programs without handing them the disks.
//!
//! A child starts with a copy of every descriptor, and closes them when it executes. Closing a file
//! of a hung network filesystem hangs too, and until then the child holds the disks' locks. So
//! children are started from a thread that parted from the process's descriptors before any disk was open.

use std::io;
use std::sync::OnceLock;
use std::sync::mpsc::{self, Sender};

use super::sys;

type Launch = Box<dyn FnOnce() + Send>;

static PARENT: OnceLock<Sender<Launch>> = OnceLock::new();

/// Starts that thread. It keeps the descriptors that are open now.
pub fn prepare() -> io::Result<()> {
    let (sender, tasks) = mpsc::channel::<Launch>();
    let (parted, has_parted) = mpsc::channel();
    std::thread::Builder::new().name("children".to_owned()).spawn(move || {
        _ = parted.send(sys::unshare_descriptors());
        // A thread shares the descriptors of the one that starts it.
        tasks.into_iter().for_each(|task| _ = std::thread::Builder::new().spawn(task));
    })?;
    has_parted.recv().map_err(io::Error::other)??;
    _ = PARENT.set(sender);
    Ok(())
}

/// Runs `work` with that thread's descriptors, or with the process's if there is no such thread.
/// A descriptor means nothing on the other side, so none goes in or comes out, and nothing is logged there.
pub fn apart<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    let Some(parent) = PARENT.get() else { return work() };
    let (sender, result) = mpsc::channel();
    _ = parent.send(Box::new(move || _ = sender.send(work())));
    result.recv().map_err(|_| io::Error::other("cannot start a thread"))?
}
