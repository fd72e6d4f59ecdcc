//! Working in a child process, behind a front that only waits for its word.
//!
//! A process cannot end while one of its threads hangs in a FUSE filesystem. Its front can, so
//! whoever started the program gets an exit code and the end of its output all the same.

use std::io::{self, PipeWriter, Read, Write};

use rustix::process::{self, Signal, WaitOptions};

use super::sys::{self, Forked};

/// The child's way to its front. If it never uses it, the front exits as the child does.
pub struct Front(PipeWriter);

/// Returns only in the child.
pub fn step_behind() -> io::Result<Front> {
    let (mut heard, word) = io::pipe()?;
    if let Forked::Child = sys::fork()? {
        return Ok(Front(word));
    }
    drop(word);
    let mut code = [1];
    if heard.read_exact(&mut code).is_err()
        && let Ok(Some((_, status))) = process::wait(WaitOptions::empty())
    {
        // Only then does a shell end its script too.
        if status.terminating_signal() == Some(Signal::INT.as_raw()) {
            _ = process::kill_process(process::getpid(), Signal::INT);
        }
        code[0] = status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal)).unwrap_or(1)
            as u8;
    }
    std::process::exit(code[0].into())
}

impl Front {
    /// A signal that ends the front then ends this process too.
    pub fn share_fate(&self) -> io::Result<()> {
        Ok(process::set_parent_process_death_signal(Some(Signal::KILL))?)
    }

    /// Lets go of the terminal, and has the front exit with `code`.
    pub fn dismiss(mut self, code: u8) -> io::Result<()> {
        _ = io::stdout().flush();
        sys::detach_standard_streams()?;
        self.0.write_all(&[code])
    }
}
