//! Running `regenctl` on another machine, and the words of its command line there.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use regenfs::internal::KEY_FILE_VARIABLE;
use regenfs::internal::far::{Login, harmless, quote};

const MAX_STDERR: u64 = 2 << 10;
/// A remote shell whose command has ended.
const ENDS_WITHIN: Duration = Duration::from_secs(5);

pub struct RemoteShell {
    pub host: Login,
    /// With its own flags. Only this is read by the shell here.
    pub command: String,
    /// What `regenctl` is called on the host.
    pub program: OsString,
}

/// It is ended when it is dropped.
pub struct Session {
    child: Child,
    stderr: Receiver<Vec<u8>>,
}

/// The reverse of [`quote`], for a forced command. Nothing is expanded or run. `None` if a quote is not closed.
pub fn split(line: &[u8]) -> Option<Vec<OsString>> {
    let (mut words, mut word, mut bytes) = (Vec::new(), None::<Vec<u8>>, line.iter().copied());
    while let Some(byte) = bytes.next() {
        match byte {
            b' ' => words.extend(word.take()),
            b'\\' => word.get_or_insert_default().push(bytes.next()?),
            b'\'' | b'"' => {
                let word = word.get_or_insert_default();
                while let Some(inner) = Some(bytes.next()?).filter(|&inner| inner != byte) {
                    word.push(inner);
                }
            }
            _ => word.get_or_insert_default().push(byte),
        }
    }
    Some(words.into_iter().chain(word).map(OsString::from_vec).collect())
}

impl RemoteShell {
    pub fn start(&self, arguments: &[&OsStr]) -> Result<(Session, ChildStdin, ChildStdout)> {
        let line: Vec<Vec<u8>> =
            [&&*self.program].into_iter().chain(arguments).map(|word| quote(word)).collect();
        let mut command = Command::new("sh");
        command.args(["-c", &format!("exec {} \"$@\"", self.command), "rsh"]);
        command.args(self.host.arguments()).arg(OsString::from_vec(line.join(&b' ')));
        command
            .env_remove(KEY_FILE_VARIABLE)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().context("cannot run the remote shell")?;
        let pipes = child.stdin.take().zip(child.stdout.take()).zip(child.stderr.take());
        let ((input, output), mut errors) = pipes.context("the remote shell has no pipes")?;
        let (sender, stderr) = mpsc::channel();
        std::thread::spawn(move || {
            // A banner comes first, and the cause last.
            let (mut tail, mut piece) = (Vec::new(), [0; 4096]);
            while let Ok(len @ 1..) = errors.read(&mut piece) {
                tail.extend(&piece[..len]);
                tail.drain(..tail.len().saturating_sub(MAX_STDERR as usize));
            }
            _ = sender.send(tail);
        });
        Ok((Session { child, stderr }, input, output))
    }
}

impl Session {
    /// `None` if it does not end by itself.
    pub fn status(&mut self) -> Option<ExitStatus> {
        let began = Instant::now();
        while began.elapsed() < ENDS_WITHIN {
            if let Some(status) = self.child.try_wait().ok()? {
                return Some(status);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        None
    }

    /// How it has ended, and its last words.
    pub fn last_words(&mut self) -> String {
        let status = self.status().map_or("it hangs".to_owned(), |status| status.to_string());
        let words = harmless(&self.stderr.recv_timeout(Duration::from_secs(1)).unwrap_or_default());
        if words.is_empty() {
            format!("({status})")
        } else {
            format!("({status}): {}", words.trim_end_matches('.'))
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
