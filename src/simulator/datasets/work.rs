//! Work on files across borders and up to quotas. The model says which calls those must refuse, and counts every byte.

use super::scene::{join, parent, upwards};
use super::{Household, Stored};
use crate::fs::{Allocate, Caller, Changes, FsError, Node, Rename, SetXattr};
use crate::meta::Ino;
use crate::meta::datasets::DatasetId;
use crate::simulator::trace;
use crate::store::Quotas;

const LONGEST: usize = 12_000;

fn du(filled: &[bool]) -> u64 {
    (filled.iter().filter(|&&is_data| is_data).count() as u64).next_multiple_of(512)
}

/// Checks that a call is refused for one of `due`, if there are any, and for no other matter of datasets.
#[track_caller]
fn judge<T>(result: Result<T, FsError>, due: &[FsError]) -> Option<T> {
    match result {
        Ok(_) => assert_eq!(due, []),
        Err(error @ (FsError::CrossDevice | FsError::OverQuota | FsError::Busy | FsError::Store(_))) => {
            assert!(due.contains(&error), "{error:?}, for {due:?}")
        }
        Err(_) => {}
    }
    result.ok()
}

impl Household {
    /// The datasets that something at `path` is in, the innermost first.
    pub(super) fn datasets_above(&self, path: &str) -> Vec<Ino> {
        upwards(path)
            .filter_map(|above| self.names.get(above))
            .map(|stat| stat.ino)
            .filter(|ino| self.datasets.contains_key(ino))
            .collect()
    }

    fn around(&self, dataset: Ino) -> Vec<Ino> {
        self.datasets_above(self.path_of(dataset))
    }

    pub(super) fn used(&self, dataset: Ino) -> u64 {
        self.files
            .values()
            .filter(|file| self.around(file.dataset).contains(&dataset))
            .map(|file| du(&file.filled))
            .sum()
    }

    fn refusal_to_add(&self, bytes: u64, datasets: &[Ino]) -> Option<FsError> {
        let is_passed = |dataset: &Ino| {
            self.datasets[dataset].quota.is_some_and(|quota| self.used(*dataset) + bytes > quota)
        };
        (bytes > 0 && datasets.iter().any(is_passed)).then_some(FsError::OverQuota)
    }

    fn refusal_to_move(&self, from: &str, to: &str) -> Option<FsError> {
        let (moved, [old, new]) =
            (self.names.get(from)?.ino, [from, to].map(|path| self.datasets_above(parent(path))));
        if old[0] != new[0] && !self.datasets.contains_key(&moved) {
            return Some(FsError::CrossDevice);
        }
        self.refusal_to_add(
            self.used(moved),
            &Vec::from_iter(new.into_iter().filter(|dataset| !old.contains(dataset))),
        )
    }

    fn refusal_to_remove(&self, path: &str) -> Option<FsError> {
        self.datasets.contains_key(&self.names.get(path)?.ino).then_some(FsError::Busy)
    }

    pub(super) fn some_place(&mut self) -> String {
        let folders = self.names.iter().filter(|entry| entry.1.is_directory()).map(|entry| entry.0);
        join(self.rng.choice(Vec::from_iter(folders)).unwrap(), &format!("/{}", self.rng.char('a'..='d')))
    }

    pub(super) fn work(&mut self) {
        let files = Vec::from_iter(self.files.keys().copied());
        match self.rng.choice(&files).zip(self.rng.choice(&files)) {
            Some((&ino, &other)) if self.rng.bool() => self.change_file(ino, other),
            found => self.change_names(found.map(|pair| *pair.0)),
        }
        for &dataset in self.datasets.keys().filter(|&&dataset| dataset != Ino::ROOT) {
            assert_eq!(
                Quotas(&self.fs.store.files()).used(DatasetId(dataset)),
                self.used(dataset),
                "{}",
                self.path_of(dataset)
            );
            let left = self
                .around(dataset)
                .into_iter()
                .filter_map(|above| Some(self.datasets[&above].quota?.saturating_sub(self.used(above))))
                .min();
            assert_eq!(self.fs.capacity_at(dataset).available, left.unwrap_or(self.fs.capacity().available));
        }
    }

    fn change_file(&mut self, ino: Ino, other: Ino) {
        let Stored { dataset, filled: old } = self.files[&ino].clone();
        let (at, len, choice) =
            (self.rng.usize(..LONGEST), self.rng.usize(1..LONGEST / 2), self.rng.usize(..10));
        trace(format_args!("file operation {choice} on {ino:?}: {len} at {at}"));
        let with = |data: &[bool]| {
            let mut new = old.clone();
            if !data.is_empty() {
                new.resize(old.len().max(at + data.len()), false);
                new[at..at + data.len()].copy_from_slice(data);
            }
            new
        };
        let due = |life: &Self, new: &[bool]| {
            Vec::from_iter(life.refusal_to_add(du(new).saturating_sub(du(&old)), &life.around(dataset)))
        };
        let (fs, offset) = (&self.fs, at as u64);
        let (new, result) = match choice {
            0..4 => (
                with(&vec![true; len]),
                fs.write(ino, offset, &Vec::from_iter((0..len).map(|_| self.rng.u8(..4)))),
            ),
            4 if other != ino => {
                let source = &self.files[&other].filled;
                (
                    with(&source[..len.min(source.len())]),
                    fs.copy_range((other, 0), (ino, offset), len as u64).map(drop),
                )
            }
            5 => (with(&vec![false; len]), fs.allocate(ino, offset, len as u64, Allocate::Zero, false)),
            6 => {
                judge(
                    fs.allocate(ino, offset, len as u64, Allocate::Check, true),
                    &due(self, &with(&vec![true; len])),
                );
                return;
            }
            7 => {
                let mut new = old.clone();
                new.resize(at, false);
                (new, fs.change(ino, Changes { size: Some(offset), ..Changes::default() }).map(drop))
            }
            8 => {
                (old.clone(), fs.set_xattr(ino, b"user.a", &at.to_le_bytes(), SetXattr::default()).map(drop))
            }
            _ => (old.clone(), fs.fsync(Some(ino))),
        };
        assert_eq!(result.err(), due(self, &new).pop());
        if result.is_ok() {
            self.files.insert(ino, Stored { dataset, filled: new });
        }
    }

    fn change_names(&mut self, file: Option<Ino>) {
        let (here, there, choice) = (self.some_place(), self.some_place(), self.rng.usize(..14));
        trace(format_args!("name operation {choice} at {here} and {there}, with {file:?}"));
        let (fs, caller) = (&self.fs, Caller::default());
        let [from, to] =
            [&here, &there].map(|path| (self.names[parent(path)].ino, &path.as_bytes()[path.len() - 1..]));
        match (choice, file) {
            (0, Some(ino)) if self.names.values().any(|stat| stat.ino == ino) => {
                let crosses = self.files[&ino].dataset != self.datasets_above(parent(&here))[0];
                judge(fs.link(ino, from.0, from.1), &Vec::from_iter(crosses.then_some(FsError::CrossDevice)))
                    .inspect(|_| fs.forget(ino, 1));
            }
            (1, _) => self.open.extend(
                self.names
                    .get(&here)
                    .filter(|stat| !stat.is_directory())
                    .map(|_| fs.lookup(from.0, from.1).unwrap().ino),
            ),
            (2, _) => self.open.pop().into_iter().for_each(|ino| fs.forget(ino, 1)),
            (3 | 4, _) => {
                _ = judge(
                    fs.remove(from.0, from.1, self.names.get(&here).is_some_and(|stat| stat.is_directory())),
                    &Vec::from_iter(self.refusal_to_remove(&here)),
                )
            }
            (5..8, _) if here != there => {
                let (how, other) = if choice == 5 {
                    (Rename::Exchange, self.refusal_to_move(&there, &here))
                } else {
                    (Rename::Replace, self.refusal_to_remove(&there))
                };
                judge(
                    fs.rename(from, to, how, caller),
                    &Vec::from_iter(self.refusal_to_move(&here, &there).into_iter().chain(other)),
                );
            }
            _ => {
                let mode = if choice < 10 { libc::S_IFDIR | 0o755 } else { libc::S_IFREG | 0o644 };
                judge(fs.create(from.0, Some(from.1), Node::Plain { mode, device: 0 }, caller), &[])
                    .inspect(|stat| fs.forget(stat.ino, 1));
            }
        }
        self.follow_names();
    }
}
