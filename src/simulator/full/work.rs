//! What people do to a pool that is full, or about to be.

use std::sync::Arc;

use super::FullLife;
use crate::disk::sim::overwrite;
use crate::fs::{Allocate, Caller, Changes, Node, Rename};
use crate::meta::Ino;
use crate::segment::Compression;
use crate::snapshots::Holds;

const FILE: Node = Node::Plain { mode: libc::S_IFREG | 0o644, device: 0 };
/// What is written at a time, and what a name may be taken to cost.
const PIECE: usize = 16 << 10;
const NAME: u64 = 4096;

impl FullLife<'_> {
    pub(super) fn step(&mut self) {
        match self.rng.usize(..25) {
            24 => self.clone_some(),
            0..3 => self.fill(),
            3..6 => _ = (0..self.rng.usize(1..12)).all(|_| self.add_file()),
            6 => self.for_free(Self::delete_some),
            7 | 8 => self.delete_some(),
            9..12 => self.edit_some(),
            12 => self.add_names(),
            13 => self.for_free(Self::rename_all),
            14 => self.for_free(Self::change_all_modes),
            15 | 16 => self.take_snapshot(),
            17 => self.for_free(Self::delete_snapshot),
            18 => self.commit_often(),
            19 => self.reopen(),
            20 => self.change_compression(),
            21 => self.delete_while_open(),
            _ => self.wait(),
        }
    }

    fn wait(&mut self) {
        self.daemon.wait(self.rng.u64(1..40));
        self.daemon.keep_schedule(&self.fs);
        let names =
            Vec::from_iter(self.snapshots_of_top().list(false).snapshots.into_iter().map(|one| one.name));
        if self.snapshots.extract_if(.., |name, _| !names.contains(name)).count() > 0 {
            self.note("schedule expired one");
        }
        if let Some(new) = names.into_iter().find(|name| !self.snapshots.contains_key(name)) {
            self.snapshots.insert(new, self.files.clone());
            self.note("schedule took one");
        }
    }

    pub(super) fn noise(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.rng.fill(&mut bytes);
        bytes
    }

    /// A photo, a log with a few odd bytes at its end, or an image that is partly blank.
    fn content(&mut self) -> Vec<u8> {
        let len = self.rng.usize(1..200_000);
        match self.rng.usize(..6) {
            0 => b"no change\n".iter().copied().cycle().take((128 << 10) + len % 100).collect(),
            1 => [vec![0; len], self.noise(len / 2), vec![0; len / 3]].concat(),
            _ => self.noise(len),
        }
    }

    fn new_name(&mut self, width: usize) -> String {
        self.made += 1;
        format!("{:0width$}", self.made)
    }

    pub(super) fn create(&mut self) -> Option<String> {
        let name = self.new_name(1);
        let ino =
            self.attempt(NAME, |fs| fs.create(self.top, Some(name.as_bytes()), FILE, Caller::default()))?.ino;
        self.fs.forget(ino, 1);
        self.files.insert(name.clone(), Arc::default());
        Some(name)
    }

    fn ino(&self, folder: Ino, name: &str) -> Ino {
        let ino = self.fs.lookup(folder, name.as_bytes()).unwrap().ino;
        self.fs.forget(ino, 1);
        ino
    }

    /// Tells whether all of it was taken.
    pub(super) fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) -> bool {
        let ino = self.ino(self.top, name);
        for (piece, at) in bytes.chunks(PIECE).zip((offset..).step_by(PIECE)) {
            if self.attempt(piece.len() as u64, |fs| fs.write(ino, at as u64, piece)).is_none() {
                return false;
            }
            overwrite(Arc::make_mut(self.files.get_mut(name).unwrap()), at, piece);
        }
        true
    }

    fn add_file(&mut self) -> bool {
        let content = self.content();
        self.create().is_some_and(|name| self.write(&name, 0, &content))
    }

    fn fill(&mut self) {
        assert!(!(0..10_000).all(|_| self.add_file()), "the pool never fills");
        self.note("filled");
    }

    /// One file in a few.
    fn some_files(&mut self) -> Vec<String> {
        let share = self.rng.usize(2..12);
        self.files.keys().filter(|_| self.rng.usize(..share) == 0).cloned().collect()
    }

    pub(super) fn delete(&mut self, name: &str) {
        self.fs.remove(self.top, name.as_bytes(), false).unwrap();
        self.files.remove(name);
    }

    fn delete_some(&mut self) {
        self.some_files().iter().for_each(|name| self.delete(name));
        self.note("some deleted");
    }

    fn clone_some(&mut self) {
        for source in self.some_files() {
            let Some(name) = self.create() else { return };
            let (content, [from, to]) =
                (self.files[&source].clone(), [&source, &name].map(|name| (self.ino(self.top, name), 0)));
            let len = content.len() as u64;
            if let Some(copied) = self.attempt(2 * NAME + len, |fs| fs.copy_range(from, to, len)) {
                self.files.insert(name, Arc::new(content[..copied as usize].to_vec()));
            }
        }
        self.note("some cloned");
    }

    fn delete_while_open(&mut self) {
        for name in self.some_files() {
            self.held.push(self.fs.lookup(self.top, name.as_bytes()).unwrap().ino);
            self.delete(&name);
        }
        self.note("deleted while open");
    }

    fn edit_some(&mut self) {
        for name in self.some_files() {
            let (ino, len) = (self.ino(self.top, &name), self.files[&name].len());
            let start = self.rng.usize(..=len);
            let end = self.rng.usize(start..=len);
            match self.rng.usize(..3) {
                0 => {
                    let bytes = self.noise(end - start);
                    self.write(&name, start, &bytes);
                }
                1 if start < end => {
                    let (offset, len) = (start as u64, (end - start) as u64);
                    if self.attempt(NAME, |fs| fs.allocate(ino, offset, len, Allocate::Zero, true)).is_some()
                    {
                        Arc::make_mut(self.files.get_mut(&name).unwrap())[start..end].fill(0);
                    }
                }
                _ => {
                    let cut = Changes { size: Some(start as u64), ..Changes::default() };
                    if self.attempt(NAME, |fs| fs.change(ino, cut)).is_some() {
                        Arc::make_mut(self.files.get_mut(&name).unwrap()).truncate(start);
                    } else {
                        assert!(!self.snapshots.is_empty() && start > 0, "a file could not be cut");
                    }
                }
            }
        }
        self.note("some edited");
    }

    fn add_names(&mut self) {
        let width = [8, 255][self.rng.usize(..2)];
        for _ in 0..self.rng.usize(..400) {
            let (name, folder) = (self.new_name(width), self.folders[0]);
            let Some(made) =
                self.attempt(NAME, |fs| fs.create(folder, Some(name.as_bytes()), FILE, Caller::default()))
            else {
                break;
            };
            self.fs.forget(made.ino, 1);
            self.names.push((name, 0));
        }
        self.note("names added");
    }

    fn rename_all(&mut self) {
        for (name, folder) in &mut self.names {
            let [from, to] = [*folder, 1 - *folder].map(|folder| (self.folders[folder], name.as_bytes()));
            self.fs.rename(from, to, Rename::Replace, Caller::default()).unwrap();
            *folder = 1 - *folder;
        }
        self.note("all renamed");
    }

    fn change_all_modes(&mut self) {
        let change = Changes { mode: Some(self.rng.u32(..0o777)), ..Changes::default() };
        let empty = self.names.iter().map(|(name, folder)| (self.folders[*folder], name));
        for (folder, name) in empty.chain(self.files.keys().map(|name| (self.top, name))) {
            self.fs.change(self.ino(folder, name), change).unwrap();
        }
        self.note("all modes changed");
    }

    /// Enough to fill the journal several times.
    fn commit_often(&mut self) {
        for mode in 0..self.rng.u32(..150) {
            self.fs
                .change(self.top, Changes { mode: Some(0o700 + mode % 64), ..Changes::default() })
                .unwrap();
            self.fs.fsync(Some(self.top)).unwrap();
        }
        self.note("committed often");
    }

    /// For an order that needs `bytes`, besides the reserve for a snapshot.
    pub(super) fn assert_too_full(&self, error: &crate::jobs::JobError, bytes: u64) {
        let room = super::Judge { has_snapshot: true, ..self.judge() }.room(&self.rig, &self.main_disks());
        assert!(room < bytes && error.to_string().contains("too full"), "with room for {room}: {error}");
    }

    fn take_snapshot(&mut self) {
        let name = self.new_name(1);
        if let Err(error) = self.snapshots_of_top().create(Some(&name)) {
            self.assert_too_full(&error, 1);
            return self.note("snapshot refused");
        }
        self.snapshots.insert(name, self.files.clone());
        self.note("snapshot taken");
    }

    pub(super) fn delete_snapshot(&mut self) {
        let Some(name) = self.rng.choice(self.snapshots.keys()).cloned() else { return };
        if let Err(error) = self.snapshots_of_top().delete(&name, Holds::Respected) {
            assert!(error.to_string().contains("before /top was a dataset"), "{error}");
            self.fs.snapshots.delete(&name, Holds::Respected).unwrap();
        }
        self.snapshots.remove(&name);
        self.note("snapshot deleted");
    }

    fn change_compression(&mut self) {
        let setting =
            [Compression::Off, Compression::Zstd(Some(1)), Compression::Zstd(None)][self.rng.usize(..3)];
        self.fs.open.set_compression(setting).unwrap();
        self.note("compression changed");
    }
}
