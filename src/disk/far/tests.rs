//! The two ends in one process, with a link between them that is cut at any byte.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::frames::{Channel, first_frame, greeting};
use super::link::{Broken, Call, Carrier, Link, Streams};
use super::protocol::{Holder, MAX_REQUESTS, Reply, Request, TIMING, Timing, VERSIONS};
use super::server::serve_with;
use super::session::{Dialer, Session};
use super::{FarDisk, fuzzing};
use crate::disk::{Access, Claim, Disk, Host, Location, Locator, Lock, Progress, UNREACHABLE};

/// The near end's socket.
impl Carrier for UnixStream {
    fn cut(&self) {
        _ = self.shutdown(Shutdown::Both);
    }

    fn post_mortem(&self, _: &[u8]) -> String {
        "the link is cut".to_owned()
    }
}

fn streams(near: UnixStream) -> Streams {
    let copy = || near.try_clone().unwrap();
    Streams { input: Box::new(copy()), output: Box::new(copy()), carrier: Box::new(copy()) }
}

/// A cut is seen only by the near end. The far one lives on, with what it had got.
struct Wire {
    folder: PathBuf,
    timing: Timing,
    /// The bytes that each of the next links carries.
    lives: Mutex<Vec<usize>>,
    is_down: Arc<AtomicBool>,
    dialled: AtomicUsize,
    far_ends: Mutex<Vec<UnixStream>>,
}

impl Wire {
    fn to(folder: &Path, timing: Timing) -> Arc<Wire> {
        let (lives, is_down, dialled, far_ends) = Default::default();
        Arc::new(Wire { folder: folder.to_owned(), timing, lives, is_down, dialled, far_ends })
    }

    fn open(self: &Arc<Self>, path: &Path, holder: u32) -> io::Result<FarDisk> {
        Session::open(self.clone(), path.as_os_str().as_bytes().to_vec(), holder << 2).map(FarDisk::new)
    }
}

impl Dialer for Wire {
    fn dial(&self, must_stop: &dyn Fn() -> bool) -> Result<Link, Broken> {
        if self.is_down.load(SeqCst) {
            return Err(Broken("the host is down".to_owned()));
        }
        self.dialled.fetch_add(1, SeqCst);
        let ((near, inner), (outer, far)) = (UnixStream::pair().unwrap(), UnixStream::pair().unwrap());
        let left = Arc::new(AtomicUsize::new(self.lives.lock().pop().unwrap_or(usize::MAX)));
        let copy = |socket: &UnixStream| socket.try_clone().unwrap();
        for (mut from, mut to) in [(copy(&inner), copy(&outer)), (copy(&outer), copy(&inner))] {
            let (left, inner, is_down) = (left.clone(), copy(&inner), self.is_down.clone());
            std::thread::spawn(move || {
                let mut piece = [0; 8192];
                while let Ok(len @ 1..) = from.read(&mut piece) {
                    let before =
                        left.fetch_update(SeqCst, SeqCst, |left| Some(left.saturating_sub(len))).unwrap();
                    if is_down.load(SeqCst)
                        || to.write_all(&piece[..len.min(before)]).is_err()
                        || before <= len
                    {
                        inner.cut();
                    }
                }
                inner.cut();
            });
        }
        self.far_ends.lock().push(outer);
        let (folders, timing) = ([self.folder.clone()], self.timing);
        std::thread::spawn(move || {
            _ = serve_with(timing, &folders, copy(&far), copy(&far));
            far.cut();
        });
        Link::over(streams(near), self.timing, must_stop)
    }

    fn timing(&self) -> Timing {
        self.timing
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.far_ends.lock().iter().for_each(Carrier::cut);
    }
}

/// As a drive runs it.
fn watched<T>(request: impl FnOnce() -> T) -> T {
    Progress::new().watch(request)
}

fn lock(disk: &dyn Disk) -> Lock {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        match disk.lock(true).unwrap() {
            Claim::Taken(lock) => return lock,
            _ => assert!(Instant::now() < deadline, "the disk stays locked"),
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[test]
fn requests_go_on_over_a_new_link_wherever_the_old_one_is_cut() {
    let folder = tempfile::tempdir().unwrap();
    // No far end runs out of time, so each has to make way for the next.
    let wire = Wire::to(folder.path(), Timing { far_limit: Duration::MAX, ..TIMING });
    let mut rng = fastrand::Rng::with_seed(1);
    *wire.lives.lock() = (0..16).map(|_| rng.usize(1..1_200_000)).chain([9000]).collect();
    let disk = wire.open(folder.path(), 1).unwrap();
    let _lock = lock(&disk);
    watched(|| disk.put("label", b"mine")).unwrap();
    std::thread::scope(|scope| {
        for thread in 0..3u64 {
            let disk = &disk;
            scope.spawn(move || {
                let (mut rng, log_name) = (fastrand::Rng::with_seed(thread), format!("meta/{thread}"));
                let (mut log, mut logged) = (watched(|| disk.start_log(&log_name)).unwrap(), Vec::new());
                for round in 0..12 {
                    let (name, data) =
                        (format!("shards/{thread}/{}", round % 2), noise(round, rng.usize(..400_000)));
                    watched(|| disk.put(&name, &data)).unwrap();
                    assert!(watched(|| disk.read(&name, 0..1 << 30, Access::Direct)).unwrap() == data);
                    let record = noise(round, 4096 * rng.usize(1..20));
                    watched(|| log.append(&record)).unwrap();
                    logged.extend(record);
                }
                watched(|| disk.remove(&format!("shards/{thread}/0"))).unwrap();
                assert_eq!(watched(|| disk.list(&format!("shards/{thread}"))).unwrap(), ["1"]);
                let on_disk = watched(|| disk.read(&log_name, 0..1 << 24, Access::Direct)).unwrap();
                assert!(
                    on_disk.starts_with(&logged) && on_disk[logged.len()..].iter().all(|&byte| byte == 0)
                );
            });
        }
    });
    assert!(wire.dialled.load(SeqCst) > 12);
}

#[test]
fn a_dead_link_keeps_the_disk_only_for_its_time_and_its_owner_writes_behind_nobody() {
    let folder = tempfile::tempdir().unwrap();
    let timing = Timing { beat: Duration::from_millis(50), far_limit: Duration::from_secs(2), ..TIMING };
    let wires = [(); 2].map(|()| Wire::to(folder.path(), timing));
    let [first, second] =
        [1, 2].map(|holder| wires[holder as usize - 1].open(folder.path(), holder).unwrap());
    let local = Host.open(&Location::from(folder.path())).unwrap();
    let _lock = lock(&first);
    first.put("label", b"first").unwrap();
    assert!(matches!((second.lock(true), local.lock(true)), (Ok(Claim::Busy(_)), Ok(Claim::Busy(_)))));
    assert!(second.put("shards/a", b"unlocked").is_err() && second.remove("label").is_err());

    wires[0].is_down.store(true, SeqCst);
    let taken = lock(&second);
    second.put("label", b"second").unwrap();
    drop(taken);
    wires[0].is_down.store(false, SeqCst);
    let error = watched(|| first.put("shards/a", b"late")).unwrap_err();
    assert!(error.kind() == UNREACHABLE && error.to_string().contains("label changed"), "{error}");
    assert!(local.list("shards").unwrap().is_empty());
}

#[test]
fn a_new_link_does_not_go_on_with_a_disk_that_was_put_back_to_an_earlier_state() {
    for (name, earlier) in [("meta/log", &[[1; 4096], [0; 4096]].concat()), ("shards/a", &vec![1])] {
        let folder = tempfile::tempdir().unwrap();
        let wire = Wire::to(folder.path(), TIMING);
        let disk = wire.open(folder.path(), 1).unwrap();
        let (_lock, mut log) = (lock(&disk), disk.start_log("meta/log").unwrap());
        for version in [1, 2] {
            log.append(&[version; 4096]).and_then(|()| disk.put("shards/a", &[version])).unwrap();
        }
        std::fs::write(folder.path().join(name), earlier).unwrap();
        wire.far_ends.lock().iter().for_each(Carrier::cut);
        let error = watched(|| log.append(&[3; 4096])).unwrap_err();
        assert!(error.kind() == UNREACHABLE && error.to_string().contains("lost its last writes"), "{error}");
    }
}

#[test]
fn a_new_link_does_not_go_on_in_another_directory() {
    let root = tempfile::tempdir().unwrap();
    let (folder, wire) = (root.path().join("disk"), Wire::to(root.path(), TIMING));
    std::fs::create_dir(&folder).unwrap();
    let disk = wire.open(&folder, 1).unwrap();
    let _lock = lock(&disk);
    std::fs::rename(&folder, root.path().join("unmounted")).unwrap();
    std::fs::create_dir(&folder).unwrap();
    wire.far_ends.lock().iter().for_each(Carrier::cut);
    assert_eq!(watched(|| disk.put("shards/a", b"astray")).unwrap_err().kind(), UNREACHABLE);
    assert_eq!(folder.read_dir().unwrap().count(), 0);
}

#[test]
fn the_far_end_reaches_nothing_outside_its_folders() {
    let root = tempfile::tempdir().unwrap();
    let [inside, outside, twin] = ["disk", "outside", "disk2"].map(|name| root.path().join(name));
    [&inside, &outside, &twin, &inside.join(".ssh")]
        .iter()
        .for_each(|folder| std::fs::create_dir(folder).unwrap());
    std::fs::write(outside.join("secret"), [7; 4096]).unwrap();
    std::os::unix::fs::symlink(&outside, inside.join("out")).unwrap();
    std::os::unix::fs::symlink(outside.join("secret"), inside.join("soft")).unwrap();
    std::fs::hard_link(outside.join("secret"), inside.join("hard")).unwrap();
    let wire = Wire::to(&inside, TIMING);
    let link = wire.dial(&|| false).unwrap();
    let ask = |request, body: &[u8]| link.call(&Call { request, body, most: 1 << 20 }).unwrap().0;
    let refuses = |request: Request, body: &[u8]| {
        assert!(matches!(ask(request.clone(), body), Reply::Failed(_)), "{request:?}")
    };
    let places = ["..", "../outside", "out", "out/new", ".ssh"].map(|below| inside.join(below));
    for place in places.iter().chain([&outside, &twin, &"disk".into(), &"/".into()]) {
        [Request::Open, Request::TryOut, Request::Prepare]
            .into_iter()
            .for_each(|request| refuses(request, place.as_os_str().as_bytes()));
    }
    assert!(matches!(ask(Request::Open, inside.as_os_str().as_bytes()), Reply::Space(_)));
    assert!(matches!(ask(Request::Lock(Holder { id: 0, turn: 0 }), b""), Reply::Witness(_)));
    let absolute = outside.join("secret").to_str().unwrap().to_owned();
    for name in
        ["../outside/secret", "out/secret", "a/../../outside/secret", ".ssh/authorized_keys", &absolute]
    {
        refuses(Request::Read(name.to_owned(), 0..9, Access::Cached), b"");
        refuses(Request::Put { name: name.to_owned(), is_vital: false }, b"new");
        refuses(Request::Remove, format!("{name}\0").as_bytes());
        refuses(Request::StartLog(format!("{name}.log")), b"");
    }
    refuses(Request::Read("soft".to_owned(), 0..9, Access::Cached), b"");
    ["out/secret", "soft", "hard"]
        .into_iter()
        .for_each(|name| refuses(Request::Append { name: name.to_owned(), at: 0 }, &[1; 4096]));
    ["..", "out"].into_iter().for_each(|name| refuses(Request::List(name.to_owned()), b""));
    assert!(
        std::fs::read(outside.join("secret")).unwrap() == [7; 4096]
            && outside.read_dir().unwrap().count() == 1
    );
}

/// A link to an end that says `said`, and then nothing.
fn link_to(said: Vec<u8>) -> (Result<Link, Broken>, UnixStream) {
    let (near, mut far) = UnixStream::pair().unwrap();
    far.write_all(&said).unwrap();
    (Link::over(streams(near), TIMING, || false), far)
}

#[test]
fn the_ends_agree_on_a_version_past_what_a_shell_prints() {
    assert!(link_to([&b"Welcome!\n"[..], &greeting(&(1..=9))].concat()).0.is_ok());
    assert!(link_to(greeting(&(8..=9))).0.is_err_and(|why| why.0.contains("upgrade regenfs here")));
    assert!(link_to(greeting(&(0..=0))).0.is_err_and(|why| why.0.contains("upgrade regenfs there")));
    assert!(link_to(vec![b'x'; 70_000]).0.is_err_and(|why| why.0.contains("does not greet")));
}

#[test]
fn an_end_that_oversteps_the_limits_is_hung_up_on() {
    let (link, mut far) = link_to(greeting(&VERSIONS));
    std::thread::spawn(move || {
        far.read_exact(&mut vec![0; greeting(&VERSIONS).len() + 8]).unwrap();
        far.write_all(&first_frame(Channel::Urgent, 1, &Reply::Done, &[0; 10])).unwrap();
        _ = io::copy(&mut far, &mut io::sink());
    });
    let read = Call { request: Request::Read("a".to_owned(), 0..9, Access::Cached), body: &[], most: 9 };
    assert!(link.unwrap().call(&read).is_err_and(|why| why.0.contains("more than was asked for")));

    // Their answers are not taken, so they pile up.
    let (mut near, far) = UnixStream::pair().unwrap();
    let server = std::thread::spawn(move || serve_with(TIMING, &[], far.try_clone().unwrap(), far));
    std::thread::spawn(move || {
        let flood = (0..1000 * MAX_REQUESTS as u64)
            .flat_map(|id| first_frame(Channel::Urgent, id, &Request::Space, &[]));
        _ = near.write_all(&greeting(&VERSIONS).into_iter().chain(flood).collect::<Vec<u8>>());
    });
    assert!(server.join().unwrap().is_err_and(|error| error.to_string().contains("too much at once")));
}

#[test]
fn both_parsers_survive_mutated_streams() {
    let mut rng = fastrand::Rng::with_seed(1);
    type Parser = fn(&[u8]) -> bool;
    let ends: [(Vec<u8>, Parser); 2] =
        [(fuzzing::replies(), fuzzing::as_the_near_end), (fuzzing::requests(), fuzzing::as_the_far_end)];
    for (stream, parse) in ends {
        assert!(parse(&stream));
        let mutant = |_| {
            let mut bytes = stream.clone();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..bytes.len());
                bytes[at] = [rng.u8(..), bytes[at].wrapping_add(1), 0, 253, b'.', b'/'][rng.usize(..6)];
            }
            bytes
        };
        let accepted = (0..1500).map(mutant).filter(|bytes| parse(bytes)).count();
        assert!((50..1450).contains(&accepted), "{accepted}");
    }
}
