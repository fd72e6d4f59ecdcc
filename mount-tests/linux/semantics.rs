//! The corners of file semantics in which the kernel leaves the work to a FUSE daemon.

#![allow(unsafe_code, reason = "these system calls have no safe wrappers")]

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use memmap2::MmapMut;
use rustix::fs::CWD;
use rustix::mount::{OpenTreeFlags, open_tree};

use super::AS_NOBODY;
use crate::support::*;

fn open(pool: &Pool, name: &str, flags: i32) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(true).custom_flags(flags).open(pool.mnt.join(name)).unwrap()
}

/// The kernel's `iocb`, on a little-endian machine.
#[repr(C)]
#[derive(Default)]
struct AioRequest {
    head: [u64; 2],
    opcode: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    len: u64,
    rest: [u64; 3],
}

fn write_asynchronously(context: u64, file: &File, bytes: &[u8]) {
    let (descriptor, buffer) = (file.as_raw_fd() as u32, bytes.as_ptr() as u64);
    let request =
        AioRequest { opcode: 1, descriptor, buffer, len: bytes.len() as u64, ..AioRequest::default() };
    let mut event = [0u64; 4];
    // SAFETY: the request, its bytes and the event outlive the wait for the write.
    unsafe {
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, 1usize, &&request), 1);
        assert_eq!(libc::syscall(libc::SYS_io_getevents, context, 1usize, 1usize, &raw mut event, 0usize), 1);
    }
    assert_eq!(event[2], bytes.len() as u64);
}

#[test]
fn a_read_sees_an_asynchronous_direct_write_although_others_read_meanwhile() {
    const LEN: usize = MIB / 2;
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let (direct, cached) = (open(&pool, "file", libc::O_DIRECT), open(&pool, "file", 0));
    let mut bytes = MmapMut::map_anon(LEN).unwrap();
    direct.write_all_at(&bytes, 0).unwrap();
    let mut context = 0u64;
    // SAFETY: the kernel writes one word.
    assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 1usize, &raw mut context) }, 0);
    let read = || {
        let mut bytes = vec![0; LEN];
        cached.read_exact_at(&mut bytes, 0).map(|()| bytes).unwrap()
    };
    let is_over = AtomicBool::new(false);
    let stale = std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    read();
                    std::thread::yield_now();
                }
            });
        }
        let stale = (1..scaled(1500, 20_000)).find(|&round| {
            bytes.fill(round as u8);
            write_asynchronously(context, &direct, &bytes);
            read() != *bytes
        });
        is_over.store(true, Ordering::Relaxed);
        stale
    });
    assert_eq!(stale, None);
}

#[test]
fn a_time_that_is_set_outlasts_earlier_stores_to_a_mapping_and_not_later_ones() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let file = open(&pool, "file", 0);
    file.write_all_at(&[1; 8192], 0).unwrap();
    let set = UNIX_EPOCH + Duration::from_secs(1000);
    for stores_later in [false, true] {
        // SAFETY: nobody else changes the file.
        let mut mapping = unsafe { MmapMut::map_mut(&file) }.unwrap();
        mapping[0] += 1;
        file.set_modified(set).unwrap();
        if stores_later {
            mapping[1] += 1;
        }
        drop(mapping);
        file.sync_all().unwrap();
        assert_eq!(file.metadata().unwrap().modified().unwrap() > set, stores_later);
    }
    assert_eq!(fs::read(pool.mnt.join("file")).unwrap()[..3], [3, 2, 1]);
}

#[test]
fn copies_and_holes_in_a_file_that_is_open_with_o_sync_are_durable() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    shell(&pool.mnt, "echo 0123456789 >source; : >target; sync .");
    for (command, expected) in [("copy_range -l 8 source", "01234567"), ("fpunch 2 2", "01\x00\x004567")] {
        succeed(pool.command("xfs_io", "-s target -c").arg(command).current_dir(&pool.mnt));
        pool.kill();
        pool.mount("");
        assert_eq!(fs::read_to_string(pool.mnt.join("target")).unwrap(), expected);
    }
}

#[test]
fn chown_with_neither_id_clears_setuid_for_the_owner_alone_and_chattr_is_refused() {
    let mut pool = Pool::new(3, "");
    pool.mount("allow_other");
    let mode = |prefix: &str| {
        shell(&pool.mnt, &format!("{prefix} perl -e 'chown -1, -1, q(file)'; stat -c %a file"))
    };
    shell(&pool.mnt, ": >file; chmod 6755 file");
    assert_eq!([mode(AS_NOBODY), mode("")], ["6755\n", "755\n"]);
    let errno = rustix::fs::ioctl_getflags(open(&pool, "file", 0)).unwrap_err().raw_os_error();
    assert!([libc::EOPNOTSUPP, libc::ENOTTY].contains(&errno), "{errno}");
}

#[test]
fn trusted_attributes_and_setgid_bits_go_by_who_asks_under_allow_other() {
    let mut pool = Pool::new(3, "");
    pool.mount("allow_other");
    shell(&pool.mnt, ": >file; setfattr -n trusted.a -v 1 file; chown 65534:7 file; chmod 2775 file");
    let listed =
        |prefix: &str| shell(&pool.mnt, &format!("{prefix} getfattr -m - file")).contains("trusted.a");
    assert_eq!([listed(""), listed(AS_NOBODY)], [true, false]);
    let after_acl = |prefix: &str, user: u32| {
        shell(&pool.mnt, &format!("{prefix} setfacl -m u:{user}:r file; stat -c %a file"))
    };
    let member = AS_NOBODY.replace("--clear-groups", "--groups=7");
    assert_eq!(
        [after_acl("", 1), after_acl(&member, 2), after_acl(AS_NOBODY, 3)],
        ["2775\n", "2775\n", "775\n"]
    );
}

#[test]
fn an_idmapped_mount_maps_owners_where_the_kernel_has_them() {
    let mut pool = Pool::new(3, "");
    pool.mount("allow_other");
    let mut holder = Command::new("unshare").args(["-U", "cat"]).stdin(Stdio::piped()).spawn().unwrap();
    let process = format!("/proc/{}", holder.id());
    let namespace = |process: &str| fs::read_link(format!("{process}/ns/user")).unwrap();
    wait_until("the namespace is made", || namespace(&process) != namespace("/proc/self"));
    // What is 7 in the pool is 0 through the mount.
    ["uid_map", "gid_map"].iter().for_each(|map| fs::write(format!("{process}/{map}"), "7 0 1").unwrap());
    let users = File::open(format!("{process}/ns/user")).unwrap();
    holder.wait().unwrap();
    shell(&pool.mnt, "chown 7:7 .");

    let tree =
        open_tree(CWD, &pool.mnt, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC).unwrap();
    let attributes: [u64; 4] = [libc::MOUNT_ATTR_IDMAP, 0, 0, users.as_raw_fd() as u64];
    // SAFETY: the kernel only reads the path and the attributes, whose size is given.
    let result = unsafe {
        let (tree, size) = (tree.as_raw_fd(), size_of_val(&attributes));
        libc::syscall(libc::SYS_mount_setattr, tree, c"".as_ptr(), libc::AT_EMPTY_PATH, &attributes, size)
    };
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.split(['.', '-']).map_while(|part| part.parse().ok()).collect();
    assert_eq!(result == 0, version[..2] >= [6, 12][..], "Linux {release}");
    if result == 0 {
        let mapped = format!("/proc/self/fd/{}/file", tree.as_raw_fd());
        fs::write(&mapped, "text").unwrap();
        let owners = [mapped.into(), pool.mnt.join("file")].map(|path| fs::metadata(path).unwrap().uid());
        assert_eq!(owners, [0, 7]);
    }
}

#[test]
fn a_signal_commits_stores_to_a_mapping_even_if_the_mount_has_left_the_table() {
    let mut pool = Pool::new(3, "");
    for (fill, is_detached) in [(1, false), (2, true)] {
        pool.mount("");
        let file = open(&pool, "file", 0);
        file.set_len(24 * MIB as u64).unwrap();
        // SAFETY: nobody else changes the file.
        let mut mapping = unsafe { MmapMut::map_mut(&file) }.unwrap();
        mapping.fill(fill);
        if is_detached {
            pool.ctl("unmount mnt --lazy").exits(0);
        }
        pool.signal(rustix::process::Signal::TERM);
        assert_eq!(pool.wait_for_daemon(), Some(0));
        drop((mapping, file));
        pool.mount("");
        assert!(fs::read(pool.mnt.join("file")).unwrap() == vec![fill; 24 * MIB]);
        pool.unmount();
    }
}
