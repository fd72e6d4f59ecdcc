//! Where the other pool is, as people write that.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use regenfs::internal::far::{Login, colon_in};
use regenfs::internal::{daemon, text};

#[derive(Clone)]
pub struct Address {
    pub host: Option<Login>,
    pub pool: PathBuf,
    typed: OsString,
}

type Parts<'a> = (Option<Login>, &'a [u8]);

fn scheme_of(typed: &[u8]) -> Option<(String, &[u8])> {
    let (scheme, rest) = typed.split_at(colon_in(typed)?);
    Some((String::from_utf8_lossy(scheme).to_lowercase(), rest.strip_prefix(b"://")?))
}

/// Whether its colon ends no host.
fn is_a_pool(typed: &[u8]) -> bool {
    let is_a_list = typed.windows(7).any(|part| part.eq_ignore_ascii_case(b",ssh://"));
    let has_a_host = colon_in(typed).is_some_and(|at| !typed[at..].starts_with(b"://"));
    (is_a_list && !has_a_host)
        || typed.starts_with(daemon::SOURCE_PREFIX.as_bytes())
        || scheme_of(typed).is_some_and(|found| found.0 == "s3")
}

fn split(typed: &[u8]) -> Result<Parts<'_>, &'static str> {
    let Some(at) = colon_in(typed).filter(|_| !is_a_pool(typed)) else { return Ok((None, typed)) };
    let pool = &typed[at + 1..];
    match scheme_of(typed) {
        Some((scheme, rest)) if scheme == "ssh" => {
            Login::of_url(rest).map(|(login, path)| (Some(login), path))
        }
        Some(_) => Err("the only kinds of URL are ssh:// and s3://"),
        None if colon_in(pool).is_some() && !is_a_pool(pool) => {
            Err("write a port as ssh://HOST:PORT/POOL, and an IPv6 address in brackets, as [::1]:POOL")
        }
        None => Ok((Some(Login::parse(&typed[..at], None)?), pool)),
    }
}

/// For a path on this machine that no shell has expanded.
pub fn from_home(path: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::var_os("HOME")) {
        (Ok(rest), Some(home)) if !Path::new("~").exists() => Path::new(&home).join(rest),
        _ => path.to_owned(),
    }
}

impl Address {
    pub fn parse(flag: &str, typed: &OsStr) -> Result<Address> {
        let refusal = |why: &str| {
            // A URL may have a password in it.
            let has_secret = scheme_of(typed.as_bytes()).is_some() && typed.as_bytes().contains(&b'@');
            let shown =
                if has_secret { "this".to_owned() } else { format!("\"{}\"", text::plain(typed.as_bytes())) };
            anyhow!("{flag} takes POOL, HOST:POOL or ssh://HOST/POOL, and {shown} is none of them: {why}")
        };
        let (host, pool) = split(typed.as_bytes()).map_err(refusal)?;
        if pool.is_empty() {
            return Err(refusal("it names no pool"));
        }
        let pool = Path::new(OsStr::from_bytes(pool));
        let pool = if host.is_some() { pool.to_owned() } else { from_home(pool) };
        Ok(Address { host, pool, typed: typed.to_owned() })
    }

    /// One name for each of `paths` on its machine.
    pub fn names_for(&self, paths: impl IntoIterator<Item = String>) -> Vec<String> {
        let host = self
            .host
            .as_ref()
            .map_or("", |host| host.login.rsplit('@').next().unwrap_or_default())
            .to_lowercase();
        paths.into_iter().map(|path| format!("{host}:{path}")).collect()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&text::plain(self.typed.as_bytes()))
    }
}
