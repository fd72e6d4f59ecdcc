//! Running the system's `ssh`, and saying why it has ended.
//!
//! It has no terminal, so it can ask nothing: a link must come back by itself, at night and at boot.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::address::{FarAddress, Login, harmless, quote};
use super::link::{Broken, Carrier, Link, Streams};
use super::protocol::TIMING;
use crate::base::children::{self, Attendant};
use crate::base::text::shell_word;
use crate::disk::SECRET_VARIABLES;
use crate::disk::descriptors::patiently;

pub const SSH_VARIABLE: &str = "REGENFS_SSH";
/// For OpenSSH. The far machine gets nothing of this one. Options in the variable come first, and so prevail.
const OPTIONS: [&str; 6] = [
    "BatchMode=yes",
    "RequestTTY=no",
    "ForwardAgent=no",
    "ForwardX11=no",
    "ClearAllForwardings=yes",
    "RemoteCommand=none",
];
const MAX_STDERR: usize = 2 << 10;
const SHOWN: usize = 300;
/// An ssh whose output has ended.
const ENDS_WITHIN: Duration = Duration::from_secs(2);
/// sshd begins to turn connections away when ten have not logged in yet.
const LOGINS_AT_ONCE: usize = 6;

static LOGINS: Mutex<BTreeMap<String, usize>> = Mutex::new(BTreeMap::new());
static LOGGED_IN: Condvar = Condvar::new();

/// The end of a stream, and whether it is complete.
type Tail = (Mutex<(Vec<u8>, bool)>, Condvar);

struct Ssh {
    login: Login,
    process: Attendant,
    stderr: Arc<Tail>,
}

fn command(address: &FarAddress) -> Command {
    let named = std::env::var(SSH_VARIABLE).ok().filter(|named| !named.trim().is_empty());
    let ssh = named.unwrap_or("ssh".to_owned());
    let mut command = Command::new("/bin/sh");
    command.args(["-c", &format!("exec {ssh} \"$@\""), "ssh"]);
    if ssh.split_whitespace().next().is_some_and(|program| program.rsplit('/').next() == Some("ssh")) {
        command.args(OPTIONS.iter().flat_map(|option| ["-o", option]));
    }
    let line = [&b"regenctl serve --disk "[..], &quote(OsStr::from_bytes(&address.path))].concat();
    command.args(address.login.arguments()).arg(OsString::from_vec(line));
    SECRET_VARIABLES.iter().for_each(|name| _ = command.env_remove(name));
    command.env("SSH_ASKPASS_REQUIRE", "never").env_remove("SSH_ASKPASS");
    command
}

fn start(address: &FarAddress) -> io::Result<Streams> {
    let (process, pipes) = patiently(|| children::attend(command(address)))?;
    let stderr: Arc<Tail> = Arc::default();
    let (tail, mut errors) = (stderr.clone(), pipes.errors);
    std::thread::Builder::new().name("ssh-errors".to_owned()).spawn(move || {
        // A banner comes first, and the cause last.
        let mut piece = [0; 1024];
        while let Ok(len @ 1..) = errors.read(&mut piece) {
            let kept = &mut tail.0.lock().0;
            kept.extend(&piece[..len]);
            kept.drain(..kept.len().saturating_sub(MAX_STDERR));
        }
        tail.0.lock().1 = true;
        tail.1.notify_all();
    })?;
    let carrier = Box::new(Ssh { login: address.login.clone(), process, stderr });
    Ok(Streams { input: Box::new(pipes.output), output: Box::new(pipes.input), carrier })
}

pub fn dial(address: &FarAddress, must_stop: &dyn Fn() -> bool) -> Result<Link, Broken> {
    let host = address.login.host();
    let mut logins = LOGINS.lock();
    while logins.get(&host) >= Some(&LOGINS_AT_ONCE) && !must_stop() {
        LOGGED_IN.wait_for(&mut logins, Duration::from_millis(100));
    }
    *logins.entry(host.clone()).or_default() += 1;
    drop(logins);
    let streams = start(address).map_err(|error| Broken(format!("ssh cannot be started: {error}")));
    let link = streams.and_then(|streams| Link::over(streams, TIMING, must_stop));
    LOGINS.lock().entry(host).and_modify(|count| *count -= 1);
    LOGGED_IN.notify_all();
    link
}

impl Carrier for Ssh {
    fn cut(&self) {
        self.process.kill();
    }

    fn post_mortem(&self, noise: &[u8]) -> String {
        let status = self.process.status_within(ENDS_WITHIN);
        let mut stderr = self.stderr.0.lock();
        self.stderr.1.wait_while_for(&mut stderr, |stderr| !stderr.1, ENDS_WITHIN / 4);
        explain(&self.login, status, if stderr.0.trim_ascii().is_empty() { noise } else { &stderr.0 })
    }
}

fn explain(login: &Login, status: Option<ExitStatus>, said: &[u8]) -> String {
    let all = String::from_utf8_lossy(said);
    let last = said.trim_ascii_end().rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
    let last = harmless(&last[..last.len().min(SHOWN)]);
    let last = last.trim_end_matches('.');
    let words: Vec<String> = login.arguments().iter().map(|word| shell_word(word)).collect();
    let (host, by_hand) = (login.host(), format!("`ssh {}`", words.join(" ")));
    let me = if rustix::process::geteuid().is_root() { "root" } else { "this user" };
    let has = |phrase: &str| all.contains(phrase);
    match status.and_then(|status| status.code()) {
        Some(255) if has("HOST IDENTIFICATION HAS CHANGED") || has("has changed and you have requested") => {
            format!(
                "the host key of {host} has changed. Find out why; {by_hand} says how to forget the old one"
            )
        }
        Some(255) if has("Host key verification failed") => {
            format!("the host key of {host} is not known; run {by_hand} once as {me}, and accept it")
        }
        Some(255) if has("Permission denied (") || has("authentication failures") => format!(
            "{host} refuses the login ({last}); {by_hand} must work for {me} without a password or passphrase"
        ),
        Some(126 | 127) if last.contains("regenctl") => format!(
            "regenctl cannot be run on {host} ({last}); install it there, or give its path in a forced command"
        ),
        Some(126 | 127) if last.contains("exec") => {
            format!("ssh cannot be run here ({last}); install OpenSSH's client, or correct {SSH_VARIABLE}")
        }
        Some(2) if has("'--disk'") || has("'serve'") => {
            format!("regenctl on {host} is too old to serve disks; upgrade it")
        }
        Some(255) if !last.is_empty() => format!("{host} cannot be reached: {last}"),
        Some(1..) if !last.is_empty() => format!("the program on {host} has ended: {last}"),
        _ => format!("the connection to {host} has ended"),
    }
}
