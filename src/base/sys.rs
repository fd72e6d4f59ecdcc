//! The system calls that no safe wrapper offers.

use std::ffi::CString;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

static OUTPUT_WAS_CLOSED: AtomicBool = AtomicBool::new(false);

extern "C" fn look_at_output() {
    // SAFETY: it only asks about a descriptor, which need not exist.
    OUTPUT_WAS_CLOSED
        .store(unsafe { libc::fcntl(libc::STDOUT_FILENO, libc::F_GETFD) } < 0, Ordering::Relaxed);
}

/// It runs before Rust's runtime, which puts /dev/null in the place of a closed stream.
#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = look_at_output;

/// Whether the program was started without a standard output.
pub fn output_was_closed() -> bool {
    OUTPUT_WAS_CLOSED.load(Ordering::Relaxed)
}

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

pub fn detach_standard_streams() -> io::Result<()> {
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    Ok(rustix::stdio::dup2_stderr(&null)?)
}

/// Gives the calling thread a table of descriptors of its own.
pub fn unshare_descriptors() -> io::Result<()> {
    // SAFETY: no memory is touched. The one caller lets no descriptor pass between its thread and the others.
    if unsafe { libc::unshare(libc::CLONE_FILES) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Has the cached pages of `file` written, and waits for them. That makes nothing durable.
/// An error that it reports may not come again at the next sync.
pub fn write_back(file: &std::fs::File) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: no memory is touched.
    if unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) } == 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    // Where a sandbox lacks the call, the sync does the work.
    if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) { Ok(()) } else { Err(error) }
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

/// The user at the other end of a Unix socket. Unlike the safe wrapper, it allows for a process in another namespace.
pub fn peer_uid(socket: impl AsFd) -> io::Result<u32> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut len = size_of::<libc::ucred>() as libc::socklen_t;
    let socket = socket.as_fd().as_raw_fd();
    // SAFETY: the kernel writes at most `len` bytes, which is the size of `peer`.
    match unsafe {
        libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, (&raw mut peer).cast(), &mut len)
    } {
        0 => Ok(peer.uid),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The end and the inode number of the first shared mapping of a file from `address` on, asked of
/// an open /proc/PID/maps. It fails before Linux 6.11, which has `PROCMAP_QUERY`.
pub fn next_shared_mapping(maps: impl AsFd, address: u64) -> io::Result<Option<(u64, u64)>> {
    const SHARED_FILE_AT_OR_AFTER: u64 = 0x08 | 0x10 | 0x20;
    type Query = [u64; 13];
    let mut query: Query = [0; 13];
    query[..3].copy_from_slice(&[size_of::<Query>() as u64, SHARED_FILE_AT_OR_AFTER, address]);
    // SAFETY: `query` has the size that it states, and its pointers are null with lengths of 0.
    match unsafe {
        libc::ioctl(maps.as_fd().as_raw_fd(), libc::_IOWR::<Query>(b'f'.into(), 17), &raw mut query)
    } {
        0 => Ok(Some((query[4], query[8]))),
        _ => match io::Error::last_os_error() {
            error if error.kind() == io::ErrorKind::NotFound => Ok(None),
            error => Err(error),
        },
    }
}

/// Has all threads share one heap, and take large blocks from the system. Each would otherwise keep what it has freed.
pub fn share_one_heap() {
    // SAFETY: these only set numbers in the allocator, under its lock.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}

/// Has the 16 MiB that each thread of a mount keeps for requests come straight from the system, which gives only the
/// pages that are used. By itself the allocator would take them from a heap, and at times clear every page.
pub fn map_request_buffers() {
    // SAFETY: these only set numbers in the allocator, under its lock.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 16 << 20);
        // Twice that, as it has it when it chooses for itself.
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 20);
    }
}

/// Gives the free pages of the heap back to the system.
pub fn trim_heap() {
    // SAFETY: it touches no memory that is in use.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}

fn byte_lock(kind: i32, range: &Range<i64>) -> libc::flock {
    // SAFETY: it is plain numbers, for which zero is a value.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_whence) = (kind as _, libc::SEEK_SET as _);
    (lock.l_start, lock.l_len) = (range.start as _, (range.end - range.start) as _);
    lock
}

/// Takes a shared lock on one byte, which lasts for as long as this opening of the file.
pub fn mark_byte(file: impl AsFd, at: i64) -> io::Result<()> {
    let lock = byte_lock(libc::F_RDLCK, &(at..at + 1));
    // SAFETY: the command reads one such structure.
    let result = unsafe { libc::fcntl(file.as_fd().as_raw_fd(), libc::F_OFD_SETLK, &lock) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Whether another opening of the file has a lock in `range`.
pub fn is_any_marked(file: impl AsFd, range: Range<i64>) -> bool {
    let mut lock = byte_lock(libc::F_WRLCK, &range);
    // SAFETY: the command reads and writes one such structure.
    let result = unsafe { libc::fcntl(file.as_fd().as_raw_fd(), libc::F_OFD_GETLK, &mut lock) };
    !range.is_empty() && result == 0 && i32::from(lock.l_type) != libc::F_UNLCK
}

/// Has `command` run in a session of its own, so without a terminal, and be killed when the thread that starts it ends.
pub fn seclude(command: &mut Command) {
    let prepare = || {
        rustix::process::setsid()?;
        Ok(rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?)
    };
    // SAFETY: it makes two system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(prepare) };
}

/// That of the filesystem which `file` is on. Linux tells it since 6.9.
pub fn filesystem_uuid(file: impl AsFd) -> Option<u128> {
    /// A length, and the bytes.
    type Answer = [u8; 17];
    let mut answer: Answer = [0; 17];
    // SAFETY: the kernel writes one `Answer`.
    let result =
        unsafe { libc::ioctl(file.as_fd().as_raw_fd(), libc::_IOR::<Answer>(0x15, 0), &raw mut answer) };
    let [len, uuid @ ..] = answer;
    if result == 0 && len == 16 { Some(u128::from_be_bytes(uuid)) } else { None }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lease {
    Taken,
    /// Somebody has the file open for writing.
    Refused,
    /// The filesystem has none, or gives this user none.
    Unavailable,
}

/// Asks for a read lease, which lasts until `file` is closed. Whoever then opens the file for writing waits, and breaks it.
pub fn lease(file: impl AsFd) -> Lease {
    const SET_SIGNAL: i32 = 10;
    let file = file.as_fd().as_raw_fd();
    // SAFETY: both commands take a number. The signal for a broken lease becomes one that is ignored.
    let is_taken = unsafe {
        libc::fcntl(file, SET_SIGNAL, libc::SIGURG) == 0
            && libc::fcntl(file, libc::F_SETLEASE, libc::F_RDLCK) == 0
    };
    match () {
        () if is_taken => Lease::Taken,
        () if io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock => Lease::Refused,
        () => Lease::Unavailable,
    }
}

/// Whether that lease is unbroken.
pub fn has_lease(file: impl AsFd) -> bool {
    // SAFETY: it only asks about a descriptor.
    unsafe { libc::fcntl(file.as_fd().as_raw_fd(), libc::F_GETLEASE) == libc::F_RDLCK }
}
