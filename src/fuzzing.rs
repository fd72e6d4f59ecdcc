//! What a coverage-guided fuzzer runs: every parser of bytes from a disk or a socket, behind one entry.
//!
//! The first byte of an input says what the rest stands in for. Checksums would stop nearly every
//! input at the door, so a frame gets a valid one. Nothing may panic, hang or allocate without bound.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use crate::base::wire;
use crate::code::{CodeSpec, Kind};
use crate::control::{JobOptions, Request, Status, protocol};
use crate::crypto::{Cipher, Secret, SlotKind, Wrapper};
use crate::disk::far::fuzzing as far;
use crate::disk::sim::Machine;
use crate::disk::{Access, Location, Locator};
use crate::fs::{Allocate, Atime, Caller, FOLDER, Fs, Node, SetXattr};
use crate::jobs::{Compact, Exposure, Job, Pace, Scrub, Step, Tally};
use crate::meta::snapshots::change;
use crate::meta::{Ino, checkpoint};
use crate::pool::{Discovery, Env, Limits};
use crate::quorum::{self, Mode, NewKeys, NewRules, OpenPool, Options};
use crate::segment::{self, Compression};
use crate::snapshots::{Holds, Manager, Replica, Rewind, StreamSpec, reseal, send};
use crate::store::{Scope, Until};

/// What an input stands in for.
enum Target {
    /// The payload of the frame at this offset of a file, on every disk.
    Frame(String, usize),
    /// A whole file.
    File(String),
    Request,
    /// What the far end of a disk over ssh is sent, and what the near end is.
    DiskRequests,
    DiskReplies,
    /// The payload of an encrypted pool's label, which is parsed before anything vouches for it.
    LockedLabel,
    /// A key file, which is tried on that pool.
    KeyFile,
    /// The payloads of a stream's frames, each after a byte with its length.
    Stream,
}

struct Fixture {
    machine: Machine,
    full_stream: Vec<u8>,
    /// The disks of an encrypted pool, and its key.
    locked: (Machine, Secret),
    /// Each with an input that changes nothing.
    targets: Vec<(Target, Vec<u8>)>,
}

static FIXTURE: LazyLock<Fixture> = LazyLock::new(Fixture::new);

fn disks() -> Vec<Location> {
    ["/a", "/b", "/c", "/d"].map(|path| Location::from(Path::new(path))).into()
}

fn env(machine: &Machine) -> Arc<Env> {
    let rng = fastrand::Rng::with_seed(1).into();
    Arc::new(Env {
        locator: Arc::new(machine.clone()),
        threaded: false,
        timed: false,
        clock: Default::default(),
        syncs_slowly: false,
        rng,
        limits: Limits::FORMAT_1,
    })
}

fn finish(open: &OpenPool, mut job: impl Job) {
    while let Ok(Step::More) = job.step(open, Pace::Gentle, &mut Tally::default()) {}
}

/// Leaves ops of every kind in the checkpoint and the journal.
fn populate(open: &Arc<OpenPool>) -> anyhow::Result<()> {
    let fs = Fs::new(open.store().clone(), Atime::Never);
    let snapshots = Manager::new(open.clone(), fs.clone());
    let create = |name: &str, node| fs.create(Ino::ROOT, Some(name.as_bytes()), node, Caller::default());
    for round in ["old", "new"] {
        let file = create(round, Node::Plain { mode: libc::S_IFREG, device: 0 })?.ino;
        create(&format!("{round} link"), Node::Symlink(b"there"))?;
        create(&format!("{round} folder"), Node::Plain { mode: libc::S_IFDIR, device: 0 })?;
        fs.write(file, 0, &[7; 230])?;
        fs.set_xattr(file, b"user.a", b"b", SetXattr::default())?;
        open.store().log.commit(Scope::Everything, Until::InShards)?;
        fs.copy_range((file, 0), (file, 5000), 50)?;
        snapshots.create(Some(round))?;
        fs.allocate(file, 20, 200, Allocate::Zero, true)?;
        fs.remove(Ino::ROOT, format!("{round} link").as_bytes(), false)?;
        if round == "old" {
            // So the checkpoint has columns, and the journal has the ops that they stand for.
            open.begin_columns()?;
            finish(open, Compact::fully());
            open.set_compression(Compression::Zstd(None))?;
        }
        fs.write(file, 9000, b"staged")?;
        open.store().log.commit(Scope::Everything, Until::Freed)?;
    }
    snapshots.create(Some("last"))?;
    Ok(snapshots.delete("new", Holds::Respected)?)
}

fn manager(open: &Arc<OpenPool>) -> Manager {
    Manager::new(open.clone(), Fs::new(open.store().clone(), Atime::Never))
}

fn new_pool(machine: &Machine, rules: &NewRules) -> Arc<OpenPool> {
    let code = CodeSpec::design(Kind::Miser, 2, 2, None).expect("the shape fits");
    quorum::format(&env(machine), &disks(), code, rules, (0, 0)).expect("the disks are blank")
}

fn stream(open: &Arc<OpenPool>, name: &str, since: Option<&str>) -> Vec<u8> {
    let spec = StreamSpec { name: name.to_owned(), since: since.map(str::to_owned), ..Default::default() };
    let mut stream = Vec::new();
    _ = send(
        &manager(open),
        crate::meta::datasets::DatasetId::POOL,
        &crate::snapshots::Shipment::by_hand(vec![spec]),
        &mut |bytes, _| std::io::Write::write_all(&mut stream, bytes),
    );
    stream
}

/// Into a replica that has the fixture's first snapshot.
fn receive(mut bytes: &[u8]) -> bool {
    let forged = reseal(&[], |frames| {
        while let Some((&len, rest)) = bytes.split_first() {
            let (frame, after) = rest.split_at(rest.len().min(len.into()));
            frames.push(frame.to_vec());
            bytes = after;
        }
    });
    let open = new_pool(&Machine::new(2), &NewRules::default());
    let is_accepted = Replica::hold(&manager(&open))
        .unwrap()
        .receive(&[&FIXTURE.full_stream[..], &forged].concat()[..], Rewind::Allowed)
        .is_ok();
    use_everything(&open);
    is_accepted
}

fn first_label(machine: &Machine) -> Vec<u8> {
    let disk = machine.open(&disks()[0]).expect("the disk is there");
    disk.read("label", 0..1 << 20, Access::Cached).unwrap_or_default().to_vec()
}

fn unlock(label: &[u8]) -> bool {
    let machine = FIXTURE.locked.0.copy();
    let forged = reframe(&first_label(&machine), 0, label);
    _ = machine.open(&disks()[0]).and_then(|disk| disk.put("label", &forged));
    Discovery::new(&env(&machine), &disks()).is_ok_and(|mut found| found.unlock(&FIXTURE.locked.1).is_ok())
}

/// The recovery key of the pool that [`open_with_key_file`] tries, as `regenctl create` prints it.
#[cfg(test)]
pub(crate) fn key_file() -> Vec<u8> {
    printed(&FIXTURE.locked.1)
}

fn printed(key: &Secret) -> Vec<u8> {
    format!("Recovery key: {}\r\n", key.recovery_text().expect("it is a recovery key")).into_bytes()
}

/// Gives the message if it does not open the pool.
pub(crate) fn open_with_key_file(bytes: &[u8]) -> Result<(), String> {
    let secret = Secret::of_file(bytes);
    // The pool has no slots of these kinds, since each try of one takes 64 MiB.
    for kind in [SlotKind::Passphrase, SlotKind::File] {
        assert!(!secret.forms_for(kind).is_empty() && !Secret::typed_bytes(bytes).forms_for(kind).is_empty());
    }
    let mut found = Discovery::new(&env(&FIXTURE.locked.0), &disks()).expect("the disks are whole");
    found.unlock(&secret).map_err(|error| error.to_string())
}

impl Fixture {
    fn new() -> Fixture {
        let machine = Machine::new(1);
        let open = new_pool(&machine, &NewRules::default());
        populate(&open).expect("the pool has room");
        let disk = machine.open(&disks()[0]).expect("the disk is there");
        let list = |folder: String| {
            disk.list(&folder).unwrap_or_default().into_iter().map(move |name| format!("{folder}/{name}"))
        };
        let shards = segment::shard_folders(&disk.list("shards").unwrap_or_default())
            .flat_map(list)
            .collect::<Vec<_>>();
        let mut targets = Vec::new();
        for name in ["label".to_owned()].into_iter().chain(list("meta".to_owned())).chain(shards) {
            let file = disk.read(&name, 0..1 << 20, Access::Cached).unwrap_or_default();
            targets.extend(
                frames(&file).map(|at| (Target::Frame(name.clone(), at), payload(&file, at).to_vec())),
            );
            targets.push((Target::File(name), file[..file.len().min(8192)].to_vec()));
        }
        let mut frames = Vec::new();
        reseal(&stream(&open, "last", Some("old")), |all| {
            all.iter().for_each(|frame| frames.extend([&[frame.len() as u8], &frame[..]].concat()))
        });
        targets.push((Target::Stream, frames));
        let locked = (Machine::new(3), Secret::new_recovery_key());
        let keys = Some(NewKeys { cipher: Cipher::Aes256Gcm, slots: vec![Wrapper::of(&locked.1)] });
        _ = new_pool(&locked.0, &NewRules { keys, ..Default::default() }).store().log.close();
        targets.push((Target::LockedLabel, payload(&first_label(&locked.0), 0).to_vec()));
        targets.push((Target::KeyFile, printed(&locked.1)));
        targets.push((Target::DiskRequests, far::requests()));
        targets.push((Target::DiskReplies, far::replies()));
        let mut line = Vec::new();
        let rebuild = Request::Rebuild {
            links: Vec::new(),
            disks: disks(),
            onto: Vec::new(),
            minimize: Default::default(),
            job: JobOptions::default(),
        };
        protocol::send(&mut line, &rebuild).expect("a Vec takes it");
        targets.push((Target::Request, line));
        Fixture { machine, locked, full_stream: stream(&open, "old", None), targets }
    }
}

/// The offsets of the frames in a file.
pub(crate) fn frames(file: &[u8]) -> impl Iterator<Item = usize> {
    (0..file.len()).step_by(4096).filter(|&at| file[at..].starts_with(b"regenfs"))
}

fn field(file: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([file[at], file[at + 1], file[at + 2], file[at + 3]])
}

pub(crate) fn payload(file: &[u8], frame: usize) -> &[u8] {
    &file[frame + wire::FRAME_HEADER..][..field(file, frame + 12) as usize]
}

/// `file` with another payload in the frame at `frame`, and that frame's checksum made right again.
pub(crate) fn reframe(file: &[u8], frame: usize, new: &[u8]) -> Vec<u8> {
    let end = frame + wire::FRAME_HEADER + payload(file, frame).len();
    let salt = field(file, frame + 8) ^ wire::checksum(&file[frame + 12..end]);
    let magic = std::array::from_fn(|index| file[frame + index]);
    let mut forged = file.to_vec();
    forged.resize(forged.len().max(frame + wire::framed_len(&[new])), 0);
    wire::frame_into(&mut forged[frame..], &magic, salt, &[new]);
    forged
}

/// Forged metadata may say anything, so only survival is judged.
pub(crate) fn use_everything(open: &Arc<OpenPool>) {
    let fs = Fs::new(open.store().clone(), Atime::Never);
    let tree = open.store().tree().clone();
    let exposure = Exposure::of(open);
    let mut inos = vec![Ino::ROOT, FOLDER];
    let mut seen = std::collections::BTreeSet::new();
    while let Some(ino) = inos.pop() {
        _ = (fs.stat(ino), fs.read(ino, 0, 256 << 10), fs.read_link(ino), fs.xattr_names(ino, || true));
        _ = fs.list(ino, None, 2, false, |_, _, stat| {
            inos.extend(seen.insert(stat.ino).then_some(stat.ino));
            true
        });
    }
    let snapshots = manager(open);
    for snapshot in snapshots.list(true).snapshots {
        _ = (snapshots.diff(&snapshot.name, None), stream(open, &snapshot.name, None));
        _ = snapshots.moment_of(&snapshot.name).map(|moment| change::rolled_back(&tree, moment));
    }
    checkpoint::describe(&tree, &Limits::FORMAT_1, &mut |op| wire::encode(&mut Vec::new(), &op));
    finish(open, Scrub::new(false));
    _ = (exposure.lost_files(open.store(), ""), Status::of(open, &exposure, None, Vec::new()));
}

/// Valid inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    (0u8..).zip(&FIXTURE.targets).map(|(index, target)| [&[index], &target.1[..]].concat()).collect()
}

/// Tells whether the input was accepted.
pub fn run(input: &[u8]) -> bool {
    let Some((&index, bytes)) = input.split_first() else { return false };
    let (name, frame) = match &FIXTURE.targets[usize::from(index) % FIXTURE.targets.len()].0 {
        Target::Request => return protocol::receive::<Request>(&mut &*bytes, protocol::MAX_REQUEST).is_ok(),
        Target::DiskRequests => return far::as_the_far_end(bytes),
        Target::DiskReplies => return far::as_the_near_end(bytes),
        Target::LockedLabel => return unlock(bytes),
        Target::KeyFile => return open_with_key_file(bytes).is_ok(),
        Target::Stream => return receive(bytes),
        Target::Frame(name, frame) => (name, Some(*frame)),
        Target::File(name) => (name, None),
    };
    let machine = FIXTURE.machine.copy();
    // Every disk has a label of its own, and a shard is on one.
    let count = if name.starts_with("meta/") { usize::MAX } else { 1 };
    for disk in disks().iter().take(count).filter_map(|location| machine.open(location).ok()) {
        let old = disk.read(name, 0..1 << 20, Access::Cached).unwrap_or_default();
        let new = frame.map_or_else(|| bytes.to_vec(), |frame| reframe(&old, frame, bytes));
        disk.put(name, &new).expect("the disk has room");
    }
    // A salvage reads all that a mount does, and goes on where that stops.
    let options =
        Options { memory: Some(256 << 10), salvage: true, any_disks: true, ..Options::new(Mode::ReadOnly) };
    let opened =
        Discovery::new(&env(&machine), &disks()).ok().and_then(|found| OpenPool::open(found, options).ok());
    opened.inspect(use_everything).is_some()
}

#[test]
fn the_fuzzer_starts_from_inputs_that_are_accepted() {
    let seeds = seeds();
    assert!(seeds.len() > 8 && seeds.iter().all(|seed| run(seed)));
    let request = seeds.last().unwrap();
    assert!(!run(&request[..request.len() / 2]));
}
