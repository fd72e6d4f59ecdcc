//! Files that verify themselves, written beside jobs, unplugged disks and kill -9.
//!
//! `REGENFS_STRESS_SECONDS` sets how long it runs, and `REGENFS_STRESS_SEED` what it does.

mod filler;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::ops::RangeInclusive;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::support::*;
use filler::Filler;

const OPTIONS: &str = "memory=48M";
const WRITERS: u64 = 3;
const DOCUMENTS: usize = 12;
const PAGE: usize = 4096;
const PAGES: usize = 1500;
const MAX_LOG: usize = 12 * MIB;

/// The versions that something may have: from the last that was synced to the last that was begun.
type Versions = RangeInclusive<u64>;

/// `len` bytes that begin with `version`, and follow from it and from `place`.
fn stamped(place: u64, version: u64, len: usize) -> Vec<u8> {
    [&version.to_le_bytes()[..], &bytes(place << 32 | version, len - 8)].concat()
}

fn version_of(content: &[u8]) -> u64 {
    u64::from_le_bytes(*content.first_chunk().expect("a file is cut short"))
}

fn document(place: u64, version: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(place << 32 | version);
    stamped(place, version, [8, 3000, 90_000, 700_000, 5 * MIB][rng.usize(..9) / 2] + rng.usize(..5000))
}

/// What was accepted has its room.
fn never_for_space(error: io::Error) -> io::Error {
    assert_ne!(error.kind(), ErrorKind::StorageFull, "a sync or a deletion was refused for space");
    error
}

/// Past the kernel's cache.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    File::options().read(true).custom_flags(libc::O_DIRECT).open(path)?.read_to_end(&mut content)?;
    Ok(content)
}

/// One thread's folder: documents that are replaced by rename, a table that is overwritten in place, and a log.
struct Writer {
    folder: PathBuf,
    number: u64,
    rng: Rng,
    documents: Vec<Versions>,
    pages: Vec<Versions>,
    /// What the log is a prefix of, and how long a one.
    stream: Vec<u8>,
    logged: RangeInclusive<usize>,
    operations: u64,
}

impl Writer {
    fn new(mnt: &Path, number: u64, rng: Rng) -> Writer {
        let (folder, stream) = (mnt.join(number.to_string()), bytes(number, MAX_LOG));
        let (documents, pages) = (vec![0..=0; DOCUMENTS], vec![0..=0; PAGES]);
        let writer = Writer { folder, number, rng, documents, pages, stream, logged: 0..=0, operations: 0 };
        fs::create_dir(&writer.folder).unwrap();
        for index in 0..DOCUMENTS {
            fs::write(writer.path(index), document(writer.place(index), 0)).unwrap();
        }
        let table: Vec<_> = (0..PAGES).map(|page| stamped(writer.place(DOCUMENTS + page), 0, PAGE)).collect();
        fs::write(writer.path("table"), table.concat()).unwrap();
        fs::write(writer.path("log"), "").unwrap();
        writer
    }

    fn path(&self, name: impl ToString) -> PathBuf {
        self.folder.join(name.to_string())
    }

    fn place(&self, index: usize) -> u64 {
        self.number << 16 | index as u64
    }

    fn open(&self, name: &str) -> io::Result<File> {
        File::options().write(true).open(self.path(name))
    }

    fn step(&mut self) -> io::Result<()> {
        let (index, sync) = (self.rng.usize(..DOCUMENTS), self.rng.usize(..3) == 0);
        match self.rng.usize(..12) {
            0..3 => self.replace(index, sync),
            3..6 => self.overwrite(sync),
            6..9 => self.append(sync),
            9 => self.check_document(index).map(drop),
            10 => self.check_table().map(drop),
            _ => self.check_log().map(drop),
        }?;
        self.operations += 1;
        Ok(())
    }

    fn replace(&mut self, index: usize, sync: bool) -> io::Result<()> {
        let version = self.documents[index].end() + 1;
        fs::write(self.path("new"), document(self.place(index), version))?;
        // This shares extents, with bytes that may still be on their way.
        let source = if self.rng.bool() {
            fs::copy(self.path("new"), self.path("copy")).map(|_| "copy")?
        } else {
            "new"
        };
        self.documents[index] = *self.documents[index].start()..=version;
        fs::rename(self.path(source), self.path(index))?;
        if sync {
            File::open(self.path(index))?.sync_all().map_err(never_for_space)?;
            self.documents[index] = version..=version;
        }
        Ok(())
    }

    fn overwrite(&mut self, sync: bool) -> io::Result<()> {
        let (file, mut written) = (self.open("table")?, Vec::new());
        for _ in 0..1 << self.rng.usize(..9) {
            let page = self.rng.usize(..PAGES);
            let version = self.pages[page].end() + 1;
            self.pages[page] = *self.pages[page].start()..=version;
            file.write_all_at(&stamped(self.place(DOCUMENTS + page), version, PAGE), (page * PAGE) as u64)?;
            written.push((page, version));
        }
        if sync {
            file.sync_data().map_err(never_for_space)?;
            written.into_iter().for_each(|(page, version)| self.pages[page] = version..=version);
        }
        Ok(())
    }

    fn append(&mut self, sync: bool) -> io::Result<()> {
        let file = self.open("log")?;
        let most = 16 << (2 * self.rng.usize(..10));
        let len = self.rng.usize(1..=most);
        let mut end = *self.logged.end();
        if end + len > MAX_LOG {
            self.logged = 0..=end;
            file.set_len(0)?;
            file.sync_all().map_err(never_for_space)?;
            (self.logged, end) = (0..=0, 0);
        }
        self.logged = *self.logged.start()..=end + len;
        file.write_all_at(&self.stream[end..][..len], end as u64)?;
        if sync {
            file.sync_data().map_err(never_for_space)?;
            self.logged = end + len..=end + len;
        }
        Ok(())
    }

    fn check_document(&self, index: usize) -> io::Result<u64> {
        let content = read(&self.path(index))?;
        let version = version_of(&content);
        assert!(self.documents[index].contains(&version), "{:?} is at {version}", self.path(index));
        assert!(content == document(self.place(index), version), "{:?} is wrong", self.path(index));
        Ok(version)
    }

    fn check_table(&self) -> io::Result<Vec<u64>> {
        let content = read(&self.path("table"))?;
        assert_eq!(content.len(), PAGES * PAGE);
        let check = |(page, content): (usize, &[u8])| {
            let version = version_of(content);
            assert!(
                self.pages[page].contains(&version),
                "page {page} is at {version}, not {:?}",
                self.pages[page]
            );
            assert!(content == stamped(self.place(DOCUMENTS + page), version, PAGE), "page {page} is wrong");
            version
        };
        Ok(content.chunks(PAGE).enumerate().map(check).collect())
    }

    fn check_log(&self) -> io::Result<usize> {
        let content = read(&self.path("log"))?;
        assert!(
            self.logged.contains(&content.len()),
            "the log has {} bytes, not {:?}",
            content.len(),
            self.logged
        );
        assert!(self.stream.starts_with(&content), "the log is no prefix of what was appended");
        Ok(content.len())
    }

    /// Checks everything, on a pool that has just been synced, and goes on from what it finds.
    fn settle(&mut self) {
        let documents = (0..DOCUMENTS).map(|index| self.check_document(index).unwrap());
        self.documents = documents.map(|version| version..=version).collect();
        self.pages = self.check_table().unwrap().into_iter().map(|version| version..=version).collect();
        let logged = self.check_log().unwrap();
        self.logged = logged..=logged;
    }
}

fn start_a_job(pool: &Pool, rng: &mut Rng) {
    let code = ["rs", "clay", "miser --data 3 --parity 3"][rng.usize(..3)];
    let job = match rng.usize(..if pool.disks.len() == 8 { 12 } else { 4 }) {
        4..7 => "drain mnt".to_owned(),
        7.. => "set mnt drain=2s".to_owned(),
        0 => "scrub mnt".to_owned(),
        1 => format!(
            "convert mnt --code {code}{}",
            if code.contains(' ') { "" } else { " --data 4 --parity 2" }
        ),
        _ => "compact mnt".to_owned(),
    };
    // It may be refused while disks are away.
    assert_ne!(pool.ctl(&format!("{job} --no-wait")).code, 2);
}

/// Does one round's harm, and tells whether files may have been out of reach meanwhile.
fn disturb(pool: &mut Pool, rng: &mut Rng) -> bool {
    let pause = |rng: &mut Rng| std::thread::sleep(Duration::from_millis(rng.u64(..1500)));
    start_a_job(pool, rng);
    pause(rng);
    let (count, wipe, kill) = ([0, 1, 2, 2, 3, 6][rng.usize(..6)], rng.usize(..4) == 0, rng.bool());
    let mut away = rng.choose_multiple(0..6, count);
    if count == 2 && wipe {
        pool.wipe(away.remove(0));
    }
    let fast = if pool.disks.len() == 8 { [0, 0, 1, 1, 2][rng.usize(..5)] } else { 0 };
    away.extend(rng.choose_multiple(6..8, fast));
    if fast == 1 && wipe && count <= 2 {
        pool.wipe(away.pop().unwrap());
    }
    away.iter().for_each(|&index| pool.take_away(index));
    pause(rng);
    start_a_job(pool, rng);
    pause(rng);
    if kill {
        pool.kill();
    }
    away.iter().for_each(|&index| pool.bring_back(index));
    kill || count > 2 || fast == 2
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} is a number")))
}

#[test]
fn nothing_is_lost_or_hangs_beside_jobs_unplugged_disks_and_kills() {
    stress(Pool::new(6, ""), None);
}

#[test]
fn nor_on_small_disks_that_keep_filling_with_every_feature_on() {
    let mut pool = Pool::blank(7);
    for (disk, size) in pool.disks.iter_mut().zip([44, 44, 48, 48, 48, 52, 60]) {
        pool.in_memory.push(Tmpfs::new(disk, size));
        disk.push("pool");
    }
    let pool = pool.created(&format!("{SEALED_AND_SHRUNK} --data 4 --parity 2 --spare-space 1"));
    let filler = Filler::new(&pool);
    stress(pool, Some(filler));
}

#[test]
fn nor_with_fast_disks_that_fill_and_go() {
    let mut pool = Pool::blank(8);
    for disk in &mut pool.disks[6..] {
        pool.in_memory.push(Tmpfs::new(disk, 200));
        disk.push("pool");
    }
    stress(pool.created_with_fast_disks(SEALED_AND_SHRUNK), None);
}

fn stress(mut pool: Pool, mut filler: Option<Filler>) {
    let deadline = Instant::now() + Duration::from_secs(setting("REGENFS_STRESS_SECONDS", scaled(25, 1200)));
    let mut rng = Rng::with_seed(setting("REGENFS_STRESS_SEED", 1));
    pool.mount(OPTIONS);
    let mut writers: Vec<Writer> =
        (0..WRITERS).map(|number| Writer::new(&pool.mnt, number, rng.fork())).collect();
    pool.sync();
    let (mut rounds, mut kills) = (0, 0);
    while rounds == 0
        || Instant::now() < deadline
        || (rounds < 100 && filler.as_ref().is_some_and(|filler| filler.fillings == 0))
    {
        let stop = Arc::new(AtomicBool::new(false));
        let start = |mut writer: Writer| {
            let stop = stop.clone();
            std::thread::spawn(move || {
                let error = std::iter::repeat_with(|| writer.step())
                    .take_while(|result| result.is_err() || !stop.load(Ordering::Relaxed))
                    .find_map(Result::err);
                (writer, error)
            })
        };
        let threads: Vec<_> = writers.drain(..).map(start).collect();
        let filling = filler.take().map(|filler| filler.start(rng.fork(), stop.clone()));
        let may_fail = disturb(&mut pool, &mut rng);
        stop.store(true, Ordering::Relaxed);
        if let Some(filling) = filling {
            wait_until("the filler has stopped", || filling.is_finished());
            let (returned, result) = filling.join().unwrap();
            assert!(result.is_ok() || may_fail, "{result:?}");
            filler = Some(returned);
        }
        wait_until("the writers have stopped", || threads.iter().all(|thread| thread.is_finished()));
        for (writer, error) in threads.into_iter().map(|thread| thread.join().unwrap()) {
            let is_due = |error: &io::Error| match error.kind() {
                ErrorKind::NotFound => false,
                ErrorKind::StorageFull => filler.is_some(),
                _ => may_fail,
            };
            assert!(error.as_ref().is_none_or(is_due), "{error:?}");
            writers.push(writer);
        }
        if !pool.has_daemon() {
            kills += 1;
            pool.mount(OPTIONS);
        }
        pool.wait_for_state("healthy");
        wait_until("the pool syncs", || File::open(&pool.mnt).unwrap().sync_all().is_ok());
        writers.iter_mut().for_each(Writer::settle);
        filler.iter_mut().for_each(|filler| filler.settle(&pool, &mut rng));
        rounds += 1;
    }
    let operations: u64 = writers.iter().map(|writer| writer.operations).sum();
    println!("{operations} operations in {rounds} rounds, {kills} of which ended in a kill");
    assert!(operations > 0);
    filler.iter_mut().for_each(|filler| filler.end(&pool));
    pool.assert_whole(&Files::default());
    writers.iter_mut().for_each(Writer::settle);
}
