//! The file that says whom to tell: lines of `KEY = VALUE`.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use regenfs::internal::text;

const MAX_FILE: u64 = 64 << 10;
const MAX_DESTINATIONS: usize = 16;

#[derive(Debug)]
pub struct Webhook {
    pub url: String,
    pub token: Option<String>,
    /// With it the body is a JSON object, which has the message in this field.
    pub json_field: Option<String>,
}

#[derive(Debug)]
pub enum Destination {
    Mail(String),
    Web(Webhook),
}

/// The rest of a webhook's address is its secret.
impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Destination::Mail(address) => f.write_str(address),
            Destination::Web(hook) => {
                let authority = hook.url.split(['/', '?', '#']).nth(2).unwrap_or_default();
                f.write_str(authority.rsplit('@').next().unwrap_or_default())
            }
        }
    }
}

pub struct Config {
    pub destinations: Vec<Destination>,
    /// The folder that remembers what has been told.
    pub state: PathBuf,
}

impl Default for Config {
    fn default() -> Config {
        let home = std::env::var_os("HOME").filter(|_| !rustix::process::geteuid().is_root());
        let state =
            home.map_or("/var/lib/regenfs".into(), |home| Path::new(&home).join(".local/state/regenfs"));
        Config { destinations: Vec::new(), state }
    }
}

/// Without a comment after it, and without its quotes.
fn bare(value: &str) -> &str {
    let comment = value.match_indices('#').find(|(at, _)| value[..*at].ends_with(char::is_whitespace));
    let value = value[..comment.map_or(value.len(), |found| found.0)].trim();
    let quoted = |(open, close)| value.strip_prefix(open)?.strip_suffix(close);
    [('"', '"'), ('\'', '\''), ('“', '”')].into_iter().find_map(quoted).unwrap_or(value)
}

impl Config {
    pub fn load(path: &Path) -> Result<Config> {
        let (name, mut bytes) = (text::path(path), Vec::new());
        let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
        if read.with_context(|| format!("{name} cannot be read"))? as u64 > MAX_FILE {
            bail!("{name} is longer than {}", text::size(MAX_FILE));
        }
        if bytes.contains(&0) {
            bail!("{name} is not plain text; save it as UTF-8");
        }
        let mut config = Config::default();
        let lines = String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').replace("\r\n", "\n");
        for (number, line) in (1..).zip(lines.split(['\n', '\r']).map(str::trim)) {
            if !line.is_empty() && !line.starts_with(['#', ';']) {
                config.take(line).with_context(|| format!("{name}, line {number}"))?;
            }
        }
        Ok(config)
    }

    fn take(&mut self, line: &str) -> Result<()> {
        let (key, value) = line.split_once('=').context("write KEY = VALUE")?;
        let (key, value) = (key.trim().to_ascii_lowercase(), bare(value));
        if value.contains(|c: char| c.is_control() || c == char::REPLACEMENT_CHARACTER) {
            bail!("the value is not plain text in UTF-8");
        }
        match &*key {
            "mail" | "url" | "token" | "json" | "state" if value.is_empty() => {}
            "mail" => {
                for address in value.split([',', ';', ' ']).filter(|address| !address.is_empty()) {
                    if address.starts_with(['-', '|', '/']) || address.contains(['<', '>', '"']) {
                        bail!("{address} is no mail address; write one like root, or me@example.org");
                    }
                    self.destinations.push(Destination::Mail(address.to_owned()));
                }
            }
            "url" => {
                let scheme = value
                    .split_once("://")
                    .filter(|parts| !parts.1.is_empty())
                    .map(|parts| parts.0.to_ascii_lowercase());
                if !matches!(scheme.as_deref(), Some("http" | "https")) || value.contains(char::is_whitespace)
                {
                    bail!("an address begins with https:// or http://, and has no spaces");
                }
                self.destinations.push(Destination::Web(Webhook {
                    url: value.to_owned(),
                    token: None,
                    json_field: None,
                }));
            }
            "token" => self.last_webhook(&key)?.token = Some(value.to_owned()),
            "json" => self.last_webhook(&key)?.json_field = Some(value.to_owned()),
            "state" if value.starts_with('/') => self.state = value.into(),
            "state" => bail!("state is a folder, by its whole path"),
            _ => bail!("the keys are mail, url, token, json and state"),
        }
        if self.destinations.len() > MAX_DESTINATIONS {
            bail!("at most {MAX_DESTINATIONS} addresses can be told");
        }
        Ok(())
    }

    fn last_webhook(&mut self, key: &str) -> Result<&mut Webhook> {
        let webhook = self.destinations.iter_mut().rev().find_map(|destination| match destination {
            Destination::Web(webhook) => Some(webhook),
            Destination::Mail(_) => None,
        });
        webhook.ok_or_else(|| anyhow!("{key} belongs to a url, and comes after it"))
    }
}
