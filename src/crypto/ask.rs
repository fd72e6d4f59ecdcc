//! Where a secret comes from: a file, the terminal, or systemd's password agent. Never an argument.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use zeroize::Zeroizing;

use super::{KeyError, Secret, is_private, terminal};
use crate::base::{children, text};

pub const KEY_FILE_VARIABLE: &str = "REGENFS_KEY_FILE";
const MAX_FILE: u64 = 1 << 20;
const TRIES: usize = 3;

/// Who is asked if there is no key file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Asking {
    #[default]
    Nobody,
    Terminal,
    /// The agent, where there is no terminal and this process belongs to one of systemd's mount units.
    TerminalOrAgent,
}

/// Those of a key file.
pub type KeyBytes = Zeroizing<Vec<u8>>;

#[derive(Clone, Default)]
pub struct KeySource {
    pub file: Option<PathBuf>,
    /// What was in that, if it has been read already.
    pub bytes: Option<KeyBytes>,
    pub asking: Asking,
}

fn read_file(path: &Path) -> Result<KeyBytes, KeyError> {
    let refusal = |why: String| KeyError::File(text::path(path), why);
    let unreadable = |error: std::io::Error| refusal(format!("cannot be read: {error}"));
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if !metadata.is_file() && !metadata.file_type().is_fifo() && !metadata.file_type().is_socket() {
        return Err(refusal("is neither a file nor a pipe".to_owned()));
    }
    if !metadata.file_type().is_socket() && !is_private(&file).map_err(unreadable)? {
        let word = text::shell_word(&text::path(path));
        return Err(refusal(format!(
            "is open to other users; run `chmod 600 {word}`, and change the key if they may have read it"
        )));
    }
    // With all its room from the start, so that growing leaves no copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_FILE as usize + 1));
    if file.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(unreadable)? as u64 > MAX_FILE {
        return Err(refusal(format!("is larger than {}; name a smaller one", text::size(MAX_FILE))));
    }
    if Secret::of_file(&bytes).is_empty() { Err(refusal("is empty".to_owned())) } else { Ok(bytes) }
}

fn has_terminal() -> bool {
    terminal::open().is_ok()
}

fn from_terminal(prompt: &str) -> Result<Secret, KeyError> {
    super::harden();
    let typed =
        terminal::ask(&format!("{prompt}: ")).map_err(|error| KeyError::Unanswered(error.to_string()))?;
    Ok(Secret::typed_bytes(&typed))
}

/// Anything else without a terminal may be a script, which is better refused than kept waiting.
fn is_mount_unit() -> bool {
    std::fs::read_to_string("/proc/self/cgroup")
        .is_ok_and(|groups| groups.lines().any(|line| line.ends_with(".mount")))
}

fn from_agent(prompt: &str) -> Result<Secret, KeyError> {
    super::harden();
    let mut command = Command::new("systemd-ask-password");
    command
        .args(["--id=regenfs", "--icon=drive-harddisk", "--timeout=0", "--no-tty", "--"])
        .arg(format!("{prompt}:"));
    let failure = |why: String| KeyError::Unanswered(format!("systemd-ask-password {why}"));
    let output = children::apart(move || command.stdin(Stdio::null()).stderr(Stdio::null()).output());
    let output = output.map_err(|error| failure(format!("cannot be run: {error}")))?;
    let answer = Zeroizing::new(output.stdout);
    if output.status.success() {
        Ok(Secret::typed_bytes(&answer))
    } else {
        Err(failure(format!("ended with {}", output.status)))
    }
}

impl KeySource {
    /// The `file`, or else the one that the environment names.
    pub fn new(file: Option<PathBuf>, asking: Asking) -> KeySource {
        let named = std::env::var_os(KEY_FILE_VARIABLE).filter(|name| !name.is_empty()).map(PathBuf::from);
        KeySource { file: file.or(named), bytes: None, asking }
    }

    /// One that can be used again, although its file is a pipe.
    pub fn read_if_piped(self) -> Result<KeySource, KeyError> {
        let is_piped = |path: &&PathBuf| {
            path.metadata().is_ok_and(|found| found.file_type().is_fifo() || found.file_type().is_socket())
        };
        let bytes = self.file.as_ref().filter(is_piped).map(|path| read_file(path)).transpose()?;
        Ok(KeySource { bytes, ..self })
    }

    fn of_file(&self) -> Result<Option<Secret>, KeyError> {
        let bytes = self.bytes.clone().map(Ok).or_else(|| self.file.as_deref().map(read_file)).transpose()?;
        Ok(bytes.map(|bytes| Secret::of_file(&bytes)))
    }

    /// Gives secrets to `attempt` until it takes one. A person may mistype a few times.
    pub fn unlock<T>(
        &self,
        what: &str,
        mut attempt: impl FnMut(&Secret) -> Result<T, KeyError>,
    ) -> Result<T, KeyError> {
        if let Some(secret) = self.of_file()? {
            return attempt(&secret);
        }
        let ask = match self.asking {
            Asking::Terminal | Asking::TerminalOrAgent if has_terminal() => from_terminal,
            Asking::TerminalOrAgent if is_mount_unit() => from_agent,
            _ => return Err(KeyError::Missing),
        };
        let mut result = attempt(&ask(&format!("Passphrase or recovery key for {what}"))?);
        for _ in 1..TRIES {
            let why = match &result {
                Err(KeyError::Wrong | KeyError::Removed) => "That was wrong".to_owned(),
                Err(KeyError::Recovery(flaw)) => format!("That was wrong: {flaw}"),
                _ => break,
            };
            result = attempt(&ask(&format!("{why}. Passphrase or recovery key for {what}"))?);
        }
        result
    }

    /// One for a new slot. `flag` is what names a file for it.
    pub fn new_secret(&self, flag: &str) -> Result<Secret, KeyError> {
        if let Some(secret) = self.of_file()? {
            return Ok(secret);
        }
        if !has_terminal() {
            return Err(KeyError::Unanswered(format!(
                "there is no terminal to ask on; name a file that holds the key with {flag}"
            )));
        }
        let secret = from_terminal("New passphrase")?;
        if secret.is_empty() {
            return Err(KeyError::Unanswered(
                "an empty one would protect nothing; run the command again".to_owned(),
            ));
        }
        if !from_terminal("The same again")?.is_same(&secret) {
            return Err(KeyError::Unanswered("the two differ; run the command again".to_owned()));
        }
        Ok(secret)
    }
}
