//! Where a disk is, in the one spelling that is stored and compared.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::base::text;

const BUCKET: &str = "s3://";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Location(Vec<u8>);

impl Location {
    /// Makes `typed` absolute and follows its symlinks. It need not exist, and
    /// no filesystem is asked for attributes, so a hung or dead mount resolves too.
    pub fn resolve(typed: &Path) -> io::Result<Location> {
        if let Some(url) = typed
            .to_str()
            .filter(|text| text.get(..BUCKET.len()).is_some_and(|start| start.eq_ignore_ascii_case(BUCKET)))
        {
            let parts: Vec<&str> = url[BUCKET.len()..].split('/').filter(|part| !part.is_empty()).collect();
            let harmless = |part: &&str| {
                !matches!(*part, "." | "..")
                    && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
            };
            if parts.is_empty() || !parts.iter().all(harmless) {
                // The text is not repeated: it may be a URL with keys in it.
                let advice = "write a bucket as s3://BUCKET/PREFIX, in letters, digits and -_. only; keys go in the environment or the credentials file";
                return Err(io::Error::new(io::ErrorKind::InvalidInput, advice));
            }
            return Ok(Location(format!("{BUCKET}{}", parts.join("/")).into_bytes()));
        }
        let mut resolved = PathBuf::new();
        follow(&mut resolved, &std::path::absolute(typed)?, &mut 40)?;
        Ok(Location::from(resolved.as_path()))
    }

    /// `typed` made absolute with its symlinks kept, if it has any. Where that leads can change.
    pub fn link(typed: &Path) -> Option<Location> {
        let resolved = Location::resolve(typed).ok().filter(|resolved| !resolved.is_bucket())?;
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
        let rest = self.0.strip_prefix(BUCKET.as_bytes()).or(self.0.strip_prefix(b"/")).unwrap_or(&self.0);
        Location([NOWHERE.as_bytes(), rest].concat())
    }

    pub fn is_bucket(&self) -> bool {
        self.0.starts_with(BUCKET.as_bytes())
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    /// Whether `other` is this location or lies inside it.
    pub fn contains(&self, other: &Location) -> bool {
        other.path().starts_with(self.path())
    }
}

fn follow(resolved: &mut PathBuf, path: &Path, links_left: &mut u32) -> io::Result<()> {
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => _ = resolved.pop(),
            _ => {
                resolved.push(component);
                if let Ok(target) = std::fs::read_link(&*resolved) {
                    *links_left =
                        links_left.checked_sub(1).ok_or(io::Error::from_raw_os_error(libc::ELOOP))?;
                    resolved.pop();
                    follow(resolved, &target, links_left)?;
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
