//! Mutation fuzzing of everything that parses bytes from a disk or a socket.
//!
//! Checksums would stop nearly every mutant at the door, so most are given valid
//! ones. Nothing may panic, hang, or allocate more than [`MAX_ALLOCATION`] at once.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use bytes::Bytes;
use fastrand::Rng;

use super::model::{Model, View};
use super::mounted::Mounted;
use super::picture::Picture;
use super::replicas::Replica;
use super::rig::{Rig, random_code};
use super::snapshots::History;
use super::{for_each_seed, workload};
use crate::control::{JobOptions, Request, protocol};
use crate::disk::Access;
use crate::fuzzing::{frames, key_file, open_with_key_file, payload, reframe, use_everything};
use crate::quorum::Mode;
use crate::segment::{self, Minimize};
use crate::snapshots::{Holds, Rewind, reseal};
use crate::store::{Scope, Until};

const MAX_ALLOCATION: usize = 16 << 20;

thread_local!(static LARGEST: Cell<usize> = const { Cell::new(0) });

struct Watched;

#[allow(unsafe_code)]
// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: the caller's contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Watched = Watched;

fn bounded<T>(work: impl FnOnce() -> T) -> T {
    LARGEST.set(0);
    let result = work();
    assert!(LARGEST.get() <= MAX_ALLOCATION, "{} bytes were allocated at once", LARGEST.get());
    result
}

fn mutate(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..1 << rng.usize(..3) {
        // Often near the start, where the structure is densest.
        let reach = if rng.bool() { bytes.len() } else { bytes.len().min(800) };
        let at = rng.usize(..=reach);
        let end = bytes.len().min(at + rng.usize(1..4).pow(3));
        let replacement = match rng.usize(..8) {
            0..3 => vec![rng.u8(..); end - at],
            3 => bytes[at..end].iter().map(|byte| byte ^ 1).collect(),
            // The widest numbers of the encoding.
            4 => [&[253][..], &[u64::MAX, i64::MAX as u64, 1 << 32, 1 << 27][rng.usize(..4)].to_le_bytes()]
                .concat(),
            5 => [&[252][..], &(u32::MAX >> rng.usize(..12)).to_le_bytes()].concat(),
            6 => bytes[rng.usize(..=bytes.len())..].iter().copied().take(60).collect(),
            _ => Vec::new(),
        };
        bytes.splice(at..end, replacement);
    }
    bytes
}

/// `file`, with the payload of one of its frames mutated and its checksum made right again.
fn forge(rng: &mut Rng, file: &[u8]) -> Vec<u8> {
    match rng.choice(frames(file).collect::<Vec<_>>()).filter(|_| rng.usize(..8) > 0) {
        Some(frame) => reframe(file, frame, &mutate(rng, payload(file, frame))),
        None => mutate(rng, file),
    }
}

/// Mutates each file in the folders that `folders` gives, on all disks alike, and uses the pool.
/// Gives how many mutants opened and how many were refused.
fn fuzz_files(
    folders: impl Fn(&dyn crate::disk::Disk) -> Vec<String>,
    judge: impl Fn(&Mounted, &Model),
) -> (u64, u64) {
    let (mut opened, mut refused) = (0, 0);
    for_each_seed(25, |seed| {
        let mut rng = Rng::with_seed(seed);
        let code = random_code(&mut rng);
        let rig = Rig::with_limits(seed, code.clone(), code.shards(), crate::pool::Limits::FORMAT_1);
        let (fs, mut model) = (rig.open(Mode::ReadWrite).unwrap(), Model::new(View::default()));
        for round in 0..2 {
            (0..40).for_each(|_| workload::step(&fs, &mut model, &mut rng, &|| true).unwrap());
            if seed % 2 == 0 {
                let name = fs.snapshots.create(None).unwrap().name;
                (0..20).for_each(|_| workload::step(&fs, &mut model, &mut rng, &|| true).unwrap());
                if round == 1 {
                    fs.snapshots.delete(&name, Holds::Respected).unwrap();
                }
                fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
            }
            if round == 0 {
                fs.store.log.commit(Scope::Metadata, Until::Checkpointed)
            } else {
                fs.store.log.commit(Scope::Everything, Until::Freed)
            }
            .unwrap();
        }
        let disks: Vec<_> =
            rig.locations().iter().map(|location| rig.env.locator.open(location).unwrap()).collect();
        let files_of = |folder: String| {
            disks[0]
                .list(&folder)
                .unwrap()
                .into_iter()
                .map(move |name| format!("{folder}/{name}").trim_start_matches('/').to_owned())
        };
        let mut names: Vec<String> = folders(&*disks[0]).into_iter().flat_map(files_of).collect();
        names.retain(|name| disks[0].read(name, 0..1, Access::Cached).is_ok());
        for _ in 0..if names.is_empty() { 0 } else { 100 } {
            let name = &names[rng.usize(..names.len())];
            let originals: Vec<(usize, Bytes)> = (0..disks.len())
                .filter_map(|index| Some((index, disks[index].read(name, 0..1 << 30, Access::Cached).ok()?)))
                .collect();
            let mutation = rng.fork();
            originals.iter().for_each(|(index, bytes)| {
                disks[*index].put(name, &forge(&mut mutation.clone(), bytes)).unwrap()
            });
            match bounded(|| rig.open(Mode::ReadOnly).map(|fs| judge(&fs, &model))) {
                Ok(()) => opened += 1,
                Err(_) => refused += 1,
            }
            originals.iter().for_each(|(index, bytes)| disks[*index].put(name, bytes).unwrap());
        }
    });
    println!("{opened} mutants opened, {refused} were refused");
    (opened, refused)
}

#[test]
fn labels() {
    assert!(fuzz_files(|_| vec![String::new()], |fs, _| use_everything(&fs.open)).0 > 0);
}

#[test]
fn journals_and_checkpoints() {
    let (opened, refused) = fuzz_files(|_| vec!["meta".to_owned()], |fs, _| use_everything(&fs.open));
    assert!(opened > 0 && refused > 0);
}

#[test]
fn shards() {
    let folders =
        |disk: &dyn crate::disk::Disk| segment::shard_folders(&disk.list("shards").unwrap()).collect();
    let (opened, refused) = fuzz_files(folders, |fs, model| model.assert_is(&View::of(fs)));
    assert!(opened > 0 && refused == 0);
}

#[test]
fn control_requests() {
    let (job, disks) = (JobOptions { rate: Some(5), no_wait: true }, vec![Rig::location(1)]);
    let requests = [
        Request::Status,
        Request::Rebuild {
            disks: disks.clone(),
            onto: disks.clone(),
            links: disks,
            minimize: Minimize::Transfer,
            job,
        },
        Request::Convert {
            same_code: false,
            data: Some(4),
            parity: None,
            code: Some(crate::code::Kind::Clay),
            helpers: Some(3),
            job,
        },
    ];
    let receive =
        |line: &[u8]| bounded(|| protocol::receive::<Request>(&mut &*line, protocol::MAX_REQUEST)).is_ok();
    let mut accepted = 0;
    for_each_seed(25, |seed| {
        let (mut rng, mut line) = (Rng::with_seed(seed), Vec::new());
        protocol::send(&mut line, &requests[seed as usize % 3]).unwrap();
        accepted += (0..2000).filter(|_| receive(&mutate(&mut rng, &line))).count();
    });
    assert!(accepted > 0);
    assert!(!receive(&[b"[".repeat(500_000), b"\n".to_vec()].concat()));
    let endless = &mut std::io::BufReader::new(std::io::repeat(b' '));
    assert!(bounded(|| protocol::receive::<Request>(endless, protocol::MAX_REQUEST)).is_err());
}

#[test]
fn key_files() {
    let printed = String::from_utf8(key_file()).unwrap();
    let groups: Vec<&str> = printed.trim_end().rsplit([' ', '-']).take(8).collect();
    let wide =
        |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{printed}").encode_utf16().flat_map(unit).collect();
    let escaped = format!("{{\"key\":\"{}\"}}", printed.replace('-', "\\u2013"));
    let files = [printed.clone().into(), escaped.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)];
    let files: [Vec<u8>; 4] = files;
    let (mut opened, mut explained) = (0, 0);
    for_each_seed(24, |seed| {
        let mut rng = Rng::with_seed(seed);
        for _ in 0..200 {
            let mutant = mutate(&mut rng, &files[seed as usize % files.len()]);
            match bounded(|| open_with_key_file(&mutant)) {
                Ok(()) => opened += 1,
                Err(message) => {
                    assert!(groups.iter().all(|group| !message.contains(group)), "{message}");
                    explained += usize::from(message.contains("compare"));
                }
            }
        }
    });
    assert!(opened > 0 && explained > 0);
    // The largest files: of noise, of candidates, and of what grows most in normalisation.
    let mut noise = vec![0; 1 << 20];
    Rng::with_seed(0).fill(&mut noise);
    let words = noise.iter().flat_map(|byte| [b'0' + byte % 10, b' ']).take(1 << 20).collect();
    for file in [words, noise, "\u{fdfa}".repeat((1 << 20) / 3).into_bytes()] {
        assert!(bounded(|| open_with_key_file(&file)).is_err());
    }
}

#[test]
fn streams() {
    let (mut accepted, mut refused) = (0, 0);
    for_each_seed(12, |seed| {
        let mut source = History::new(seed);
        let [old, new] = [(); 2].map(|()| {
            source.work(50);
            source.take()
        });
        let streams = [source.fs.stream(&old, None), source.fs.stream(&new, Some(&old))];
        let rng = &mut source.rng;
        let mut replica = None;
        for _ in 0..100 {
            let Replica { fs, .. } = replica.get_or_insert_with(|| {
                let replica = Replica::new(rng);
                (seed % 2 == 1)
                    .then(|| replica.fs.as_replica().receive(&streams[0][..], Rewind::Refused).unwrap());
                replica
            });
            let mutant = reseal(&streams[seed as usize % 2], |frames| {
                let [one, other] = [(); 2].map(|()| rng.usize(..frames.len()));
                match rng.usize(..8) {
                    0 => frames.swap(one, other),
                    1 => frames.insert(one, frames[other].clone()),
                    _ => frames[one] = mutate(rng, &frames[one]),
                }
            });
            let before = Picture::of(fs);
            _ = fs.open.begin_writing();
            let is_accepted = bounded(|| fs.as_replica().receive(&mutant[..], Rewind::Allowed).is_ok());
            use_everything(&fs.open);
            if is_accepted || fs.snapshot_names().len() > seed as usize % 2 {
                accepted += 1;
                replica = None;
            } else {
                refused += 1;
                Picture::of(fs).assert_is(&before, "the replica");
            }
        }
    });
    assert!(accepted > 0 && refused > 0);
}
