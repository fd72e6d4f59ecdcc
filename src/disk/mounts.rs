//! The kernel's table of mounts. Nothing here touches a mount itself.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Location;
use super::descriptors::patiently;

/// A mount of any kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    pub id: u64,
    pub parent: u64,
    pub device: String,
    /// The folder of its filesystem that it shows.
    pub root: Location,
    pub point: Location,
    pub kind: String,
    /// Its device's path, for most kinds.
    pub source: Location,
    /// The mount's own, and then its filesystem's.
    pub options: Vec<String>,
}

/// A path from the mount table or fstab, with its `\ooo` escapes undone.
pub fn unescape(field: &[u8]) -> Location {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |value: u8, digit| value << 3 | digit & 7));
        bytes.extend(rest);
    }
    Location::from(Path::new(OsStr::from_bytes(&bytes)))
}

pub fn parse(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
    let [id, parent, device, root, point, own_options, ref rest @ ..] = fields[..] else { return None };
    let [kind, ref source @ .., options] = rest[rest.iter().position(|field| *field == b"-")? + 1..] else {
        return None;
    };
    Some(MountEntry {
        id: text(id).parse().ok()?,
        parent: text(parent).parse().ok()?,
        device: text(device),
        root: unescape(root),
        point: unescape(point),
        kind: text(kind),
        source: unescape(source.first().copied().unwrap_or_default()),
        options: [own_options, options]
            .iter()
            .flat_map(|list| list.split(|&byte| byte == b','))
            .map(text)
            .collect(),
    })
}

pub fn mount_table() -> Vec<MountEntry> {
    let table = patiently(|| std::fs::read("/proc/self/mountinfo")).unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}
