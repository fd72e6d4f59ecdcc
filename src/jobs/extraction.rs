//! Copying every file out of a pool, with no mount.
//!
//! It saves the files as they were when it began. Each is called `NAME.partial` until it is
//! whole, so one that cannot be read, or whose copy is interrupted, cannot be taken for the original.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};

use super::{JobError, Step, Tally};
use crate::base::text;
use crate::meta::snapshots::Moment;
use crate::meta::{Body, Ino, MAX_NAME, RangeMap, Time};
use crate::segment::BLOCK;
use crate::store::{Frozen, Store, StoreError};

const READ: u64 = 4 << 20;
/// The kind of error that stands for old bytes which the pool had to give up.
const OVERTAKEN: io::ErrorKind = io::ErrorKind::StaleNetworkFileHandle;
/// A step ends after this many bytes or entries.
const STEP_BYTES: u64 = 16 << 20;
const STEP_ENTRIES: usize = 1024;

pub struct Extraction {
    frozen: Frozen,
    /// The bytes of all files.
    top: Ino,
    total: u64,
    root: PathBuf,
    /// Paths from the pool's root, the next one last.
    entries: Vec<(Vec<u8>, Ino)>,
    /// Their modes and times are set at the end, the deepest first.
    directories: Vec<(PathBuf, Ino)>,
    /// Where each file with several names was saved, and whether it was whole.
    linked: BTreeMap<Ino, (PathBuf, bool)>,
    copying: Option<Copying>,
    /// What could not be made in the destination.
    failures: Vec<String>,
}

struct Copying {
    entry: (Vec<u8>, Ino),
    file: File,
    partial: PathBuf,
    offset: u64,
    whole: bool,
}

impl Extraction {
    /// Makes `root`, which must be empty if it exists.
    pub fn new(store: &Store, root: &Path, moment: Moment, top: Ino) -> Result<Extraction, JobError> {
        let unusable = |why: String| {
            JobError::Refused(format!(
                "cannot extract to {}: {why}; name a new or empty directory",
                text::path(root)
            ))
        };
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(root)
            .map_err(|error| unusable(error.to_string()))?;
        let mut present = std::fs::read_dir(root).map_err(|error| unusable(error.to_string()))?;
        if present.any(|entry| entry.is_ok_and(|entry| entry.file_name() != "lost+found")) {
            return Err(unusable("it is not empty".to_owned()));
        }
        let gone = || {
            JobError::Refused("the snapshot is gone; `regenctl snapshot list` shows the others".to_owned())
        };
        let frozen = Frozen::of(store).at(moment).ok_or_else(gone)?;
        let mut entries = Vec::new();
        frozen.tree().walk(top, |path, ino| entries.push((path.to_vec(), ino)));
        let mut inos: Vec<Ino> = entries.iter().map(|entry| entry.1).collect();
        inos.sort_unstable();
        inos.dedup();
        let total =
            inos.into_iter().filter_map(|ino| frozen.tree().inode(ino)?.extents()).map(RangeMap::bytes).sum();
        entries.reverse();
        Ok(Extraction {
            frozen,
            top,
            total,
            root: root.to_owned(),
            entries,
            directories: Vec::new(),
            linked: BTreeMap::new(),
            copying: None,
            failures: Vec::new(),
        })
    }

    fn destination(&self, path: &[u8]) -> PathBuf {
        self.root.join(OsStr::from_bytes(&path[1..]))
    }

    /// A name beside `path` that says that the file is incomplete, and that no other file has.
    fn partial_name(&self, path: &[u8]) -> PathBuf {
        let slash = path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
        let mut steps = path[..slash].split(|&byte| byte == b'/').skip(1);
        let siblings = steps
            .try_fold(self.top, |directory, name| self.frozen.tree().directory(directory)?.get(name))
            .and_then(|ino| self.frozen.tree().directory(ino));
        let stem = &path[slash + 1..path.len().min(slash + MAX_NAME - 24)];
        let names = (0u32..).map(|n| {
            [stem, if n == 0 { ".partial".to_owned() } else { format!(".{n}.partial") }.as_bytes()].concat()
        });
        let unused = names.filter(|name| siblings.is_none_or(|siblings| siblings.get(name).is_none()));
        let mut places = unused.map(|name| self.destination(&[&path[..=slash], &name].concat()));
        places.find(|place| place.symlink_metadata().is_err()).unwrap_or_default()
    }

    fn begin(&mut self, (path, ino): (Vec<u8>, Ino), tally: &mut Tally) -> io::Result<()> {
        let place = self.destination(&path);
        let inode = self.frozen.tree().inode(ino).ok_or(io::ErrorKind::NotFound)?.clone();
        if let Some((first, whole)) = self.linked.get(&ino) {
            tally.partial_files.extend((!whole).then(|| text::plain(&path)));
            return std::fs::hard_link(first, if *whole { place } else { self.partial_name(&path) });
        }
        match &inode.body {
            Body::Directory(_) => {
                // The destination may have a `lost+found` of its own.
                DirBuilder::new().recursive(path == b"/lost+found").mode(0o700).create(&place)?;
                self.directories.push((place, ino));
                return Ok(());
            }
            Body::File(_) => {
                let partial = self.partial_name(&path);
                let file = File::options().write(true).create_new(true).mode(0o600).open(&partial)?;
                file.set_len(self.frozen.size(ino))?;
                self.copying = Some(Copying { entry: (path, ino), file, partial, offset: 0, whole: true });
                return Ok(());
            }
            Body::Symlink(target) => std::os::unix::fs::symlink(OsStr::from_bytes(target), &place)?,
            Body::Special(device) => rustix::fs::mknodat(
                CWD,
                &place,
                FileType::from_raw_mode(inode.attrs.mode),
                Mode::RUSR,
                (*device).into(),
            )?,
        }
        self.finish(place, ino, true)
    }

    /// Copies one more piece of the open file, or finishes it.
    fn copy(&mut self, store: &Store, mut copying: Copying, tally: &mut Tally) -> io::Result<()> {
        let (path, ino) = &copying.entry;
        let Some(data) = self.frozen.data_from(*ino, copying.offset) else {
            if !copying.whole {
                tally.partial_files.push(text::plain(path));
                return self.finish(copying.partial, *ino, false);
            }
            let place = self.destination(path);
            // A destination that ignores case may have another file there.
            if place.symlink_metadata().is_ok() {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            std::fs::rename(&copying.partial, &place)?;
            return self.finish(place, *ino, true);
        };
        let piece = data.start..data.end.min(data.start + READ);
        let save = |range: Range<u64>| match self.frozen.read(store, *ino, range.clone()) {
            Ok(bytes) => copying.file.write_all_at(&bytes, range.start).map(|()| true),
            Err(StoreError::NoSpace) => Err(io::Error::from(OVERTAKEN)),
            Err(_) => Ok(false),
        };
        let save_piece = || {
            if save(piece.clone())? {
                return Ok(true);
            }
            let mut blocks = piece.clone().step_by(BLOCK).map(|at| at..piece.end.min(at + BLOCK as u64));
            blocks.try_fold(true, |whole, block| io::Result::Ok(save(block)? && whole))
        };
        copying.whole &= save_piece().inspect_err(|_| _ = std::fs::remove_file(&copying.partial))?;
        copying.offset = piece.end;
        tally.bytes_read += piece.end - piece.start;
        self.copying = Some(copying);
        Ok(())
    }

    /// Gives a saved file its owner, attributes, mode and times.
    fn finish(&mut self, place: PathBuf, ino: Ino, whole: bool) -> io::Result<()> {
        let inode = self.frozen.tree().inode(ino).ok_or(io::ErrorKind::NotFound)?;
        // Like `cp -a`: only root can give files away, and not every filesystem keeps attributes.
        let owned = std::os::unix::fs::lchown(&place, Some(inode.attrs.uid), Some(inode.attrs.gid)).is_ok();
        for (name, value) in inode.all_xattrs() {
            if let Err(error) = rustix::fs::lsetxattr(&place, &name[..], value, XattrFlags::empty()) {
                log::warn!(
                    "{}: the attribute {} was not kept: {error}",
                    text::path(&place),
                    text::plain(name)
                );
            }
        }
        if !matches!(inode.body, Body::Symlink(_)) {
            std::fs::set_permissions(
                &place,
                Permissions::from_mode(inode.attrs.mode & if owned { 0o7777 } else { 0o1777 }),
            )?;
        }
        let spec = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times =
            Timestamps { last_access: spec(inode.attrs.atime), last_modification: spec(inode.attrs.mtime) };
        rustix::fs::utimensat(CWD, &place, &times, AtFlags::SYMLINK_NOFOLLOW)?;
        if inode.links > 1 {
            self.linked.insert(ino, (place, whole));
        }
        Ok(())
    }

    fn conclude(&mut self) -> Result<Step, JobError> {
        while let Some((place, ino)) = self.directories.pop() {
            if let Err(error) = self.finish(place.clone(), ino, true) {
                self.failures.push(format!("{}: {error}", text::path(&place)));
            }
        }
        if let Err(error) = File::open(&self.root).and_then(|root| Ok(rustix::fs::syncfs(root)?)) {
            self.failures.push(format!("{}: {error}", text::path(&self.root)));
        }
        if self.failures.is_empty() {
            return Ok(Step::Finished);
        }
        Err(JobError::Refused(format!(
            "the rest was extracted, but these could not be written:\n  {}",
            self.failures.join("\n  ")
        )))
    }

    pub fn advance(&mut self, store: &Store, tally: &mut Tally) -> Result<Step, JobError> {
        let until = tally.bytes_read + STEP_BYTES;
        for _ in 0..STEP_ENTRIES {
            let (path, result) = match self.copying.take() {
                Some(copying) => (copying.entry.0.clone(), self.copy(store, copying, tally)),
                None => match self.entries.pop() {
                    Some(entry) => (entry.0.clone(), self.begin(entry, tally)),
                    None => return self.conclude(),
                },
            };
            match result {
                Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                    return Err(JobError::Refused(format!(
                        "{} is full; extract to a larger filesystem",
                        text::path(&self.root)
                    )));
                }
                Err(error) if error.kind() == OVERTAKEN && error.raw_os_error().is_none() => {
                    return Err(JobError::Refused(
                        "the pool filled up, and needed the space of files that were deleted or changed since the \
                         extraction began. What was saved is whole; free some space and extract again".to_owned(),
                    ));
                }
                Err(error) => self.failures.push(format!("{}: {error}", text::plain(&path))),
                Ok(()) => {}
            }
            tally.done = tally.bytes_read;
            tally.total = tally.bytes_read.max(self.total);
            if tally.bytes_read >= until {
                break;
            }
        }
        Ok(Step::More)
    }

    /// Removes the file that is under way.
    pub fn abandon(self) {
        self.copying.map(|unfinished| std::fs::remove_file(unfinished.partial));
    }
}
