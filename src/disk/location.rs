//! Where a disk is, in the one spelling that is stored and compared.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use super::far::address::{FarAddress, SCHEME};
use super::network::Network;
use crate::base::text;
use crate::base::workers::Workers;

const BUCKET: &str = "s3://";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Location(Vec<u8>);

impl Location {
    /// Makes `typed` absolute and follows its symlinks. It need not exist, and no filesystem is asked
    /// for attributes, so a dead mount resolves too. One that hangs is taken to have no symlinks.
    pub fn resolve(typed: &Path) -> io::Result<Location> {
        if let Some(address) = FarAddress::parse(typed.as_os_str().as_bytes()) {
            let advice =
                |why| format!("write a disk on another machine as ssh://[USER@]HOST[:PORT]/PATH: {why}");
            return Ok(Location(
                address.map_err(|why| io::Error::new(io::ErrorKind::InvalidInput, advice(why)))?.url(),
            ));
        }
        if let Some(url) = typed.to_str().filter(|text| after_scheme(text).is_some()) {
            // The text is not repeated: it may be a URL with keys in it.
            let advice = "write a bucket as s3://BUCKET/PREFIX, in letters, digits and -_. only; keys go in the environment or the credentials file";
            return Location::of_bucket(url).ok_or(io::Error::new(io::ErrorKind::InvalidInput, advice));
        }
        let network = Network::now();
        let exists =
            |first: &Path| network.ask(first, |first| first.symlink_metadata().is_ok()) == Some(true);
        if looks_like_a_url(typed) && !typed.iter().next().is_some_and(|first| exists(first.as_ref())) {
            let advice = "it looks like a URL, but is neither ssh://HOST/PATH nor s3://BUCKET/PREFIX; a provider's address goes in AWS_ENDPOINT_URL or the credentials file, and a directory of such a name is written ./NAME";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, advice));
        }
        let mut resolved = PathBuf::new();
        follow(&network, &mut resolved, &std::path::absolute(typed)?, &mut 40)?;
        Ok(Location::from(resolved.as_path()))
    }

    /// [`Location::resolve`] for many side by side, so that disks which sleep are woken together.
    pub fn resolve_all(typed: &[&Path]) -> io::Result<Vec<Location>> {
        const AT_ONCE: usize = 256;
        let workers = Workers::new("resolve", if typed.len() > 1 { AT_ONCE } else { 0 });
        let start = |path: &&Path| {
            let path = path.to_path_buf();
            workers.call(move || Location::resolve(&path))
        };
        let started: Vec<_> = typed.iter().map(start).collect();
        started.iter().map(|answer| answer.take().expect("resolving does not panic")).collect()
    }

    pub fn of_bucket(url: &str) -> Option<Location> {
        let parts: Vec<&str> = after_scheme(url)?.split('/').filter(|part| !part.is_empty()).collect();
        let harmless = |part: &&str| {
            !matches!(*part, "." | "..")
                && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let is_fit = !parts.is_empty() && parts.iter().all(harmless);
        is_fit.then(|| Location(format!("{BUCKET}{}", parts.join("/")).into_bytes()))
    }

    /// `typed` made absolute with its symlinks kept, if it has any. Where that leads can change.
    pub fn link(typed: &Path) -> Option<Location> {
        let resolved = Location::resolve(typed).ok().filter(|resolved| !resolved.is_url())?;
        let name: PathBuf = std::path::absolute(typed).ok()?.components().collect();
        // These mean something else to each process.
        let is_private = name.starts_with("/proc") || name.starts_with("/dev/fd");
        let goes_up = name.components().any(|part| part == Component::ParentDir);
        (name != resolved.path() && !is_private && !goes_up).then(|| Location::from(name.as_path()))
    }

    /// Where a copy of a pool keeps a disk that was not copied: at a path that leads nowhere, and not at the original's.
    pub fn not_copied(&self) -> Location {
        const NOWHERE: &str = "/not-copied/";
        if self.0.starts_with(NOWHERE.as_bytes()) {
            return self.clone();
        }
        let rest = [BUCKET, SCHEME, "/"]
            .iter()
            .find_map(|start| self.0.strip_prefix(start.as_bytes()))
            .unwrap_or(&self.0);
        Location([NOWHERE.as_bytes(), rest].concat())
    }

    pub fn is_bucket(&self) -> bool {
        self.0.starts_with(BUCKET.as_bytes())
    }

    /// Whether it is no path of this machine.
    pub fn is_url(&self) -> bool {
        self.is_bucket() || self.0.starts_with(SCHEME.as_bytes())
    }

    /// If it is on another machine. A label may have one that is malformed.
    pub fn far(&self) -> Option<io::Result<FarAddress>> {
        Some(FarAddress::parse(&self.0)?.map_err(io::Error::other))
    }

    /// The name of that machine.
    pub fn host(&self) -> Option<String> {
        Some(self.far()?.ok()?.login.host())
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Whether `other` is this location or lies inside it.
    pub fn contains(&self, other: &Location) -> bool {
        other.path().starts_with(self.path())
    }
}

fn after_scheme(url: &str) -> Option<&str> {
    let (scheme, rest) = url.split_at_checked(BUCKET.len())?;
    if scheme.eq_ignore_ascii_case(BUCKET) { Some(rest) } else { None }
}

/// `SCHEME:/…`, `HOST:/PATH`, `REMOTE:NAME`, or a known scheme with the wrong marks after it.
fn looks_like_a_url(typed: &Path) -> bool {
    const SCHEMES: [&str; 8] = ["s3", "s3a", "s3n", "b2", "r2", "gs", "http", "https"];
    let text = typed.to_string_lossy().trim_start().to_ascii_lowercase();
    let is_mistyped = |scheme: &&str| {
        text.strip_prefix(scheme).is_some_and(|rest| rest.starts_with([':', ';']) || rest.starts_with("//"))
    };
    let after_colon = text.split('/').next().and_then(|first| first.split_once(':')).map(|parts| parts.1);
    let is_remote = after_colon.is_some_and(|rest| rest.starts_with(|c: char| c.is_alphabetic() || c == '~'));
    is_remote
        || text.split_once('/').is_some_and(|(first, _)| first.ends_with(':'))
        || SCHEMES.iter().any(is_mistyped)
}

fn follow(network: &Network, resolved: &mut PathBuf, path: &Path, links_left: &mut u32) -> io::Result<()> {
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => _ = resolved.pop(),
            _ => {
                resolved.push(component);
                if let Some(Ok(target)) = network.ask(resolved, Path::read_link) {
                    *links_left =
                        links_left.checked_sub(1).ok_or(io::Error::from_raw_os_error(libc::ELOOP))?;
                    resolved.pop();
                    follow(network, resolved, &target, links_left)?;
                }
            }
        }
    }
    Ok(())
}

impl From<&Path> for Location {
    fn from(path: &Path) -> Location {
        Location(path.as_os_str().as_bytes().to_vec())
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&text::plain(&self.0))
    }
}

#[test]
fn a_mistyped_url_is_refused_and_a_name_with_a_colon_is_not() {
    let resolve = |typed: &str| Location::resolve(typed.as_ref());
    let urls =
        ["s3:a/p", "s3:/a/p", "S3;//a", "s3//a", " s3://a", "s3a://a", "b2:a", "https://h/a", "me@nas:/p"];
    for typed in urls.into_iter().chain(["remote:bucket/p", "me@nas:pool", "nas:~/p", "arn:aws:s3:::a/p"]) {
        assert!(
            resolve(typed).is_err_and(|error| error.to_string().contains("s3://BUCKET/PREFIX")),
            "{typed}"
        );
    }
    for typed in ["disk:1", "s3", "s3/a", "./s3:/a", "/mnt/s3://a", "pci-0000:00/a"] {
        assert!(resolve(typed).is_ok_and(|location| !location.is_bucket()), "{typed}");
    }
}
