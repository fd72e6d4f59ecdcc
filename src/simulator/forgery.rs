//! Encrypted pools on disks that lie, and crashes in a change of keys.

use std::sync::Arc;

use fastrand::Rng;

use super::for_each_seed;
use super::mounted::Mounted;
use super::rig::{Rig, Storing, finish, random_code};
use super::tests::PLAIN;
use crate::code::{CodeSpec, Kind};
use crate::crypto::{Cipher, PoolKey, Secret, Wrapper};
use crate::disk::{Access, Location};
use crate::fs::Caller;
use crate::fuzzing::{frames, payload, reframe};
use crate::jobs::{Compact, Rebuild, Scrub};
use crate::meta::Ino;
use crate::pool::{Discovery, DiskId, Label, LabelCopies, Limits, PoolId};
use crate::quorum::{Mode, keys};
use crate::segment::{self, Minimize, Segment, Stamp};
use crate::store::{Scope, Until};

/// A closed pool with one file, of which about half can be compressed.
fn with_a_file(seed: u64, code: CodeSpec) -> (Rig, Ino, Vec<u8>) {
    let rig = Rig::storing(seed, code.clone(), code.shards(), Limits::FORMAT_1, Storing::BOTH);
    let (fs, mut rng) = (rig.open(Mode::ReadWrite).unwrap(), Rng::with_seed(seed));
    let file = fs.create(Ino::ROOT, Some(b"file"), PLAIN, Caller::default()).unwrap().ino;
    let len = rng.usize(1..[3000, 250_000, 250_000][seed as usize % 3]);
    let content: Vec<u8> = (0..len).map(|at| rng.u8(..=if at < 70_000 { 3 } else { 255 })).collect();
    content.chunks(30_000).zip(0..).for_each(|(piece, index)| fs.write(file, index * 30_000, piece).unwrap());
    fs.store.log.close().unwrap();
    (rig, file, content)
}

/// Alters a block of each shard on `liar`, or swaps in another, and mends its checksum. Tells whether anything changed.
fn forge_shards(rig: &Rig, fs: &Mounted, liar: DiskId, rng: &mut Rng) -> bool {
    let disk = rig.env.locator.open(&fs.store.pool.drive(liar).location().unwrap()).unwrap();
    let (mut earlier, mut has_changed) = (Vec::new(), false);
    let segments: Vec<Arc<Segment>> = fs.store.tree().segments.iter().cloned().collect();
    for segment in segments {
        let (_, name) = segment.shards().find(|shard| shard.0 == liar).unwrap();
        let honest = disk.read(&name.to_string(), 0..1 << 20, Access::Cached).unwrap().to_vec();
        let (mut shard, stride) = (honest.clone(), segment.geometry.stride());
        let [index, other] = [(); 2].map(|()| rng.usize(..shard.len() / stride));
        let block = &mut shard[index * stride..][..stride];
        match rng.usize(..3) {
            0 => block.copy_from_slice(&honest[other * stride..][..stride]),
            1 if earlier.len() == honest.len() => block.copy_from_slice(&earlier[index * stride..][..stride]),
            _ => block[rng.usize(..segment.geometry.block())] ^= 1,
        }
        Stamp::new(fs.store.pool.id, &segment, name.shard).apply(index, block);
        disk.put(&name.to_string(), &shard).unwrap();
        has_changed |= shard != honest;
        earlier = honest;
    }
    has_changed
}

fn blamed(fs: &Mounted) -> Vec<DiskId> {
    fs.store.pool.drives().iter().filter(|drive| drive.errors().checksum > 0).map(|drive| drive.id).collect()
}

#[test]
fn up_to_r_disks_that_forge_shards_are_read_around_named_and_mended() {
    for_each_seed(120, |seed| {
        let mut rng = Rng::with_seed(seed);
        let code = random_code(&mut rng);
        let (rig, file, content) = with_a_file(seed, code.clone());
        let fs = rig.open(Mode::ReadWrite).unwrap();
        let count = rng.usize(1..=code.parity.into());
        let mut liars = rng.choose_multiple(fs.store.settings().membership.active(), count);
        liars.retain(|&liar| forge_shards(&rig, &fs, liar, &mut rng));
        liars.sort();
        assert!(fs.read(file, 0, content.len()).unwrap() == content);
        finish(&fs, Scrub::new(true)).unwrap();
        finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap();
        assert_eq!(blamed(&fs), liars, "{code}");
        assert_eq!(finish(&fs, Scrub::new(false)).unwrap().errors_found, 0, "{code}");
        fs.store.log.close().unwrap();
        assert!(rig.open(Mode::ReadOnly).unwrap().read(file, 0, content.len()).unwrap() == content);
    });
}

#[test]
fn a_scrub_finds_a_forged_copy_of_a_plane_that_no_read_needs() {
    for_each_seed(60, |seed| {
        let (rig, ..) = with_a_file(3 * seed, CodeSpec::design(Kind::Transfer, 3, 2, None).unwrap());
        let (fs, mut rng) = (rig.open(Mode::ReadWrite).unwrap(), Rng::with_seed(seed));
        let liar = rng.choice(Vec::from_iter(fs.store.settings().membership.active())).unwrap();
        let has_lied = forge_shards(&rig, &fs, liar, &mut rng);
        finish(&fs, Scrub::new(true)).unwrap();
        assert_eq!(blamed(&fs), Vec::from_iter(has_lied.then_some(liar)));
    });
}

#[test]
fn however_many_disks_forge_shards_no_wrong_byte_is_read_or_rewritten() {
    let mut refused = 0;
    for_each_seed(40, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (rig, file, content) = with_a_file(seed, random_code(&mut rng));
        let fs = rig.open(Mode::ReadWrite).unwrap();
        for liar in fs.store.settings().membership.active() {
            (0..4).for_each(|_| _ = forge_shards(&rig, &fs, liar, &mut rng));
        }
        for _ in 0..2 {
            for (page, index) in content.chunks(4096).zip(0..) {
                match fs.read(file, index * 4096, page.len()) {
                    Ok(read) => assert!(read == page),
                    Err(_) => refused += 1,
                }
            }
            _ = (finish(&fs, Scrub::new(true)), finish(&fs, Compact::fully()));
        }
    });
    assert!(refused > 0);
}

/// The rebuilt shard is then wrong too, through no fault of its disk.
#[test]
fn what_a_liar_gave_a_rebuild_is_found_by_the_next_scrub() {
    for_each_seed(20, |seed| {
        let (rig, file, content) = with_a_file(seed, CodeSpec::design(Kind::Clay, 4, 2, None).unwrap());
        let fs = rig.open(Mode::ReadWrite).unwrap();
        let members: Vec<DiskId> = fs.store.settings().membership.active().collect();
        forge_shards(&rig, &fs, members[1], &mut Rng::with_seed(seed));
        let disk = rig.env.locator.open(&fs.store.pool.drive(members[2]).location().unwrap()).unwrap();
        for folder in segment::shard_folders(&disk.list("shards").unwrap()) {
            disk.list(&folder)
                .unwrap()
                .iter()
                .for_each(|name| disk.remove(&format!("{folder}/{name}")).unwrap());
        }
        crate::jobs::take_inventory(&fs.store);
        finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap();
        assert!(fs.read(file, 0, content.len()).unwrap() == content);
        finish(&fs, Scrub::new(true)).unwrap();
        assert_eq!(finish(&fs, Scrub::new(false)).unwrap().errors_found, 0);
    });
}

#[test]
fn a_forged_label_or_log_is_not_believed_and_is_written_again() {
    for_each_seed(60, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (rig, file, content) = with_a_file(seed, CodeSpec::design(Kind::Rs, 3, 2, None).unwrap());
        let disk = rig.env.locator.open(&Rig::location(rng.usize(..5))).unwrap();
        let names: Vec<String> = match seed % 2 {
            0 => disk.list("meta").unwrap().iter().map(|name| format!("meta/{name}")).collect(),
            _ => disk.list("").unwrap().into_iter().filter(|name| name.starts_with("label")).collect(),
        };
        for name in &names {
            let mut bytes = disk.read(name, 0..1 << 30, Access::Cached).unwrap().to_vec();
            for frame in frames(&bytes).collect::<Vec<_>>() {
                let mut forged = payload(&bytes, frame).to_vec();
                // A label begins with its version, its features, its pool and its disk.
                let at = rng.usize(..if seed % 4 == 1 { 48 } else { forged.len() });
                forged[at] ^= 1 << rng.usize(..8);
                bytes = reframe(&bytes, frame, &forged);
            }
            disk.put(name, &bytes).unwrap();
        }
        let fs = rig.open(Mode::ReadWrite).unwrap();
        assert!(fs.read(file, 0, content.len()).unwrap() == content);
        crate::jobs::look_now(&fs.open);
        _ = fs.store.log.commit(Scope::Metadata, Until::OnEveryDisk);
        finish(&fs, Scrub::new(true)).unwrap();
        assert_eq!(finish(&fs, Scrub::new(false)).unwrap().errors_found, 0);
        assert_eq!(crate::jobs::Exposure::of(&fs.open).can_lose, 2);
    });
}

const BOTH_COPIES: &[&str] = &["label", "label.copy"];

fn label_on(rig: &Rig, index: usize) -> Vec<u8> {
    rig.with_disk(&Rig::location(index), |disk| disk.file("label").unwrap().to_vec())
}

/// That of disk `index` after a `change`, signed by somebody who lacks the key.
fn forged_label(rig: &Rig, index: usize, change: impl FnOnce(&mut Label)) -> Vec<u8> {
    let LabelCopies::Valid { mut label, .. } = Label::parse(&label_on(rig, index)) else {
        panic!("it is whole")
    };
    change(&mut label);
    label.to_bytes(Some(&PoolKey::generate(label.pool.0, Cipher::Aes256Gcm)))
}

fn put_label(rig: &Rig, index: usize, names: &[&str], label: &[u8]) {
    let disk = rig.env.locator.open(&Rig::location(index)).unwrap();
    names.iter().for_each(|name| disk.put(name, label).unwrap());
}

fn without_encryption(label: &mut Label) {
    (label.keyring, label.required) = (None, Default::default());
}

#[test]
fn whatever_a_label_claims_the_mount_goes_on_and_mends_it() {
    let lies: [fn(&Rig) -> Vec<u8>; 7] = [
        |rig| forged_label(rig, 0, |label| label.pool = PoolId([9; 16])),
        |rig| forged_label(rig, 1, |label| label.promised += 1),
        |rig| forged_label(rig, 0, |label| label.promised = u32::MAX),
        |rig| forged_label(rig, 0, |label| label.keyring.as_mut().unwrap().slots.clear()),
        |rig| forged_label(rig, 0, without_encryption),
        |rig| reframe(&label_on(rig, 0), 0, &[&[2], &payload(&label_on(rig, 0), 0)[1..]].concat()),
        |rig| label_on(rig, 1),
    ];
    for (index, lie) in lies.iter().enumerate() {
        // The disk itself is enough to name while one of its copies is true, or if the lie is a signed label.
        let mut cases = vec![(BOTH_COPIES, &[0, 1, 2][..]), (BOTH_COPIES, &[0, 2]), (BOTH_COPIES, &[2])];
        cases.extend([(&BOTH_COPIES[..1], &[0][..]), (&BOTH_COPIES[1..], &[0])]);
        if index == lies.len() - 1 {
            cases.push((BOTH_COPIES, &[0]));
        }
        for (names, named) in cases {
            let case = format!("lie {index} in {names:?}, naming {named:?}");
            let (rig, file, content) = with_a_file(0, CodeSpec::design(Kind::Rs, 2, 1, None).unwrap());
            put_label(&rig, 0, names, &lie(&rig));
            let named: Vec<Location> = named.iter().copied().map(Rig::location).collect();
            let fs = rig.open_at(&named, Mode::ReadWrite).unwrap_or_else(|why| panic!("{case}: {why}"));
            assert!(fs.read(file, 0, content.len()).unwrap() == content, "{case}");
            let first = fs.store.settings().membership.members[0].id;
            assert_eq!(blamed(&fs), [first], "{case}");
            fs.store.log.close().unwrap();
            let fs = rig.open_at(&[Rig::location(0)], Mode::ReadWrite).unwrap();
            assert_eq!(finish(&fs, Scrub::new(false)).unwrap().errors_found, 0, "{case}");

            put_label(&rig, 0, names, &lie(&rig));
            (0..2).for_each(|_| crate::jobs::look_now(&fs.open));
            let disk = rig.env.locator.open(&Rig::location(0)).unwrap();
            let mended = Label::read(&*disk, Access::Cached, fs.store.pool.key.as_deref()).unwrap();
            assert!(
                matches!(mended, LabelCopies::Valid { label, damaged_copy: false } if label.disk == first),
                "{case}, while mounted"
            );
        }
    }
}

#[test]
fn the_paths_in_a_forged_label_lead_to_no_old_copy() {
    let (rig, file, _) = with_a_file(0, CodeSpec::design(Kind::Rs, 2, 1, None).unwrap());
    let old: Vec<_> = (1..3).map(|index| rig.with_disk(&Rig::location(index), |disk| disk.clone())).collect();
    let fs = rig.open(Mode::ReadWrite).unwrap();
    fs.write(file, 0, b"newer").unwrap();
    fs.store.log.close().unwrap();
    rig.machine.0.lock().disks.extend((11..).map(Rig::location).zip(old));
    let forged = forged_label(&rig, 0, |label| {
        label.promised = u32::MAX;
        (1..3).for_each(|index| label.members[index].1 = Rig::location(10 + index));
    });
    let reads_the_newer = |named: &[Location]| {
        let fs = rig.open_at(named, Mode::ReadOnly).unwrap();
        let places = fs.store.pool.drives().into_iter().filter_map(|drive| drive.location());
        fs.read(file, 0, 5).unwrap() == b"newer"[..] && places.max() == Some(Rig::location(2))
    };
    put_label(&rig, 0, &["label"], &forged);
    assert!(reads_the_newer(&[Rig::location(0)]));
    put_label(&rig, 0, BOTH_COPIES, &forged);
    assert!(reads_the_newer(&[Rig::location(0), Rig::location(1)]));
    assert!(rig.open_at(&[Rig::location(0)], Mode::ReadOnly).is_err_and(|why| why.contains("tampered with")));
}

#[test]
fn a_label_that_hides_the_encryption_opens_nothing_without_the_key() {
    let (rig, ..) = with_a_file(0, CodeSpec::design(Kind::Rs, 2, 1, None).unwrap());
    put_label(&rig, 0, BOTH_COPIES, &forged_label(&rig, 0, without_encryption));
    let refusal =
        |named: &[Location]| Discovery::new(&rig.env, named).unwrap().lock(true).err().unwrap().to_string();
    assert!(refusal(&[Rig::location(0)]).contains("name all of its disks"));
    assert!(refusal(&rig.locations()).contains("locked"));
    assert!(rig.open(Mode::ReadWrite).unwrap().store.is_writable());
}

#[test]
fn wherever_the_power_fails_in_a_change_of_keys_the_old_or_the_new_opens_the_pool() {
    for changes in 1.. {
        let (rig, file, content) = with_a_file(0, CodeSpec::design(Kind::Rs, 2, 2, None).unwrap());
        let (fs, new) = (rig.open(Mode::ReadWrite).unwrap(), Arc::new(Secret::new_recovery_key()));
        rig.machine.0.lock().fuse = Some(changes);
        let is_added = keys::add_key(&fs.open, &Wrapper::of(&new)).is_ok() && !rig.is_dead();
        let is_removed = is_added && keys::remove_key(&fs.open, 0).is_ok() && !rig.is_dead();
        rig.machine.0.lock().fuse = None;
        let opens = |secret: &Arc<Secret>| {
            let after = Rig {
                secret: Some(secret.clone()),
                ..rig.after_power_cut(&mut Rng::with_seed(changes.into()))
            };
            after.open(Mode::ReadWrite).is_ok_and(|fs| fs.read(file, 0, content.len()).unwrap() == content)
        };
        assert!(opens(if is_added { &new } else { rig.secret.as_ref().unwrap() }), "after {changes} changes");
        if is_removed {
            assert!(!opens(rig.secret.as_ref().unwrap()) && changes > 10);
            return assert!(keys::remove_key(&fs.open, 1).unwrap_err().contains("the last key"));
        }
    }
}

#[test]
fn a_change_of_keys_that_fails_does_not_happen_later() {
    for is_read_only in [true, false] {
        let (rig, ..) = with_a_file(0, CodeSpec::design(Kind::Rs, 2, 1, None).unwrap());
        let fs = rig.open(Mode::ReadWrite).unwrap();
        keys::add_key(&fs.open, &Wrapper::of(&Secret::new_recovery_key())).unwrap();
        let slots = keys::keyring(&fs.open).unwrap().slots;
        if is_read_only {
            fs.open.set_mode(Mode::ReadOnly).unwrap();
        }
        rig.with_each_disk(|disk| disk.away = !is_read_only);
        assert!(
            keys::remove_key(&fs.open, 0).is_err()
                && keys::add_key(&fs.open, &Wrapper::of(&Secret::new_recovery_key())).is_err()
        );
        assert_eq!(keys::keyring(&fs.open).unwrap().slots, slots);
        if is_read_only {
            fs.open.set_mode(Mode::ReadWrite).unwrap();
        }
        rig.with_each_disk(|disk| disk.away = false);
        assert_eq!(rig.open(Mode::ReadOnly).unwrap().store.pool.keyring().unwrap().slots, slots);
    }
}

#[test]
fn a_label_that_claims_a_newer_format_stops_the_pool_only_if_the_key_has_signed_it() {
    let (rig, file, content) = with_a_file(0, CodeSpec::design(Kind::Rs, 2, 1, None).unwrap());
    let key = rig.open(Mode::ReadOnly).unwrap().store.pool.key.clone().unwrap();
    let disk = rig.env.locator.open(&Rig::location(1)).unwrap();
    let label = disk.read("label", 0..1 << 20, Access::Cached).unwrap();
    let mut newer = payload(&label, 0).to_vec();
    newer[0] = 2;
    disk.put("label", &reframe(&label, 0, &newer)).unwrap();
    for named in [rig.locations(), vec![Rig::location(0)]] {
        assert!(
            rig.open_at(&named, Mode::ReadOnly).unwrap().read(file, 0, content.len()).unwrap() == content
        );
    }
    newer.truncate(newer.len() - 32);
    newer.extend(key.sign(&newer));
    disk.put("label", &reframe(&label, 0, &newer)).unwrap();
    assert!(rig.open(Mode::ReadOnly).is_err_and(|why| why.contains("format version 2")));
}
