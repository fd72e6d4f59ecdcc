//! Whether a file that holds a secret is closed to other users.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

const ACL: &str = "system.posix_acl_access";
const ACL_VERSION: [u8; 4] = 2u32.to_le_bytes();
/// The most that an extended attribute can hold.
const MAX_ACL: usize = 64 << 10;

/// The tags of an ACL's entries, from `linux/posix_acl.h`.
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const MASK: u16 = 0x10;

/// Whether nobody has any access to `file` but its owner, root and this process's user.
///
/// With an ACL, the group's bits of the mode are only its mask. That is how systemd hands a credential
/// to a service: it stays root's, and has an entry for the service's user.
pub fn is_private(file: &File) -> io::Result<bool> {
    let metadata = file.metadata()?;
    if metadata.mode() & 0o007 != 0 {
        return Ok(false);
    }
    let mask = (metadata.mode() >> 3 & 0o7) as u16;
    if mask == 0 {
        return Ok(true);
    }
    let mut acl = vec![0; MAX_ACL];
    // Without an ACL that can be read, the bits are the group's own.
    let Ok(len) = rustix::fs::fgetxattr(file, ACL, &mut acl[..]) else { return Ok(false) };
    Ok(admits_only(&acl[..len], mask, &[0, metadata.uid(), rustix::process::geteuid().as_raw()]))
}

fn admits_only(acl: &[u8], mask: u16, users: &[u32]) -> bool {
    let Some((entries, [])) = acl.strip_prefix(&ACL_VERSION).map(<[u8]>::as_chunks::<8>) else {
        return false;
    };
    entries.iter().all(|&[tag @ .., low, high, a, b, c, d]| match u16::from_le_bytes(tag) {
        OWNER | MASK => true,
        NAMED_USER if users.contains(&u32::from_le_bytes([a, b, c, d])) => true,
        _ => u16::from_le_bytes([low, high]) & mask == 0,
    })
}

#[test]
fn an_acl_is_private_if_it_lets_in_no_group_and_no_stranger() {
    let (group, named_group, others) = (0x04, 0x08, 0x20);
    let judge = |extra: &[(u16, u16, u32)]| {
        let usual = [(OWNER, 4, 0), (NAMED_USER, 4, 70), (MASK, 4, 0), (others, 0, 0)];
        let mut acl = ACL_VERSION.to_vec();
        for (tag, access, id) in usual.iter().chain(extra) {
            acl.extend([&tag.to_le_bytes()[..], &access.to_le_bytes(), &id.to_le_bytes()].concat());
        }
        assert!(!admits_only(&acl[..acl.len() - 1], 4, &[0, 70]));
        admits_only(&acl, 4, &[0, 70])
    };
    assert!(judge(&[(group, 0, 0)]) && judge(&[(NAMED_USER, 2, 71)]));
    assert!(!judge(&[(group, 4, 0)]) && !judge(&[(NAMED_USER, 4, 71)]) && !judge(&[(named_group, 4, 70)]));
}
