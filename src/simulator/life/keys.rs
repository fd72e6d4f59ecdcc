//! Changes of keys that reach only some labels, and the judge of which keys must open the pool.

use fastrand::Rng;

use super::Life;
use crate::code::{CodeSpec, Kind};
use crate::crypto::{Keyring, Secret, Wrapper};
use crate::disk::sim::Mishap;
use crate::pool::{Discovery, Limits};
use crate::quorum::{Mode, keys};
use crate::simulator::for_each_seed;
use crate::simulator::mounted::Mounted;
use crate::simulator::rig::{Rig, Storing};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    Opens,
    Refused,
    /// Its change failed or was cut short. The next mount that writes decides, for good.
    InDoubt,
}

/// Every key that was ever added. The rig's own stays, and has to open the pool whatever happens.
#[derive(Default)]
pub struct Keys(Vec<(Secret, Fate)>);

impl Keys {
    /// Tells whether that was confirmed.
    fn add(&mut self, rig: &Rig, fs: &Mounted) -> bool {
        let secret = Secret::new_recovery_key();
        let is_done = keys::add_key(&fs.open, &Wrapper::of(&secret)).is_ok() && !rig.is_dead();
        self.0.push((secret, if is_done { Fate::Opens } else { Fate::InDoubt }));
        is_done
    }

    /// Removes the oldest that the pool has, and tells whether that was confirmed.
    fn remove(&mut self, rig: &Rig, fs: &Mounted) -> bool {
        let keyring = keys::keyring(&fs.open).unwrap();
        for (secret, fate) in &mut self.0 {
            if let Some((slot, _)) =
                Keyring::open_all(&[&keyring], secret, fs.store.pool.id.0).flatten().next()
            {
                let is_done = keys::remove_key(&fs.open, slot.id).is_ok() && !rig.is_dead();
                *fate = if is_done { Fate::Refused } else { Fate::InDoubt };
                return is_done;
            }
        }
        false
    }

    /// Tries each on the disks, if `fs`, which has just been mounted, can write.
    pub fn check(&mut self, rig: &Rig, fs: &Mounted) {
        if !fs.store.is_writable() {
            return;
        }
        for (index, (secret, fate)) in self.0.iter_mut().enumerate() {
            let found = match Discovery::new(&rig.env, &rig.locations()).unwrap().unlock(secret) {
                Ok(()) => Fate::Opens,
                Err(_) => Fate::Refused,
            };
            assert!([found, Fate::InDoubt].contains(fate), "key {index}: {found:?} instead of {fate:?}");
            *fate = found;
        }
    }
}

/// Has the next write fail on any number of the disks.
fn fail_some_writes(rig: &Rig, rng: &mut Rng) {
    let count = rng.usize(1..=rig.locations().len());
    for location in rng.choose_multiple(rig.locations(), count) {
        rig.with_disk(&location, |disk| disk.mishap = Some(Mishap::FailedWrite));
    }
}

pub(super) fn change_keys(life: &mut Life) {
    if keys::keyring(&life.fs.open).is_err() || !life.fs.store.is_writable() {
        return;
    }
    life.doing = "crash in a change of keys";
    if life.rng.bool() {
        life.arm();
    }
    let is_troubled = life.faulty.is_empty() && life.rng.bool();
    if is_troubled {
        life.note("keys changed on some labels");
        life.is_stormy = true;
        fail_some_writes(&life.rig, &mut life.rng);
        (life.exposed, life.protection) = (true, None);
    }
    if life.rng.bool() && life.keys.remove(&life.rig, &life.fs) {
        life.note("key removed");
    }
    if life.keys.add(&life.rig, &life.fs) {
        life.note("key added");
    }
    if life.rng.bool() && life.keys.remove(&life.rig, &life.fs) {
        life.note("key removed");
    }
    if is_troubled {
        life.rig.with_each_disk(|disk| disk.mishap = None);
    }
}

/// A life has few changes of keys, and at most `r` disks away. Here there is nothing else, and any disks may be.
#[test]
fn a_removed_key_stays_removed_and_an_added_one_stays_whichever_disks_were_away() {
    let (mut confirmed, mut doubted) = (0, 0);
    for_each_seed(150, |seed| {
        let mut rng = Rng::with_seed(seed);
        let code = CodeSpec::design(Kind::Rs, 2, rng.usize(1..4), None).unwrap();
        let rig = Rig::storing(seed, code.clone(), code.shards(), Limits::FORMAT_1, Storing::BOTH);
        let mut keys = Keys::default();
        for _ in 0..16 {
            rig.with_each_disk(|disk| (disk.away, disk.mishap) = (rng.usize(..4) == 0, None));
            // Mounts that get no quorum raise the epoch on the other disks.
            if rng.usize(..3) == 0 {
                fail_some_writes(&rig, &mut rng);
            }
            let Ok(fs) = rig.open(Mode::ReadWrite) else { continue };
            rig.with_each_disk(|disk| disk.mishap = None);
            if !fs.store.is_writable() && rng.bool() {
                rig.with_each_disk(|disk| disk.away = false);
                crate::jobs::look_now(&fs.open);
                _ = fs.open.begin_writing();
                fs.store.log.refresh();
            }
            keys.check(&rig, &fs);
            if !fs.store.is_writable() {
                continue;
            }
            match rng.usize(..4) {
                0 => fail_some_writes(&rig, &mut rng),
                1 => rig.machine.0.lock().fuse = Some(rng.u32(1..12)),
                2 => continue,
                _ => {}
            }
            let is_done = if rng.bool() { keys.add(&rig, &fs) } else { keys.remove(&rig, &fs) };
            confirmed += usize::from(is_done);
            doubted += keys.0.iter().filter(|key| key.1 == Fate::InDoubt).count();
            drop(fs);
            rig.machine.0.lock().fuse = None;
            rig.with_each_disk(|disk| disk.cut_power(&mut rng));
        }
    });
    assert!(confirmed > 0 && doubted > 0);
}
