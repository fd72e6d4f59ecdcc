//! Where log lines go: to the terminal, and to syslog once in the background.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, Log, Metadata, Record};

use crate::base::{children, sys, warnings};

static IN_BACKGROUND: AtomicBool = AtomicBool::new(false);

struct Logger(env_logger::Logger);

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if record.level() == Level::Warn && record.target().starts_with("regen") {
            warnings::note(record.args().to_string());
        }
        if !IN_BACKGROUND.load(Ordering::Relaxed) {
            self.0.log(record);
        } else if self.0.matches(record) {
            sys::syslog(record.level(), &record.args().to_string());
        }
    }

    fn flush(&self) {}
}

fn init(program: &'static str, filter: &str) {
    let logger = env_logger::Builder::from_env(env_logger::Env::new().filter_or("REGENFS_LOG", filter))
        .format(move |out, record| {
            writeln!(
                out,
                "{program}: {}{}",
                if record.level() == Level::Warn { "warning: " } else { "" },
                record.args()
            )
        })
        .build();
    log::set_max_level(logger.filter().max(log::LevelFilter::Warn));
    _ = log::set_boxed_logger(Box::new(Logger(logger)));
    // A thread that dies would leave others waiting for it. The disks are safe at any instant.
    std::panic::set_hook(Box::new(|panic| {
        log::error!("internal error, stopping: {panic}");
        std::process::abort();
    }));
}

/// For a command: warnings and errors only.
pub fn init_terminal_log(program: &'static str) {
    init(program, "regenfs=warn,regenctl=warn");
}

pub fn init_daemon_log(foreground: bool) {
    init("regenfs", "regenfs=info");
    if !foreground {
        log::set_max_level(log::max_level().min(log::LevelFilter::Warn));
    }
}

/// Logs to syslog from now on, and keeps the terminal from the programs that are started.
pub fn leave_terminal() -> io::Result<()> {
    IN_BACKGROUND.store(true, Ordering::Relaxed);
    log::set_max_level(log::LevelFilter::Debug);
    children::apart(sys::detach_standard_streams)
}
