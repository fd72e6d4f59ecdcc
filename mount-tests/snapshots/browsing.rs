//! What a mount shows of snapshots.

use std::fs;

use super::*;

#[test]
fn a_snapshot_shows_what_was_written_before_it_and_outlasts_a_kill() {
    let mut pool = mounted(3, "");
    shell(&pool.mnt, &format!("{ZOO}; fails test -e .snapshots"));
    let files = Files::mixed(&pool.mnt, 3 * MIB);
    assert!(!requires_snapshots(&pool));
    let first = take(&pool, "first");
    assert!(requires_snapshots(&pool));
    shell(&pool.mnt, &format!("{UPHEAVAL}; fails test -e .snapshots/second"));
    let second = take(&pool, "second");
    shell(&pool.mnt, "rm -r ./*");
    for _ in 0..2 {
        assert_eq!(
            [describe_snapshot(&pool, "first"), describe_snapshot(&pool, "second")],
            [&*first, &*second]
        );
        files.verify(&pool.mnt.join(".snapshots/first"));
        assert_eq!(shell(&pool.mnt, "ls .snapshots; ls -a | grep -c snap || true"), "first\nsecond\n0\n");
        pool.kill();
        pool.mount("");
    }
    assert_eq!(shell(&pool.mnt, "stat -c %i . .snapshots .snapshots/*{,/large} | sort -u | wc -l"), "6\n");
    assert_eq!(
        shell(&pool.mnt, "cd .snapshots/second/deep; ls ../..; basename $(pwd -P)"),
        "first\nsecond\ndeep\n"
    );
    let open = fs::File::open(pool.mnt.join(".snapshots/first/large")).unwrap();
    pool.ctl("snapshot delete mnt first").exits(0);
    let error = std::io::Read::read(&mut &open, &mut [0]).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::StaleNetworkFileHandle);
    assert_eq!(shell(&pool.mnt, "fails test -e .snapshots/first; ls .snapshots"), "second\n");
    assert_eq!(describe_snapshot(&pool, "second"), second);
    assert_eq!(take(&pool, "first"), describe_snapshot(&pool, "first"));
    assert_eq!(pool.status()["snapshots"], 2);
}

#[test]
fn inode_numbers_in_snapshots_are_exact_as_doubles_and_never_change() {
    let mut pool = mounted(3, "");
    shell(&pool.mnt, "mkdir folder; touch folder/{a,b}");
    ["first", "kept", "last"].iter().for_each(|name| _ = take(&pool, name));
    let all = shell(&pool.mnt, "find . .snapshots -printf '%i\\n'");
    let numbers: std::collections::BTreeSet<u64> = all.lines().map(|line| line.parse().unwrap()).collect();
    assert!(numbers.len() == 17 && numbers.iter().all(|&number| number < 1 << 53), "{all}");
    let kept = |pool: &Pool| shell(&pool.mnt, "find .snapshots/kept -printf '%i %p\\n'");
    let before = kept(&pool);
    pool.ctl("snapshot delete mnt first").exits(0);
    take(&pool, "another");
    pool.remount("");
    assert_eq!(kept(&pool), before);
}

/// Enters `folder` of a pool that has `held` and `other` in it, and checks what is left once `command` has deleted it.
fn check_deleted_folder(pool: &Pool, folder: &str, command: &str) {
    let script = format!(
        "import errno, os, subprocess
def error(call, *arguments):
    try: call(*arguments)
    except OSError as failure: return failure.errno
os.chdir('{folder}')
held = os.open('held', os.O_RDONLY)
assert sorted(os.listdir()) == ['held', 'other'] and os.stat('other') and os.stat('.').st_nlink == 2
assert os.pread(held, 9, 0)
subprocess.run('{REGENCTL} {command}'.split(), cwd='{}', check=True)
assert error(os.getcwd) == errno.ENOENT
assert os.stat('.').st_nlink == 0 and os.stat('..').st_nlink == 0
assert [error(os.stat, name) for name in ['held', 'other', 'never']] == [errno.ENOENT] * 3
assert error(os.listdir) == errno.ESTALE
assert error(os.pread, held, 9, 0) == errno.ESTALE
os.setuid(65534)
assert error(os.stat, 'unknown') == errno.ENOENT",
        pool.root.display()
    );
    succeed(pool.command("python3", "-c").arg(script));
}

const NESTED: &str = "mkdir -p a/b/c; echo x | tee a/b/c/held >a/b/c/other";

#[test]
fn a_folder_of_a_deleted_snapshot_is_deleted_and_never_lists_as_empty() {
    let mut pool = Pool::new(3, "");
    pool.mount("allow_other");
    shell(&pool.mnt, NESTED);
    take(&pool, "s");
    check_deleted_folder(&pool, "mnt/.snapshots/s/a/b/c", "snapshot delete mnt s");
}

#[test]
fn so_is_a_folder_that_vanishes_from_a_replica() {
    let (source, mut replica) = (mounted(3, ""), Pool::new(3, ""));
    replica.mount("allow_other");
    let replicate = format!("replicate {} --to {}", source.mnt.display(), replica.mnt.display());
    shell(&source.mnt, NESTED);
    source.ctl(&replicate).exits(0);
    shell(&source.mnt, "rm -r a");
    check_deleted_folder(&replica, "mnt/a/b/c", &replicate);
}

#[test]
fn nothing_changes_a_snapshot_and_it_grants_no_more_than_the_permissions_it_had() {
    let mut pool = Pool::new(3, "");
    pool.mount("allow_other,suid,dev");
    shell(
        &pool.mnt,
        "echo old >file; (umask 77; echo secret >private); install -m 4755 /usr/bin/id id; mknod -m 666 zero c 1 5",
    );
    let as_nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups";
    assert_eq!(shell(&pool.mnt, &format!("{as_nobody} ./id -u; head -c1 zero | wc -c")), "0\n1\n");
    take(&pool, "s");
    let snapshot = pool.mnt.join(".snapshots/s");
    let before = describe(&snapshot);
    for change in [
        "echo new >file",
        "echo new >>file",
        "rm file",
        "mv file other",
        "mv ../../file here",
        "mv file ../..",
        "chmod 777 file",
        "touch file",
        "mkdir folder",
        "mkdir ../other",
        "rmdir ../s",
        "rmdir ../../.snapshots",
        "setfattr -n user.a -v b file",
        "fallocate -p -l 1 file",
    ] {
        run(std::process::Command::new("sh")
            .args(["-c", &format!("env bash -c '{change}' || exit 1")])
            .current_dir(&snapshot)
            .env("LC_ALL", "C"))
        .refuses(1, &["Read-only file system"]);
    }
    shell(&snapshot, "fails ln file ../../twin");
    shell(
        &snapshot,
        "python3 -c 'import mmap; f = open(\"file\", \"r+b\"); m = mmap.mmap(f.fileno(), 0); m[:3] = b\"new\"'",
    );
    wait_until("the stores to the mapping are undone", || describe(&snapshot) == before);
    assert_eq!(
        shell(
            &snapshot,
            &format!(
                "{as_nobody} ./id -u; {as_nobody} cat file; fails {as_nobody} cat private; fails head -c1 zero"
            )
        ),
        "65534\nold\n"
    );
}

#[test]
fn a_snapshot_has_what_was_stored_to_a_mapping_that_is_still_there() {
    let pool = mounted(3, "");
    let script = format!(
        "import ctypes, mmap, subprocess
file = open('mapped', 'w+b'); file.truncate(8192); pages = mmap.mmap(file.fileno(), 0)
pages[5000:5006] = b'before'
subprocess.run(['{REGENCTL}', 'snapshot', 'create', '.', 's'], check=True)
pages[5000:5006] = b'after!'
start = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(pages)))
# The child is started first, since closing its copy of the file would write the pages.
child = subprocess.Popen(['sh', '-c', 'read _; exec $0 snapshot create . t', '{REGENCTL}'], stdin=subprocess.PIPE)
pages[5000:5006] = b'sealed'
assert ctypes.CDLL(None).mprotect(start, 8192, mmap.PROT_READ) == 0
child.communicate(b'go')
assert child.returncode == 0"
    );
    succeed(std::process::Command::new("python3").args(["-c", &script]).current_dir(&pool.mnt));
    assert_eq!(shell(&pool.mnt, "cat .snapshots/{s,t}/mapped mapped | tr -d '\\0'"), "beforesealedsealed");
}

#[test]
fn a_copy_out_of_a_snapshot_shares_its_extents() {
    let pool = mounted(3, "");
    let files = Files::mixed(&pool.mnt, 30 * MIB);
    take(&pool, "s");
    shell(&pool.mnt, "rm large; sync .");
    let before = size_under(&pool.disks[0].join("shards"));
    shell(&pool.mnt, "cp -a .snapshots/s/large .; sync .");
    assert_eq!(size_under(&pool.disks[0].join("shards")), before);
    assert_eq!(listed(&pool, "frees_bytes"), [0]);
    pool.ctl("snapshot delete mnt s").exits(0);
    files.verify(&pool.mnt);
}

#[test]
fn a_real_folder_of_that_name_wins_and_snapdir_gives_snapshots_another_place() {
    let mut pool = mounted(3, "");
    shell(&pool.mnt, "mkdir .snapshots; echo mine >.snapshots/file");
    take(&pool, "s");
    assert_eq!(shell(&pool.mnt, "ls .snapshots"), "file\n");
    pool.remount("snapdir=.history");
    assert_eq!(shell(&pool.mnt, "cat .history/s/.snapshots/file; ls -A"), "mine\n.snapshots\n");
    pool.remount("");
    assert_eq!(
        shell(&pool.mnt, "rm -r .snapshots; mkdir other; fails mv -T other .snapshots; ls .snapshots"),
        "s\n"
    );
    pool.regenfs("-o snapdir=a/b d0 mnt").refuses(2, &["it has a slash"]);
}

#[test]
fn a_diff_names_what_was_added_removed_modified_and_renamed() {
    let pool = mounted(3, "");
    shell(&pool.mnt, "mkdir folder; touch folder/inside gone same edited moved");
    take(&pool, "old");
    shell(
        &pool.mnt,
        "mv folder renamed; rm gone; echo more >>edited; mv moved renamed/; touch $'new\\e'; cat same",
    );
    let expected = serde_json::json!({ "warnings": [], "changes": [
        { "path": "/edited", "change": "modified" },
        { "path": "/gone", "change": "removed" },
        { "path": "/new\\x1b", "change": "added" },
        { "path": "/renamed", "change": "renamed", "from": "/folder" },
        { "path": "/renamed/moved", "change": "renamed", "from": "/moved" },
    ] });
    assert_eq!(pool.ctl("snapshot diff mnt old").exits(0), expected);
    take(&pool, "new");
    shell(&pool.mnt, "rm same");
    assert_eq!(pool.ctl("snapshot diff mnt old new").exits(0), expected);
    pool.ctl("snapshot diff mnt old nope").refuses(1, &["no snapshot \"nope\"", "snapshot list"]);
}

#[test]
fn a_bad_name_is_refused_and_leaves_a_pool_readable_by_older_programs() {
    let pool = mounted(3, "");
    let create = |name: &str| run(pool.command(REGENCTL, "snapshot create mnt").arg(name));
    let long = "n".repeat(256);
    for (name, why) in [
        ("", "empty"),
        ("a/b", "slash"),
        ("..", "every folder"),
        ("a\n\x1b", "control"),
        (&long, "255 bytes"),
    ] {
        create(name).refuses(1, &[why, "choose another name"]);
    }
    pool.ctl("snapshot delete mnt none").refuses(1, &["no snapshot"]);
    pool.ctl("set mnt snapshots=off").exits(0);
    pool.ctl("set mnt snapshots=nightly:1").refuses(2, &["not a period", "hourly:24"]);
    assert!(!requires_snapshots(&pool));
    create("día uno").exits(0);
    create("día uno").refuses(1, &["already", "choose another name"]);
    let names =
        [(); 3].map(|()| pool.ctl("snapshot create mnt").exits(0)["name"].as_str().unwrap().to_owned());
    assert!(
        names.is_sorted_by(|a, b| a < b)
            && names.iter().all(|name| name.starts_with("@GMT-20") && name.len() == 24)
    );
}
