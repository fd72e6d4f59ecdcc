//! Making a change, and answering it at once or after its commit.

use std::sync::Arc;

use super::backlog::Backlog;
use super::cache::KernelCache;
use crate::fs::{self, Fs, Stat};
use crate::meta::Ino;

/// What must be durable before the answer.
pub enum Commit {
    Nothing,
    File(Ino),
    /// Each with its directory.
    Names(Vec<(Ino, Vec<u8>)>),
}

#[derive(Clone)]
pub struct Changer {
    fs: Fs,
    backlog: Arc<Backlog>,
    cache: Arc<KernelCache>,
}

impl Changer {
    pub fn new(fs: &Fs, memory: usize, cache: Arc<KernelCache>) -> Changer {
        Changer { fs: fs.clone(), backlog: Arc::new(Backlog::new(fs, memory)), cache }
    }

    /// What the mount's options ask for after a change to a file.
    pub fn after_file(&self, ino: Ino) -> Commit {
        if self.fs.fs_options().sync { Commit::File(ino) } else { Commit::Nothing }
    }

    /// The same after a change to `names`.
    pub fn after_names(&self, names: &[(Ino, &[u8])]) -> Commit {
        let fs_options = self.fs.fs_options();
        if fs_options.sync || fs_options.dirsync {
            Commit::Names(names.iter().map(|&(directory, name)| (directory, name.to_vec())).collect())
        } else {
            Commit::Nothing
        }
    }

    pub fn run<T: Send + 'static, const N: usize>(
        &self,
        commit: Commit,
        bytes: [&[u8]; N],
        change: impl Fn(&Fs, [&[u8]; N]) -> fs::Result<T> + Send + 'static,
        done: impl FnOnce(fs::Result<T>) + Send + 'static,
    ) {
        self.run_or_abandon(commit, bytes, change, done, |_, _| {});
    }

    /// For a change whose result carries a reference, which the kernel does not get if the commit fails.
    pub fn add_name<const N: usize>(
        &self,
        directory: Ino,
        bytes: [&[u8]; N],
        change: impl Fn(&Fs, [&[u8]; N]) -> fs::Result<Stat> + Send + 'static,
        done: impl FnOnce(fs::Result<Stat>) + Send + 'static,
    ) {
        let commit = self.after_names(&[(directory, bytes[0])]);
        self.run_or_abandon(commit, bytes, change, done, |fs, stat| fs.forget(stat.ino, 1));
    }

    fn run_or_abandon<T: Send + 'static, const N: usize>(
        &self,
        commit: Commit,
        bytes: [&[u8]; N],
        change: impl Fn(&Fs, [&[u8]; N]) -> fs::Result<T> + Send + 'static,
        done: impl FnOnce(fs::Result<T>) + Send + 'static,
        abandon: fn(&Fs, T),
    ) {
        let file = match commit {
            Commit::Nothing => return self.backlog.run(bytes, change, done),
            Commit::File(ino) => Some(ino),
            Commit::Names(_) => None,
        };
        let own = self.clone();
        self.backlog.run(bytes, change, move |result| {
            let Ok(value) = result else { return done(result) };
            let fs = own.fs.clone();
            let answer = move |committed: fs::Result<()>| match committed {
                Ok(()) => done(Ok(value)),
                Err(error) => {
                    done(Err(error));
                    abandon(&own.fs, value);
                    own.tell_kernel(commit);
                }
            };
            match file {
                Some(ino) => fs.sync_file(ino, answer),
                None => fs.sync_names(answer),
            }
        });
    }

    /// A change stands although its commit failed, and the kernel takes the error to mean that it does not.
    fn tell_kernel(&self, failed: Commit) {
        match failed {
            Commit::Nothing => {}
            Commit::File(ino) => self.cache.drop_pages_then(ino, || {}),
            Commit::Names(names) => {
                names.into_iter().for_each(|(directory, name)| self.cache.drop_name(directory, name))
            }
        }
    }
}
