//! What programs do to files.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::process::Command;

use rustix::fs::{AtFlags, CWD, FallocateFlags, RenameFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;

use crate::support::*;

fn mounted(options: &str) -> Pool {
    let mut pool = Pool::new(6, "");
    pool.mount(options);
    pool
}

/// Runs `script` on the mount and on ext4, and checks that it prints the same.
#[track_caller]
fn assert_same_as_ext4(script: &str) {
    let pool = mounted("allow_other,suid,dev");
    let _ext4 = Device::new(&pool.root.join("ext4"), 64);
    let expected = shell(&pool.root.join("ext4"), script);
    assert!(!expected.is_empty());
    assert_eq!(shell(&pool.mnt, script), expected);
}

#[test]
fn several_processes_share_a_sqlite_database_in_wal_mode() {
    let mut pool = mounted("");
    shell(
        &pool.mnt,
        r#"sqlite3 db 'pragma journal_mode=wal; create table t(writer, number, filler)'
        for writer in 1 2 3 4; do
            for number in $(seq 100); do echo "insert into t values($writer, $number, randomblob(3000));"; done |
                sqlite3 -bail -cmd '.timeout 60000' -cmd 'pragma mmap_size=100000000' db & writers+=($!)
        done
        for writer in "${writers[@]}"; do wait "$writer"; done"#,
    );
    pool.remount("");
    assert_eq!(
        shell(
            &pool.mnt,
            "sqlite3 db 'pragma integrity_check; select count(distinct writer * 1000 + number) from t'"
        ),
        "ok\n400\n"
    );
}

#[test]
fn writes_through_a_shared_mapping_last() {
    let mut pool = mounted("");
    shell(
        &pool.mnt,
        "xfs_io -f -c 'truncate 3m' -c 'mmap -w 0 3m' -c 'mwrite -S 0x61 4000 2m' -c 'msync -s 0 3m' file",
    );
    pool.kill();
    pool.mount("");
    assert!(
        fs::read(pool.mnt.join("file")).unwrap()
            == [vec![0; 4000], vec![b'a'; 2 * MIB], vec![0; MIB - 4000]].concat()
    );
}

#[test]
fn git_clones_collects_and_checks() {
    let mut pool = mounted("");
    shell(
        &pool.root,
        "cp -a /usr/include/linux origin; cd origin; git init -q; git add .
        git -c user.name=test -c user.email=test@example.invalid commit -qm first
        git clone -q --no-local . ../mnt/clone; git -C ../mnt/clone gc -q --aggressive",
    );
    pool.remount("");
    assert_eq!(shell(&pool.mnt, "cd clone; git fsck --strict --no-progress 2>&1; git status --short"), "");
}

#[test]
fn a_second_rsync_changes_nothing() {
    let mut pool = mounted("");
    shell(
        &pool.root,
        "cp -a /usr/include/linux source; cd source; ln fs.h hard; ln -s fs.h soft; mkfifo fifo; mknod null c 1 3; chmod 4751 fs.h
        chown 7:8 fuse.h; setfattr -n user.note -v hello fuse.h; setfacl -m u:9:rw fuse.h; setfacl -dm g:9:rx can; touch -d 1960-01-01 can",
    );
    assert_ne!(shell(&pool.root, "rsync -aHAXi source/ mnt/copy/"), "");
    pool.remount("");
    assert_eq!(shell(&pool.root, "rsync -aHAXic source/ mnt/copy/"), "");
}

#[test]
fn acls_are_inherited_and_enforced_as_on_ext4() {
    assert_same_as_ext4(
        "mkdir shared; setfacl -dm u:nobody:rwx,g::rx,o::- shared; setfacl -m u:nobody:rx shared; umask 077
        touch shared/file plain; mkdir shared/folder; mkfifo shared/fifo; ln -s file shared/link
        show() { getfacl -R shared plain | sort; stat -c '%n %a' shared/* plain; }
        as() { setpriv --reuid=$1 --regid=$1 --clear-groups sh -c \"$2\" 2>&1 || true; }
        show; as 65534 'echo x > shared/file && echo wrote'; as 1 'cat shared/file'
        chmod 640 shared/file; show; as 65534 'echo x > shared/file'
        setfacl -m u::r,g::w,o::x plain; setfacl -b shared/file; setfacl -k shared/folder; show; getfattr -m - plain shared/file
        touch mine; chown 1:2 mine; chmod 2755 mine; as 1 'setfacl -m u:5:r mine'; stat -c %a mine",
    );
}

#[test]
fn privileges_are_dropped_and_groups_inherited_as_on_ext4() {
    assert_same_as_ext4(
        "as() { setpriv --reuid=1 --regid=1 --clear-groups sh -c \"$1\" 2>&1 || true; }
        for change in 'echo x >>' 'truncate -s 1' 'fallocate -l 9999' ': >'; do
            echo old > file; chmod 6777 file; as \"$change file\"; stat -c %a file
            chmod 6777 file; sh -c \"$change file\"; stat -c %a file
        done
        chown 2 file; stat -c %a file
        for change in 'echo x >>' 'chown 3' 'truncate -s 1'; do
            setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 file; sh -c \"$change file\"; getfattr -m - file
        done
        mkdir group; chgrp 9 group; chmod 3777 group; as 'mkdir group/folder; touch group/file'; stat -c '%a %u %g' group/*
        touch group/roots; as 'rm -f group/roots'; setfattr -n trusted.secret -v 1 group/roots; as 'getfattr -m - group/roots'",
    );
}

#[test]
fn inode_numbers_and_link_counts_last() {
    let mut pool = mounted("");
    Files::default().write_small(&pool.mnt, "tree", 50);
    shell(&pool.mnt, "cp -al tree twin");
    let listing = "find . -printf '%p %i %n\\n' | sort; stat -c %w tree";
    let before = shell(&pool.mnt, listing);
    assert_eq!(shell(&pool.mnt, "find . -type f -links 2 | wc -l"), "100\n");
    pool.remount("");
    assert_eq!(shell(&pool.mnt, listing), before);
}

#[test]
fn appended_records_each_appear_once() {
    let mut pool = mounted("");
    let record =
        |writer: usize, number: usize| format!("{writer} {number} {}\n", "x".repeat(number * 131 % 5000));
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let mut log = File::options().append(true).create(true).open(pool.mnt.join("log")).unwrap();
            scope.spawn(move || {
                (0..500).for_each(|number| log.write_all(record(writer, number).as_bytes()).unwrap())
            });
        }
    });
    pool.remount("");
    let text = fs::read_to_string(pool.mnt.join("log")).unwrap();
    let mut found: Vec<&str> = text.split_inclusive('\n').collect();
    let mut expected: Vec<String> = (0..2000).map(|index| record(index % 4, index / 4)).collect();
    found.sort_unstable();
    expected.sort_unstable();
    assert!(found == expected);
}

#[test]
fn an_unlinked_file_works_while_open_and_its_space_returns_after_a_crash() {
    let mut pool = mounted("");
    let (content, path) = (bytes(1, 8 * MIB), pool.mnt.join("file"));
    fs::write(&path, &content).unwrap();
    pool.remount("");
    let file = File::options().read(true).write(true).open(&path).unwrap();
    fs::remove_file(&path).unwrap();
    file.set_len(6 * MIB as u64).unwrap();
    file.set_permissions(fs::Permissions::from_mode(0o600)).unwrap();
    pool.sync();
    let (metadata, mut read) = (file.metadata().unwrap(), vec![0; 6 * MIB]);
    assert_eq!((metadata.nlink(), metadata.len(), metadata.mode() & 0o777), (0, 6 * MIB as u64, 0o600));
    file.read_exact_at(&mut read, 0).unwrap();
    assert!(read == content[..6 * MIB]);
    pool.kill();
    drop(file);
    assert!(!shards_on(&pool.disks[0]).is_empty());
    pool.mount("");
    wait_until("its shards are gone", || pool.disks.iter().all(|disk| shards_on(disk).is_empty()));
    assert_eq!(pool.status()["used_bytes"], 0);
}

#[test]
fn deleting_entries_while_listing_them_skips_none() {
    let pool = mounted("");
    let folder = pool.mnt.join("folder");
    fs::create_dir(&folder).unwrap();
    (0..20_000).for_each(|index| drop(File::create(folder.join(format!("entry-{index}"))).unwrap()));
    assert_eq!(
        fs::read_dir(&folder).unwrap().map(|entry| fs::remove_file(entry.unwrap().path()).unwrap()).count(),
        20_000
    );
    fs::remove_dir(&folder).unwrap();
}

#[test]
fn odd_names_are_kept_exactly_and_shown_as_plain_text() {
    let mut pool = Pool::blank(2);
    pool.disks[0] = pool.root.join(OsStr::from_bytes(b"disk \"\xff\n\x1b[2J"));
    run(pool.command(REGENCTL, "create").args(&pool.disks)).exits(0);
    pool.mount("");
    let names: BTreeSet<Vec<u8>> =
        [&b"bad\xff\xfe"[..], b"new\nline", b"\x1b[31mred", b"back\\slash", &[b'n'; 255]]
            .map(<[u8]>::to_vec)
            .into();
    names.iter().for_each(|name| fs::write(pool.mnt.join(OsStr::from_bytes(name)), name).unwrap());
    assert_eq!(
        File::create(pool.mnt.join("n".repeat(256))).unwrap_err().raw_os_error(),
        Some(libc::ENAMETOOLONG)
    );
    pool.remount("norebuild");
    assert_eq!(
        fs::read_dir(&pool.mnt)
            .unwrap()
            .map(|entry| entry.unwrap().file_name().as_bytes().to_vec())
            .collect::<BTreeSet<_>>(),
        names
    );
    pool.disks.iter().flat_map(|disk| shards_on(disk)).for_each(|shard| flip(&shard, 0));
    assert_eq!(pool.ctl("scrub mnt").exits(4)["lost_files"][0], r"/\x1b[31mred");
    let outputs = ["scrub mnt", "status mnt", "status mnt --json", "status mnt --prometheus"]
        .map(|words| run(&mut pool.command(REGENCTL, words)).stdout);
    for output in outputs.iter().chain([&pool.log()]) {
        assert!(output.contains("x1b["), "{output}");
        assert!(output.chars().all(|c| c == '\n' || (' '..='~').contains(&c)), "{output}");
    }
    assert!(outputs[3].lines().all(|line| line.starts_with("# ") || line.starts_with("regenfs_")));
    assert!(outputs[3].contains(r#"disk \"\\xff\\x0a\\x1b[2J""#));
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

#[allow(unsafe_code)]
impl Handle {
    fn of(file: &File) -> Handle {
        let (mut handle, mut mount) = (Handle { len: 128, kind: 0, bytes: [0; 128] }, 0);
        // SAFETY: `handle` has the kernel's layout and the room that its `len` states.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                file.as_raw_fd(),
                c"".as_ptr(),
                &raw mut handle,
                &raw mut mount,
                libc::AT_EMPTY_PATH,
            )
        };
        assert_eq!(result, 0);
        handle
    }

    fn read(&self, pool: &Pool) -> Result<String, Option<i32>> {
        self.open(pool).map(|file| std::io::read_to_string(file).unwrap())
    }

    fn open(&self, pool: &Pool) -> Result<File, Option<i32>> {
        let mount = File::open(&pool.mnt).unwrap();
        // SAFETY: the kernel only reads the handle, and a descriptor that it returns is ours alone.
        let file: File = unsafe {
            match libc::syscall(
                libc::SYS_open_by_handle_at,
                mount.as_raw_fd(),
                &raw const *self,
                libc::O_RDONLY | libc::O_CLOEXEC,
            ) {
                -1 => return Err(std::io::Error::last_os_error().raw_os_error()),
                descriptor => std::os::fd::FromRawFd::from_raw_fd(descriptor as i32),
            }
        };
        Ok(file)
    }
}

#[test]
fn a_file_handle_gives_the_same_file_or_estale() {
    require_root();
    let mut pool = mounted("");
    let make = |pool: &Pool, name: &str| {
        fs::write(pool.mnt.join(name), name).unwrap();
        Handle::of(&File::open(pool.mnt.join(name)).unwrap())
    };
    let (kept, deleted) = (make(&pool, "kept"), make(&pool, "deleted"));
    fs::remove_file(pool.mnt.join("deleted")).unwrap();
    pool.sync();
    let unsynced = make(&pool, "unsynced");
    pool.kill();
    pool.mount("");
    let survived = fs::read_to_string(pool.mnt.join("unsynced")).map_err(|_| Some(libc::ESTALE));
    // These take the numbers that the crash gave back.
    (0..5).for_each(|index| _ = make(&pool, &format!("new{index}")));
    pool.remount("");
    assert_eq!(kept.read(&pool), Ok("kept".to_owned()));
    assert_eq!(deleted.read(&pool), Err(Some(libc::ESTALE)));
    assert_eq!(unsynced.read(&pool), survived);
}

#[test]
fn handles_of_files_and_folders_last_as_long_as_their_snapshot() {
    require_root();
    let mut pool = mounted("");
    shell(&pool.mnt, "mkdir -p a/b; printf old >a/b/file");
    pool.ctl("snapshot create mnt s").exits(0);
    shell(&pool.mnt, "printf new >a/b/file");
    let handle = |path: &str| Handle::of(&File::open(pool.mnt.join(path)).unwrap());
    let folders = [".snapshots/s/a/b", ".snapshots/s", ".snapshots"].map(|path| (handle(path), path));
    let file = handle(".snapshots/s/a/b/file");
    // As the first release made it: the halves of the number, with a flag and the id 1 in the upper.
    let mut wide = handle("a/b/file");
    wide.bytes[..4].copy_from_slice(&(1u32 << 31 | 1 << 7).to_ne_bytes());
    for (folder, path) in &folders {
        pool.remount("");
        assert_eq!(shell(&pool.mnt, "ls -a"), ".\n..\na\n");
        let open = folder.open(&pool).unwrap();
        assert_eq!(
            fs::read_link(format!("/proc/self/fd/{}", open.as_raw_fd())).unwrap(),
            pool.mnt.join(path)
        );
        assert_eq!(shell(&pool.mnt, "ls -a"), ".\n..\na\n");
        assert_eq!([file.read(&pool).unwrap(), wide.read(&pool).unwrap()], ["old", "old"]);
    }
    pool.ctl("snapshot delete mnt s").exits(0);
    pool.ctl("snapshot create mnt s").exits(0);
    pool.remount("");
    for gone in [file, wide, folders[0].0, folders[1].0] {
        assert_eq!(gone.open(&pool).err(), Some(Some(libc::ESTALE)));
    }
}

#[test]
fn holes_take_no_space_and_can_be_found_and_made() {
    let mut pool = mounted("");
    let (path, far) = (pool.mnt.join("sparse"), 1 << 50);
    let file = File::create(&path).unwrap();
    file.write_all_at(&bytes(1, MIB), far).unwrap();
    rustix::fs::fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, far + 8192, 4096)
        .unwrap();
    rustix::fs::fallocate(&file, FallocateFlags::ZERO_RANGE, far + MIB as u64 - 4096, 8192).unwrap();
    assert_eq!(rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, far), Err(Errno::NOSPC));
    assert_eq!(rustix::fs::fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, 4096), Err(Errno::OPNOTSUPP));
    assert_eq!(rustix::fs::ioctl_getflags(&file).unwrap_err(), Errno::NOTTY);
    drop(file);
    pool.remount("");
    let file = File::open(&path).unwrap();
    let metadata = file.metadata().unwrap();
    assert_eq!((metadata.len(), metadata.blocks() * 512), (far + MIB as u64 + 4096, MIB as u64 - 8192));
    let seek = |to| rustix::fs::seek(&file, to);
    assert_eq!(
        [seek(SeekFrom::Hole(0)), seek(SeekFrom::Data(0)), seek(SeekFrom::Hole(far))],
        [Ok(0), Ok(far), Ok(far + 8192)]
    );
    assert_eq!(
        [seek(SeekFrom::Data(far + 8192)), seek(SeekFrom::Data(far + MIB as u64))],
        [Ok(far + 12288), Err(Errno::NXIO)]
    );
}

#[test]
fn copy_file_range_shares_extents_even_through_compaction() {
    let mut pool = mounted("");
    let mut files = Files::default();
    files.write(&pool.mnt, "original", 20 * MIB);
    files.write(&pool.mnt, "filler", 10 * MIB);
    pool.sync();
    let stored = |pool: &Pool| size_under(&pool.disks[0].join("shards"));
    let before = stored(&pool);
    for name in ["first", "second"] {
        // The standard library copies with copy_file_range.
        fs::copy(pool.mnt.join("original"), pool.mnt.join(name)).unwrap();
        files.0.insert(name.to_owned(), files.0["original"]);
    }
    pool.sync();
    assert_eq!(stored(&pool), before);
    files.remove(&pool.mnt, "filler");
    files.write(&pool.mnt, "original", 10);
    pool.remount("");
    pool.ctl("compact mnt").exits(0);
    assert!(stored(&pool) < before * 7 / 10);
    pool.assert_whole(&files);
}

#[test]
fn temporary_files_rename_flags_and_attributes_work() {
    let mut pool = mounted("");
    let at = |name: &str| pool.mnt.join(name);
    let mut temporary =
        File::options().write(true).mode(0o640).custom_flags(libc::O_TMPFILE).open(&pool.mnt).unwrap();
    temporary.write_all(b"first").unwrap();
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 0);
    rustix::fs::linkat(
        CWD,
        format!("/proc/self/fd/{}", temporary.as_raw_fd()),
        CWD,
        at("a"),
        AtFlags::SYMLINK_FOLLOW,
    )
    .unwrap();
    drop(temporary);
    fs::create_dir(at("b")).unwrap();
    let rename = |from: &str, to: &str, flags| rustix::fs::renameat_with(CWD, at(from), CWD, at(to), flags);
    assert_eq!(rename("a", "b", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    rename("a", "b", RenameFlags::EXCHANGE).unwrap();
    rename("b", "a/c", RenameFlags::WHITEOUT).unwrap();
    let set = |name: &str, flags| rustix::fs::setxattr(at("a/c"), name, &[7; 60_000], flags);
    assert_eq!(
        [set("user.a", XattrFlags::REPLACE), set("user.a", XattrFlags::CREATE)],
        [Err(Errno::NODATA), Ok(())]
    );
    assert_eq!(
        [set("user.a", XattrFlags::CREATE), set("strange.a", XattrFlags::empty())],
        [Err(Errno::EXIST), Err(Errno::OPNOTSUPP)]
    );
    drop(std::os::unix::net::UnixListener::bind(at("socket")).unwrap());
    pool.remount("");
    assert_eq!(
        shell(&pool.mnt, "stat -c '%n %F %h' a a/c b socket; cat a/c"),
        "a directory 2\na/c regular file 1\nb character special file 1\nsocket socket 1\nfirst"
    );
    assert_eq!(rustix::fs::getxattr(pool.mnt.join("a/c"), "user.a", &mut [0u8; 9]), Err(Errno::RANGE));
    assert_eq!(
        succeed(Command::new("getfattr").args(["--only-values", "-n", "user.a"]).arg(pool.mnt.join("a/c"))),
        "\x07".repeat(60_000)
    );
}
