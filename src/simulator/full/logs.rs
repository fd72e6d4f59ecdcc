//! Pools as an earlier release may have left them: with a log that is too long, or with no room to compact.

use crate::code::{CodeSpec, Kind};
use crate::disk::Amount;
use crate::fs::{Allocate, Caller, Changes, Node};
use crate::meta::Ino;
use crate::quorum::Mode;
use crate::simulator::mounted::Mounted;
use crate::simulator::rig::Rig;
use crate::snapshots::Holds;
use crate::store::{Scope, Until};

const FILES: usize = 600;

fn with_many_files(seed: u64, data: usize) -> (Rig, Mounted) {
    let rig = Rig::new(seed, CodeSpec::design(Kind::Rs, data, 1, None).unwrap(), data + 1);
    let fs = rig.open(Mode::ReadWrite).unwrap();
    for name in (0..FILES).map(|index| format!("{index:0100}")) {
        let node = Node::Plain { mode: libc::S_IFREG, device: 0 };
        fs.forget(fs.create(Ino::ROOT, Some(name.as_bytes()), node, Caller::default()).unwrap().ino, 1);
    }
    (rig, fs)
}

fn delete_all(fs: &Mounted) {
    (0..FILES).for_each(|index| fs.remove(Ino::ROOT, format!("{index:0100}").as_bytes(), false).unwrap());
    fs.fsync(None).unwrap();
}

/// The journal takes every byte, since no checkpoint ever fitted. Gives the last mode that was committed.
fn wedge(rig: &Rig, fs: &Mounted) -> u32 {
    fs.store.log.commit(Scope::Metadata, Until::Checkpointed).unwrap();
    let commit = |&mode: &u32| {
        rig.with_each_disk(|disk| disk.fill(Amount { bytes: 8192, inodes: 100 }));
        crate::jobs::look_now(&fs.open);
        fs.store.log.refresh();
        fs.change(Ino::ROOT, Changes { mode: Some(mode), ..Changes::default() }).is_ok()
            && fs.fsync(None).is_ok()
    };
    let last = (0..100).take_while(commit).last().unwrap();
    rig.with_each_disk(|disk| disk.fill(Amount { bytes: 0, inodes: 100 }));
    last
}

#[test]
fn a_journal_that_has_filled_the_disks_is_replaced_wherever_the_power_is_cut() {
    for data in [1, 2] {
        let (wedged, fs) = with_many_files(1, data);
        let mode = wedge(&wedged, &fs);
        assert_eq!(mode, 99);
        for changes in 1.. {
            let mut rng = fastrand::Rng::with_seed(changes.into());
            let rig = wedged.after_power_cut(&mut rng);
            rig.with_each_disk(|disk| disk.fill(Amount { bytes: 0, inodes: 100 }));
            rig.machine.0.lock().fuse = Some(changes);
            _ = rig.open(Mode::ReadWrite);
            let was_cut = rig.is_dead();
            rig.machine.0.lock().fuse = None;
            let fs = rig.after_power_cut(&mut rng).open(Mode::ReadWrite).unwrap();
            assert_eq!(fs.store.tree().inode(Ino::ROOT).unwrap().attrs.mode & 0o777, mode);
            assert!(fs.store.is_writable(), "{data}+1 is read-only after a cut at change {changes}");
            delete_all(&fs);
            if !was_cut {
                break;
            }
        }
    }
}

#[test]
fn a_pool_that_is_down_to_its_floor_is_compacted_all_the_same() {
    let (rig, fs) = with_many_files(3, 2);
    let file = fs.lookup(Ino::ROOT, format!("{:0100}", 0).as_bytes()).unwrap().ino;
    let pieces = || (0..60).map(|piece| piece << 15);
    pieces().for_each(|offset| fs.write(file, offset, &[1; 1 << 15]).unwrap());
    fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
    pieces().for_each(|offset| fs.allocate(file, offset, 1 << 14, Allocate::Zero, true).unwrap());
    fs.store.log.commit(Scope::Metadata, Until::Checkpointed).unwrap();
    let floor = fs.store.space.kept_free()[1];
    rig.with_each_disk(|disk| disk.fill(floor.plus(Amount { bytes: 0, inodes: 100 })));
    crate::jobs::look_now(&fs.open);
    fs.store.log.refresh();
    fs.write(file, 0, &[2; 1 << 17]).unwrap();
    fs.fsync(None).unwrap();
}

#[test]
fn a_mount_does_not_merge_deleted_snapshots_again() {
    let (rig, fs) = with_many_files(2, 2);
    (0..10).for_each(|index| _ = fs.snapshots.create(Some(&index.to_string())).unwrap());
    delete_all(&fs);
    (1..10).rev().for_each(|index| fs.snapshots.delete(&index.to_string(), Holds::Respected).unwrap());
    assert!(fs.store.tree().snapshots.merged >= 9 * FILES as u64);
    assert!(rig.open(Mode::ReadOnly).unwrap().store.tree().snapshots.merged < FILES as u64);
}
