//! What the tests share.

mod data;
mod devices;
mod hosts;
mod machine;
mod pool;
mod ports;
#[cfg(feature = "s3")]
pub mod provider;
pub mod s3;
mod samba;
mod sshd;

use std::process::{Command, Output};
use std::time::{Duration, Instant};

pub use data::{Files, MIB, bytes, digest, files_under, flip, has_recorded, shards_on, size_under};
pub use devices::{Device, Tmpfs};
pub use hosts::{Condition, Hosts, Line};
pub use machine::{on_a_users_machine, with_helpers};
pub use pool::{Pool, REGENCTL, REGENFS, Ran, SEALED_AND_SHRUNK, mounts, regenctl, run};
pub use samba::Samba;
pub use sshd::Sshd;

/// `quick`, or `full` under `REGENFS_FULL=1`.
pub fn scaled<T>(quick: T, full: T) -> T {
    if std::env::var_os("REGENFS_FULL").is_some_and(|value| value == "1") { full } else { quick }
}

pub fn require_root() {
    assert!(rustix::process::geteuid().is_root(), "this test needs root; run it through tools/test");
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(scaled(90, 600));
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// Runs a command that must succeed, and gives its standard output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}; tools/test installs what the tests need"));
    let stdout = String::from_utf8_lossy(&stdout).into_owned();
    assert!(status.success(), "{command:?}: {status}\n{stdout}{}", String::from_utf8_lossy(&stderr));
    stdout
}

/// Runs a bash script in `folder`. Any command that fails fails the test.
#[track_caller]
pub fn shell(folder: &std::path::Path, script: &str) -> String {
    succeed(
        Command::new("bash").args(["-euo", "pipefail", "-c", script]).current_dir(folder).env("LC_ALL", "C"),
    )
}

/// Every set of `size` numbers below `count`.
pub fn subsets(count: usize, size: usize) -> Vec<Vec<usize>> {
    let sets = (0u32..1 << count).filter(|bits| bits.count_ones() as usize == size);
    sets.map(|bits| (0..count).filter(|number| bits >> number & 1 == 1).collect()).collect()
}
