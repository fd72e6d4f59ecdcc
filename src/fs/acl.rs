//! POSIX ACLs, in the kernel's attribute format. The kernel enforces them; the
//! filesystem has to keep them and the mode bits in step, and pass them on.

use bytes::Bytes;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;
/// An entry is a 16-bit tag, 16 bits of permissions and a 32-bit id.
const ENTRY: usize = 8;

/// Where the permissions behind the mode's owner, group and other bits are, each with its shift.
fn mode_entries(acl: &[u8]) -> Option<[(usize, u32); 3]> {
    let (entries, rest) = acl.strip_prefix(&VERSION)?.as_chunks::<ENTRY>();
    let find = |tag: u8| {
        entries.iter().position(|entry| entry[..2] == [tag, 0]).map(|index| VERSION.len() + index * ENTRY + 2)
    };
    if rest.is_empty() {
        Some([(find(OWNER)?, 6), (find(MASK).or(find(GROUP))?, 3), (find(OTHER)?, 0)])
    } else {
        None
    }
}

/// The permission bits that `acl` stands for, or `None` if it is malformed.
pub fn mode_of(acl: &[u8]) -> Option<u32> {
    Some(mode_entries(acl)?.iter().map(|&(at, shift)| u32::from(acl[at] & 7) << shift).sum())
}

/// Whether `acl` says no more than mode bits can, and so need not be stored.
pub fn is_plain(acl: &[u8]) -> bool {
    acl.len() <= VERSION.len() + 3 * ENTRY
}

/// `acl` after a `chmod` to `mode`.
pub fn with_mode(acl: &[u8], mode: u32) -> Option<Bytes> {
    let mut changed = acl.to_vec();
    mode_entries(acl)?.iter().for_each(|&(at, shift)| changed[at] = (mode >> shift & 7) as u8);
    Some(changed.into())
}

/// Narrows the `mode` of a new inode by its parent's `default` ACL or, without
/// one, by the umask. Gives the attributes that the inode starts with.
pub fn inherit(default: Option<&Bytes>, mode: &mut u32, umask: u32) -> Vec<(&'static [u8], Bytes)> {
    let Some((default, allowed)) = default.and_then(|acl| Some((acl, mode_of(acl)?))) else {
        *mode &= !(umask & 0o777);
        return Vec::new();
    };
    *mode &= !0o777 | allowed;
    let access = with_mode(default, *mode).filter(|acl| !is_plain(acl)).map(|acl| (ACCESS, acl));
    let passed_on = (*mode & libc::S_IFMT == libc::S_IFDIR).then(|| (DEFAULT, default.clone()));
    access.into_iter().chain(passed_on).collect()
}
