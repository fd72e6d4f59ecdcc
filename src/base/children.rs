//! Running other programs without handing them the disks.
//!
//! A child starts with a copy of every descriptor, and closes them when it executes. Closing a file
//! of a hung network filesystem hangs too, and until then the child holds the disks' locks. So
//! children are started from a thread that parted from the process's descriptors before any disk was open.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsRawFd, RawFd};
use std::process::{Command, ExitStatus};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};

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

/// A program that runs beside this one, without a terminal. It and its children end with this, or with the process.
pub struct Attendant(Arc<Fate>);

#[derive(Default)]
struct Fate {
    /// Its id until it has ended, and then how it has.
    state: Mutex<(Option<Pid>, Option<ExitStatus>)>,
    ended: Condvar,
}

/// The other ends of its standard streams.
pub struct Pipes {
    pub input: PipeWriter,
    pub output: PipeReader,
    pub errors: PipeReader,
}

/// The same pipe, for a thread that may have descriptors of its own.
fn reach(pipe: RawFd, is_written: bool) -> io::Result<File> {
    File::options().read(!is_written).write(is_written).open(format!("/proc/self/fd/{pipe}"))
}

pub fn attend(command: Command) -> io::Result<(Attendant, Pipes)> {
    let ((stdin, input), (output, stdout), (errors, stderr)) = (io::pipe()?, io::pipe()?, io::pipe()?);
    let theirs = [stdin.as_raw_fd(), stdout.as_raw_fd(), stderr.as_raw_fd()];
    let attendant = Attendant(Arc::default());
    let (fate, (sender, started)) = (attendant.0.clone(), mpsc::channel());
    let start = move || {
        // It has their ends of the pipes, which it must not keep.
        let mut command = command;
        sys::seclude(&mut command);
        command
            .stdin(reach(theirs[0], false)?)
            .stdout(reach(theirs[1], true)?)
            .stderr(reach(theirs[2], true)?)
            .spawn()
    };
    let watch = move || match start() {
        Err(error) => _ = sender.send(Err(error)),
        Ok(mut child) => {
            let pid = Pid::from_child(&child);
            fate.state.lock().0 = Some(pid);
            _ = sender.send(Ok(()));
            // Until it is reaped, its id is nobody else's.
            let wait = || waitid(WaitId::Pid(pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT);
            _ = rustix::io::retry_on_intr(wait);
            let mut state = fate.state.lock();
            _ = kill_process_group(pid, Signal::KILL);
            *state = (None, child.wait().ok());
            fate.ended.notify_all();
        }
    };
    match PARENT.get() {
        Some(parent) => _ = parent.send(Box::new(watch)),
        None => _ = std::thread::Builder::new().name("attendant".to_owned()).spawn(watch)?,
    }
    started.recv().map_err(|_| io::Error::other("cannot start a thread"))??;
    drop((stdin, stdout, stderr));
    Ok((attendant, Pipes { input, output, errors }))
}

impl Attendant {
    pub fn kill(&self) {
        self.0.state.lock().0.inspect(|&pid| _ = kill_process_group(pid, Signal::KILL));
    }

    /// `None` if it does not end in that `time`.
    pub fn status_within(&self, time: Duration) -> Option<ExitStatus> {
        let mut state = self.0.state.lock();
        self.0.ended.wait_while_for(&mut state, |state| state.0.is_some(), time);
        state.1
    }
}

impl Drop for Attendant {
    fn drop(&mut self) {
        self.kill();
    }
}
