//! The pool that `replicate` sends to, and running `regenctl` on it, here or through a remote shell.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use anyhow::{Context, Result, bail};
use regenfs::internal::{KEY_FILE_VARIABLE, KeySource, Location, Secrecy, Target, daemon, text};
use serde_json::Value;

use crate::cli;

pub struct Destination {
    host: Option<String>,
    pool: OsString,
    rsh: String,
    /// What `regenctl` is called on the host.
    program: OsString,
    /// A path on the host.
    key_file: Option<PathBuf>,
    /// Whether a key was given for it, so that it must be encrypted.
    expects_key: bool,
    /// Whether a plain pool is meant, where an encrypted one was.
    is_forced: bool,
}

/// `word` as any POSIX shell reads it back, whatever is in it.
fn quote(word: &OsStr) -> Vec<u8> {
    let parts: Vec<&[u8]> = word.as_bytes().split(|&byte| byte == b'\'').collect();
    [b"'", &parts.join(&b"'\\''"[..])[..], b"'"].concat()
}

/// A colon ends a host, unless a slash comes first, or it is that of a bucket or of an address in brackets.
fn split(typed: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let is_local = typed.starts_with(b"s3://") || typed.starts_with(daemon::SOURCE_PREFIX.as_bytes());
    let mut is_bracketed = false;
    if !is_local {
        for (at, &byte) in typed.iter().enumerate() {
            match byte {
                b'[' | b']' => is_bracketed = byte == b'[',
                b':' if !is_bracketed => return (Some(&typed[..at]), &typed[at + 1..]),
                b'/' => break,
                _ => {}
            }
        }
    }
    (None, typed)
}

/// Another machine's words, with nothing in them that a terminal would obey.
fn harmless(words: &[u8]) -> String {
    text::plain(words.trim_ascii()).replace("\\x0d", "").replace("\\x0a", " ").replace("\\\\", "\\")
}

impl Destination {
    pub fn new(typed: &OsStr, rsh: String, program: OsString, is_forced: bool) -> Result<Destination> {
        let (host, mut pool) = split(typed.as_bytes());
        let host = host.map(|host| String::from_utf8_lossy(host).replace(['[', ']'], ""));
        let is_unfit = |host: &String| {
            host.is_empty()
                || host.starts_with('-')
                || !host.chars().all(|c| c.is_alphanumeric() || "@.:_-%+".contains(c))
        };
        if host.as_ref().is_some_and(is_unfit) || pool.is_empty() {
            bail!(
                "--to takes POOL or HOST:POOL, and \"{}\" is neither; begin a local path with ./ if it has a colon",
                text::plain(typed.as_bytes())
            );
        }
        if host.is_some() {
            // The remote shell begins in the home, and would not expand this within quotes.
            pool = pool.strip_prefix(b"~/").unwrap_or(pool);
        }
        Ok(Destination {
            host,
            pool: OsStr::from_bytes(pool).to_owned(),
            rsh,
            program,
            key_file: None,
            expects_key: false,
            is_forced,
        })
    }

    fn local_paths(&self) -> Result<Vec<Location>> {
        cli::locations(&[self.pool.clone().into()])
    }

    /// Without a key `named` for it, a locked pool on this machine is tried with the source's.
    /// If the source has no use for that (`is_spare`), it was given for the replica too.
    pub fn with_key(self, named: Option<PathBuf>, source: &KeySource, is_spare: bool) -> Result<Destination> {
        let is_local = self.host.is_none();
        let is_locked = is_local
            && Target::find_whole(&self.local_paths()?).with_context(|| self.to_string())?.locked().is_some();
        let expects_key = named.is_some() || (is_local && is_spare);
        let key_file = if is_locked { named.or(source.file.clone()) } else { named };
        Ok(Destination { key_file, expects_key, ..self })
    }

    /// Goes by the `listing` of its snapshots. It fails if a key was given for a plain pool.
    pub fn secrecy(&self, listing: &Value) -> Result<Secrecy> {
        let is_encrypted = match listing["encrypted"].as_bool() {
            Some(is_encrypted) => is_encrypted,
            None => self.start(&["key", "list"], Stdio::null())?.wait_with_output()?.status.success(),
        };
        if self.expects_key && !is_encrypted {
            bail!(
                "a key was given for {self}, and that pool is not encrypted, so nothing was sent. If it should be, its disks have been swapped; if not, leave out the key file"
            );
        }
        let host = self
            .host
            .as_ref()
            .map_or(String::new(), |host| host.rsplit('@').next().unwrap_or(host).to_lowercase());
        let mut paths: Vec<String> = serde_json::from_value(listing["disks"].clone()).unwrap_or_default();
        if self.host.is_none() {
            paths.extend(self.local_paths()?.iter().map(Location::to_string));
        } else {
            let typed = daemon::split_disk_list(Path::new(&self.pool));
            paths.extend(typed.into_iter().map(|path| text::path(path.components().as_path())));
        }
        let names = paths.iter().map(|path| format!("{host}:{path}")).collect();
        Ok(Secrecy { names, is_encrypted, is_forced: self.is_forced })
    }

    /// Starts `regenctl --json` with `words` and the pool.
    pub fn start(&self, words: &[&str], input: Stdio) -> Result<Child> {
        let key = self.key_file.iter().flat_map(|file| [OsStr::new("--key-file"), file.as_os_str()]);
        let arguments =
            key.chain(["--json"].iter().chain(words).chain(&["--"]).map(OsStr::new)).chain([&*self.pool]);
        let mut command = match &self.host {
            None => {
                let mut command = Command::new(std::env::current_exe()?);
                command.args(arguments);
                command
            }
            Some(host) => {
                let line: Vec<Vec<u8>> = [&*self.program].into_iter().chain(arguments).map(quote).collect();
                // Only `--rsh` itself is read by the shell here.
                let mut command = Command::new("sh");
                command.args(["-c", &format!("exec {} \"$@\"", self.rsh), "rsh", host]);
                command.arg(OsString::from_vec(line.join(&b' ')));
                command
            }
        };
        command.env_remove(KEY_FILE_VARIABLE).stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped());
        command.spawn().with_context(|| format!("cannot run regenctl for {self}"))
    }

    /// The JSON of a command that has ended well.
    pub fn answer(&self, output: &Output) -> Result<Value> {
        // A login script may have printed something first.
        let start = output.stdout.windows(2).rposition(|pair| pair == b"\n{").unwrap_or(0);
        let json: Option<Value> = serde_json::from_slice(&output.stdout[start..]).ok();
        match json {
            Some(json) if output.status.success() => Ok(json),
            Some(ref json) if let Some(error) = json["error"].as_str() => {
                bail!("{self}: {}", harmless(error.as_bytes()))
            }
            _ if self.host.is_none() => {
                bail!("{self}: regenctl ended with {}: {}", output.status, harmless(&output.stderr))
            }
            _ => bail!(
                "{self} did not answer ({}): {}. Check that `{}` gets there, and that regenctl is installed there or named with --remote-program; an interrupted transfer goes on with the next run",
                output.status,
                harmless(&output.stderr),
                self.rsh
            ),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let host = self.host.as_ref().map_or(String::new(), |host| format!("{host}:"));
        write!(f, "{host}{}", text::plain(self.pool.as_bytes()))
    }
}
