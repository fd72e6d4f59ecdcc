//! A user who keeps filling the pool, under snapshots that come and go.

use std::collections::VecDeque;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use fastrand::Rng;

use super::never_for_space;
use crate::space::df;
use crate::support::*;

/// More than the pool holds.
const MAX_FILES: usize = 2000;

pub struct Filler {
    folder: PathBuf,
    /// Those that were synced.
    files: Files,
    snapshots: VecDeque<(String, Files)>,
    made: usize,
    pub fillings: usize,
}

impl Filler {
    pub fn new(pool: &Pool) -> Filler {
        Filler {
            folder: pool.mnt.join("filler"),
            files: Files::default(),
            snapshots: VecDeque::new(),
            made: 0,
            fillings: 0,
        }
    }

    /// It goes on until the pool is full, or it is told to `stop`.
    pub fn start(mut self, mut rng: Rng, stop: Arc<AtomicBool>) -> JoinHandle<(Filler, io::Result<()>)> {
        std::thread::spawn(move || {
            let result = self.fill(&mut rng, &stop);
            (self, result)
        })
    }

    fn fill(&mut self, rng: &mut Rng, stop: &AtomicBool) -> io::Result<()> {
        for _ in 0..MAX_FILES {
            if stop.load(Ordering::Relaxed) {
                return Ok(());
            }
            self.made += 1;
            let (mut files, name) = (self.files.clone(), format!("{:0200}", self.made));
            match files.try_write(&self.folder, &name, rng.usize(..3 * MIB)) {
                Ok(file) => file.sync_all().map_err(never_for_space)?,
                Err(error) if error.kind() == ErrorKind::StorageFull => {
                    self.fillings += 1;
                    return self.delete_some(rng);
                }
                Err(error) => return Err(error),
            }
            self.files = files;
        }
        panic!("the pool never fills");
    }

    fn delete_some(&mut self, rng: &mut Rng) -> io::Result<()> {
        for entry in fs::read_dir(&self.folder)?.collect::<io::Result<Vec<_>>>()? {
            let name = entry.file_name().into_string().unwrap();
            if rng.bool() || !self.files.0.contains_key(&name) {
                self.files.0.remove(&name);
                fs::remove_file(entry.path()).map_err(never_for_space)?;
            }
        }
        Ok(())
    }

    /// Checks everything, on a pool that is healthy and has no other writer, and moves on to another snapshot.
    pub fn settle(&mut self, pool: &Pool, rng: &mut Rng) {
        self.files.verify(&self.folder);
        while self.snapshots.len() > rng.usize(..2) {
            self.delete_snapshot(pool);
        }
        let name = format!("s{}", self.made);
        if rng.bool() && self.snapshots.iter().all(|snapshot| snapshot.0 != name) {
            let ran = pool.ctl(&format!("snapshot create mnt {name}"));
            if ran.code == 0 {
                self.snapshots.push_back((name, self.files.clone()));
            } else {
                ran.refuses(1, &["too full"]);
                assert!(df(pool).1 < MIB, "a snapshot was refused, and df shows {}", df(pool).1);
            }
        }
    }

    fn delete_snapshot(&mut self, pool: &Pool) {
        let (name, files) = self.snapshots.pop_front().unwrap();
        files.verify(&pool.mnt.join(".snapshots").join(&name).join("filler"));
        pool.ctl(&format!("snapshot delete mnt {name}")).exits(0);
    }

    /// What `df` shows can be written, after all that.
    pub fn end(&mut self, pool: &Pool) {
        println!("the pool was filled {} times", self.fillings);
        assert!(self.fillings > 0);
        while !self.snapshots.is_empty() {
            self.delete_snapshot(pool);
        }
        fs::remove_dir_all(&self.folder).unwrap();
        pool.ctl("compact mnt").exits(0);
        // A conversion that goes on may change what fits.
        pool.ctl("cancel mnt");
        Files::default().write(&pool.mnt, "last", df(pool).1);
    }
}
