//! What a commit does not wait for, shown on real threads by holding one kind of write back.

use std::time::Duration;

use super::mounted::Mounted;
use super::rig::Rig;
use crate::base::sync::{self, Answer};
use crate::code::{CodeSpec, Kind};
use crate::disk::sim::Stall;
use crate::fs::{Caller, Node};
use crate::jobs;
use crate::meta::Ino;
use crate::pool::Majority;
use crate::quorum::Mode;
use crate::store::{Scope, Until};

/// Only a test that fails waits this long.
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

fn mirror() -> (Rig, Mounted) {
    let rig = Rig::new(1, CodeSpec::design(Kind::Rs, 1, 1, None).unwrap(), 2).threaded();
    let fs = rig.open(Mode::ReadWrite).unwrap();
    (rig, fs)
}

fn write(fs: &Mounted, name: &str, len: usize) -> Ino {
    let node = Node::Plain { mode: libc::S_IFREG, device: 0 };
    let ino = fs.create(Ino::ROOT, Some(name.as_bytes()), node, Caller::default()).unwrap().ino;
    fs.forget(ino, 1);
    fs.write(ino, 0, &vec![7; len]).unwrap();
    ino
}

fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Answer<T> {
    let (promise, answer) = sync::promise();
    std::thread::spawn(move || promise.keep(work()));
    answer
}

/// Checks that an fsync of one file, or with `None` of a directory, returns while `stall` holds a write back.
fn assert_syncs_beside(fs: &Mounted, stall: &Stall, ino: Option<Ino>) {
    stall.wait_until_hit();
    let own = Mounted::new(fs.open.clone());
    let synced = in_background(move || own.fsync(ino));
    assert!(synced.ready_within(GIVE_UP_AFTER), "the fsync waits");
    assert_eq!(synced.take(), Some(Ok(())));
}

#[test]
fn a_small_fsync_does_not_wait_for_a_neighbours_segment() {
    let (rig, fs) = mirror();
    let stall = rig.machine.stall("shards/");
    let large = write(&fs, "large", 40_000);
    let (promise, large_synced) = sync::promise();
    fs.sync_file(large, |result| promise.keep(result));
    assert_syncs_beside(&fs, &stall, Some(write(&fs, "small", 100)));
    assert!(!large_synced.is_ready());
    drop(stall);
    assert_eq!(large_synced.take(), Some(Ok(())));
}

#[test]
fn a_directory_fsync_does_not_wait_for_deletions() {
    let (rig, fs) = mirror();
    write(&fs, "doomed", 40_000);
    fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
    let stall = rig.machine.stall("shards/");
    fs.remove(Ino::ROOT, b"doomed", false).unwrap();
    fs.store.log.commit(Scope::Aged, Until::Durable).unwrap();
    write(&fs, "small", 100);
    assert_syncs_beside(&fs, &stall, None);
}

/// In a mirror, the new disk is needed for the very first commit that names it.
#[test]
fn an_fsync_does_not_wait_for_the_checkpoint_of_a_new_disk() {
    let (rig, fs) = mirror();
    let stall = rig.machine.stall("meta/checkpoint");
    let (open, old) = (fs.open.clone(), fs.store.settings().membership.members[0].id);
    let replaced =
        in_background(move || jobs::replace(&open, &[(old, Rig::location(2))], Majority::Required).is_ok());
    assert_syncs_beside(&fs, &stall, Some(write(&fs, "small", 100)));
    assert!(!replaced.is_ready());
    drop(stall);
    assert_eq!(replaced.take(), Some(true));
}
