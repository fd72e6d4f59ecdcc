//! The kernel's table of mounts, and taking a mount out of it. Nothing here
//! touches a mount itself, which may be dead, busy or closed to us.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::base::children;
use crate::disk::Location;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub point: Location,
    /// `MAJOR:MINOR`.
    pub device: String,
    /// The user that the daemon runs as.
    pub owner: u32,
}

/// Undoes the `\ooo` escapes of the mount table.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |value: u8, digit| value << 3 | digit & 7));
        bytes.extend(rest);
    }
    bytes
}

impl Mount {
    /// Every regenfs mount, in the order in which they were made.
    fn all() -> Vec<Mount> {
        let parse = |line: &[u8]| {
            let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
            let [b"fuse.regenfs", .., options] =
                fields[fields.iter().position(|field| *field == b"-")? + 1..]
            else {
                return None;
            };
            let options = String::from_utf8_lossy(options);
            let owner =
                options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok())?;
            let point = Location::from(Path::new(OsStr::from_bytes(&unescape(fields.get(4)?))));
            Some(Mount { point, device: String::from_utf8_lossy(fields.get(2)?).into_owned(), owner })
        };
        std::fs::read("/proc/self/mountinfo")
            .unwrap_or_default()
            .split(|&byte| byte == b'\n')
            .filter_map(parse)
            .collect()
    }

    /// The regenfs mount at `point`.
    pub fn at(point: &Location) -> Option<Mount> {
        Mount::all().into_iter().rfind(|mount| mount.point == *point)
    }

    /// The regenfs mount that `path` is in.
    pub fn holding(path: &Location) -> Option<Mount> {
        Mount::all().into_iter().rfind(|mount| mount.point.contains(path))
    }

    /// The device number alone would not do: the next mount of any kind takes it over.
    pub fn exists(&self) -> bool {
        Mount::all().contains(self)
    }

    pub fn is_also_bound_elsewhere(&self) -> bool {
        Mount::all().iter().any(|mount| mount.device == self.device && mount.point != self.point)
    }
}

/// Unmounts `point`: directly if we may, else through the FUSE helper. `lazily`, it works on a busy mount too.
pub fn detach(point: &Location, lazily: bool) -> io::Result<()> {
    match rustix::mount::unmount(
        point.path(),
        if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() },
    ) {
        Err(Errno::PERM) => {}
        result => return Ok(result?),
    }
    let path = point.path().to_owned();
    let output = children::apart(move || {
        let run = |helper: &str| {
            Command::new(helper)
                .arg(if lazily { "-uz" } else { "-u" })
                .arg("--")
                .arg(&path)
                .env("LC_ALL", "C")
                .output()
        };
        run("fusermount3").or_else(|_| run("fusermount"))
    })?;
    let message = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(()),
        false if message.contains("busy") => Err(Errno::BUSY.into()),
        false => Err(io::Error::other(message.trim().to_owned())),
    }
}
