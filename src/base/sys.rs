//! The system calls that no safe wrapper offers.

use std::ffi::CString;
use std::io;

pub enum Forked {
    Parent,
    Child,
}

/// Forks. Refuses once the process has a second thread, whose locks the child would inherit.
pub fn fork() -> io::Result<Forked> {
    if std::fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("cannot fork a process with several threads"));
    }
    // SAFETY: this is the only thread, so the child's copy of memory is consistent.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => Ok(Forked::Child),
        _ => Ok(Forked::Parent),
    }
}

/// Gives the calling thread a table of descriptors of its own.
pub fn unshare_descriptors() -> io::Result<()> {
    // SAFETY: no memory is touched. The one caller lets no descriptor pass between its thread and the others.
    if unsafe { libc::unshare(libc::CLONE_FILES) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn syslog(level: log::Level, message: &str) {
    let priority = match level {
        log::Level::Error => libc::LOG_ERR,
        log::Level::Warn => libc::LOG_WARNING,
        log::Level::Info => libc::LOG_INFO,
        log::Level::Debug | log::Level::Trace => libc::LOG_DEBUG,
    };
    if let Ok(message) = CString::new(message) {
        // SAFETY: the identity is static, and the format takes exactly the one C string given.
        unsafe {
            libc::openlog(c"regenfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON);
            libc::syslog(priority, c"%s".as_ptr(), message.as_ptr());
        }
    }
}
