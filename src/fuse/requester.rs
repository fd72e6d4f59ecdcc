//! What a request does not say about the process that made it, from /proc.
//!
//! Each answer costs tens of microseconds, so it is asked for only when it matters.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};

use fuser::Request;

use crate::base::sys;
use crate::disk::descriptors::{is_shortage, patiently};
use crate::meta::Ino;

/// Looking through more of a process's descriptors would take longer than a commit.
const MAX_DESCRIPTORS: usize = 128;

#[derive(Clone, Copy)]
pub struct Requester {
    /// The kernel withholds these from a filesystem that allows idmapped mounts.
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}

/// The id that counts for files, which is the last of four.
fn file_id(status: &str, name: &str) -> Option<u32> {
    field(status, name)?.split_whitespace().nth(3)?.parse().ok()
}

impl Requester {
    pub fn of(request: &Request) -> Requester {
        Requester { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    /// `None` for a kernel thread, such as the NFS server's, whose own ids are not those that it acts for.
    fn status(&self) -> Option<String> {
        let status = patiently(|| fs::read(format!("/proc/{}/status", self.pid))).ok()?;
        Some(String::from_utf8_lossy(&status).into_owned())
            .filter(|status| field(status, "VmSize:").is_some())
    }

    pub fn uid(&self) -> Option<u32> {
        self.uid.or_else(|| file_id(&self.status()?, "Uid:"))
    }

    pub fn is_root(&self) -> bool {
        self.uid() == Some(0)
    }

    /// `None` if that cannot be told.
    pub fn is_in_group(&self, group: u32) -> Option<bool> {
        if self.gid == Some(group) {
            return Some(true);
        }
        let Some(status) = self.status() else { return self.gid.map(|_| false) };
        let listed = field(&status, "Groups:")?.split_whitespace().any(|id| id.parse() == Ok(group));
        Some(listed || file_id(&status, "Gid:") == Some(group))
    }

    /// Whether it has the file open with `O_SYNC` or `O_DSYNC`, or that cannot be ruled out.
    pub fn may_write_synchronously(&self, ino: Ino) -> bool {
        let Ok(descriptors) = fs::read_dir(format!("/proc/{}/fdinfo", self.pid)) else { return true };
        let is_synchronous = |info: String| {
            let flags = field(&info, "flags:").and_then(|flags| i32::from_str_radix(flags, 8).ok());
            flags.is_some_and(|flags| flags & libc::O_DSYNC != 0)
                && field(&info, "ino:").is_none_or(|its| its.parse() == Ok(ino.0))
        };
        descriptors.flatten().enumerate().any(|(index, descriptor)| {
            index >= MAX_DESCRIPTORS
                || match fs::read_to_string(descriptor.path()) {
                    Ok(info) => is_synchronous(info),
                    Err(error) => error.kind() == std::io::ErrorKind::PermissionDenied || is_shortage(&error),
                }
        })
    }

    /// Whether it has a shared mapping of a file with this inode number.
    pub fn has_mapped(&self, ino: Ino) -> bool {
        let Ok(maps) = patiently(|| File::open(format!("/proc/{}/maps", self.pid))) else { return false };
        let mut address = 0;
        loop {
            match sys::next_shared_mapping(&maps, address) {
                Ok(None) => return false,
                Ok(Some((_, inode))) if inode == ino.0 => return true,
                Ok(Some((end, _))) => address = end,
                Err(_) => break,
            }
        }
        let number = ino.0.to_string();
        BufReader::new(maps).split(b'\n').map_while(Result::ok).any(|line| {
            let mut fields = line.split(|&byte| byte == b' ');
            fields.nth(1).is_some_and(|access| access.ends_with(b"s"))
                && fields.nth(2) == Some(number.as_bytes())
        })
    }
}

/// The files on `device` that some process can have changed through a shared mapping, as far as those can be seen from here.
pub fn mapped_for_writing(device: &str) -> BTreeSet<Ino> {
    let in_hex = device.split(':').map(|number| format!("{:02x}", number.parse::<u32>().unwrap_or(0)));
    let device = in_hex.collect::<Vec<_>>().join(":");
    // Its file, and whether it can be written now.
    let shared = |line: &str| {
        let [_, access, _, on, ino] = line.split(' ').take(5).collect::<Vec<_>>()[..] else { return None };
        ino.parse()
            .ok()
            .filter(|_| access.ends_with('s') && on == device)
            .map(|ino| (Ino(ino), access.contains('w')))
    };
    let lines = |path: String| {
        let lines = patiently(|| File::open(&path))
            .into_iter()
            .flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok));
        lines.map(|line| String::from_utf8_lossy(&line).into_owned())
    };
    let mut found = BTreeSet::new();
    let entries = patiently(|| fs::read_dir("/proc")).into_iter().flatten().flatten();
    // All at once, so that one descriptor is enough.
    let processes: Vec<u32> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for process in processes {
        let mappings: Vec<(Ino, bool)> =
            lines(format!("/proc/{process}/maps")).filter_map(|line| shared(&line)).collect();
        found.extend(mappings.iter().filter(|mapping| mapping.1).map(|mapping| mapping.0));
        // One may have been writable before. Only this file tells, and it is slow to read.
        if mappings.iter().any(|mapping| !found.contains(&mapping.0)) {
            let mut present = None;
            for line in lines(format!("/proc/{process}/smaps")) {
                match line.strip_prefix("VmFlags:") {
                    Some(flags) if flags.contains(" sh") => found.extend(present.take()),
                    Some(_) => present = None,
                    None => present = present.or(shared(&line).map(|mapping| mapping.0)),
                }
            }
        }
    }
    found
}
