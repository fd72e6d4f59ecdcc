//! Snapshots and replicas.

mod browsing;
mod keeping;
mod replicas;
mod samba;
mod streams;

use std::path::Path;

use serde_json::Value;

use crate::support::*;

/// One of each kind of thing that a folder can hold.
const ZOO: &str = "mkdir -p deep/er empty; seq 50000 >text; ln text deep/twin; ln -s ../text deep/link; mkfifo fifo
    truncate -s 1T sparse; echo end >>sparse; cp text deep/er/copy; printf x >$'odd\\n\\377'; chown 5:6 deep/er/copy
    setfattr -n user.note -v one text; setfacl -m u:7:r text; setfacl -dm u:7:rx deep; touch -d 2001-01-01 empty";

/// Renames in a cycle, and every other kind of change to that.
const UPHEAVAL: &str = "mv deep/er top; mv deep top/deep; mv top deep; rm -r empty fifo; mkdir fifo; truncate -s 100 sparse
    printf changed | dd of=text bs=1 seek=9000 conv=notrunc status=none; fallocate -p -o 20480 -l 8192 deep/copy
    rm deep/deep/twin; ln text again; setfattr -x user.note text; chmod 600 deep/copy; seq 9 >new";

/// With `fails COMMAND`, since a `!` before a command never ends a script.
#[track_caller]
fn shell(folder: &Path, script: &str) -> String {
    crate::support::shell(folder, &format!("fails() {{ if \"$@\"; then exit 1; fi; }}\n{script}"))
}

/// The names, attributes and bytes below a folder, but for access times and inode numbers.
pub fn describe(folder: &Path) -> String {
    shell(
        folder,
        "find . -printf '%p %y %m %U:%G %n %s %b %T@ %C@ %l\\n' | sort
        find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex
        find . -type f -size -1000M -print0 | sort -z | xargs -0r sha256sum
        find . -type f -size +999M -exec tail -c 9 {} +",
    )
}

pub fn mounted(disks: usize, flags: &str) -> Pool {
    let mut pool = Pool::new(disks, flags);
    pool.mount("");
    pool
}

/// Takes a snapshot, and describes the files that it must have.
fn take(pool: &Pool, name: &str) -> String {
    assert_eq!(pool.ctl(&format!("snapshot create mnt {name}")).exits(0)["name"], name);
    describe(&pool.mnt)
}

fn describe_snapshot(pool: &Pool, name: &str) -> String {
    describe(&pool.mnt.join(".snapshots").join(name))
}

/// One field of each snapshot.
pub fn listed(pool: &Pool, field: &str) -> Vec<Value> {
    let place = if pool.is_mounted() { "mnt" } else { "d0" };
    let listing = pool.ctl(&format!("snapshot list {place} --sizes")).exits(0);
    listing["snapshots"].as_array().unwrap().iter().map(|snapshot| snapshot[field].clone()).collect()
}

fn requires_snapshots(pool: &Pool) -> bool {
    std::fs::read(pool.disks[0].join("label")).unwrap().windows(9).any(|word| word == b"snapshots")
}
