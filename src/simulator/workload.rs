//! Random file operations, done to the filesystem and to the model alike.

use fastrand::Rng;

use super::model::{ATTRIBUTE, Entry, Model, Names};
use super::mounted::Mounted;
use super::trace;
use crate::disk::sim::overwrite;
use crate::fs::{Allocate, Caller, Changes, FsError, Node, Rename, Result, SetXattr};
use crate::meta::Ino;
use crate::store::StoreError;

const MAX_FILE: usize = 150_000;

/// A place for a name: its directory, and its path.
struct Place {
    directory: Ino,
    path: String,
}

impl Place {
    fn random(rng: &mut Rng, model: &Model) -> Place {
        let directories: Vec<_> = model.names().iter().filter(|entry| entry.1.is_directory()).collect();
        let parent = rng.choice(directories).filter(|_| rng.bool());
        let (prefix, directory) = parent.map_or(("", model.root), |(path, entry)| (path, entry.ino));
        Place { directory, path: format!("{prefix}/{}", rng.char('a'..='e')) }
    }

    fn name(&self) -> &[u8] {
        &self.path.as_bytes()[self.path.len() - 1..]
    }

    fn holds(&self, path: &str) -> bool {
        path.strip_prefix(&self.path).is_some_and(|rest| rest.starts_with('/'))
    }

    /// Removes what is here and below, and gives it by the rest of its path.
    fn take(&self, names: &mut Names) -> Vec<(String, Entry)> {
        let taken = names.extract_if(.., |path, _| *path == self.path || self.holds(path));
        taken.map(|(path, entry)| (path[self.path.len()..].to_owned(), entry)).collect()
    }

    fn put(&self, names: &mut Names, taken: Vec<(String, Entry)>) {
        names.extend(taken.into_iter().map(|(rest, entry)| (format!("{}{rest}", self.path), entry)));
    }

    fn refusal_to_remove(&self, fs: &Mounted, names: &Names, as_directory: bool) -> Option<FsError> {
        match (names.get(&self.path).map(Entry::is_directory), as_directory) {
            (None, _) => Some(FsError::NotFound),
            (Some(true), false) => Some(FsError::IsDirectory),
            (Some(false), true) => Some(FsError::NotDirectory),
            _ if names.keys().any(|path| self.holds(path)) => Some(FsError::NotEmpty),
            _ => fs.is_dataset(names[&self.path].ino).then_some(FsError::Busy),
        }
    }
}

/// Where the borders are is taken from the pool. The tests of datasets hold that against a model.
fn crossing(fs: &Mounted, ino: Ino, to: Ino) -> Option<FsError> {
    let tree = fs.store.tree();
    (tree.dataset_of(ino) != tree.dataset_of(to) && tree.dataset_of(ino).0 != ino)
        .then_some(FsError::CrossDevice)
}

/// Checks `result` against the error that the model expects. `Err` is a refusal that faults may cause.
fn agree<T>(result: Result<T>, expected: Option<FsError>) -> Result<Option<T>> {
    match result {
        Err(error @ FsError::Store(StoreError::ReadOnly | StoreError::NotDurable | StoreError::NoSpace)) => {
            Err(error)
        }
        result => {
            assert_eq!(result.as_ref().err(), expected.as_ref());
            Ok(result.ok())
        }
    }
}

fn length(rng: &mut Rng) -> usize {
    let most = [10, 4096, 20_000, 100_000][rng.usize(..4)];
    if rng.usize(..5) == 0 { 4096 } else { rng.usize(1..=most) }
}

/// Does one operation. Its caller hears of an fsync's success only if the machine `is_alive` then.
pub fn step(fs: &Mounted, model: &mut Model, rng: &mut Rng, is_alive: &dyn Fn() -> bool) -> Result<()> {
    let files: Vec<Ino> =
        model.names().values().filter(|entry| !entry.is_directory()).map(|entry| entry.ino).collect();
    match (rng.choice(&files), rng.choice(&files)) {
        (Some(&ino), Some(&other)) if rng.usize(..10) < 7 => {
            change_file(fs, model, rng, [ino, other], is_alive)
        }
        (file, _) => change_names(fs, model, rng, file.copied()),
    }
}

fn change_file(
    fs: &Mounted,
    model: &mut Model,
    rng: &mut Rng,
    [ino, other]: [Ino; 2],
    is_alive: &dyn Fn() -> bool,
) -> Result<()> {
    let (size, len, choice) = (model.content(ino).len(), length(rng), rng.usize(..121) / 6);
    let at = [size, rng.usize(..=size), rng.usize(..=size) / 4096 * 4096, size + len][rng.usize(..4)]
        .min(MAX_FILE);
    trace(format_args!("file operation {choice} on {ino:?} of {size} bytes: {len} at {at}"));
    match choice {
        0..8 => {
            let mut data = vec![0; len];
            rng.fill(&mut data);
            if !len.is_multiple_of(3) {
                // So that it can be compressed.
                data.iter_mut().for_each(|byte| *byte = *byte % 4 + 1);
            }
            agree(fs.attempt(|fs| fs.write(ino, at as u64, &data)), None)?;
            model.change_content(ino, |content| overwrite(content, at, &data));
        }
        8 => {
            agree(fs.change(ino, Changes { size: Some(at as u64), ..Changes::default() }), None)?;
            model.change_content(ino, |content| content.resize(at, 0));
        }
        9 => {
            let keep_size = rng.bool();
            agree(fs.allocate(ino, at as u64, len as u64, Allocate::Zero, keep_size), None)?;
            model.change_content(ino, |content| {
                overwrite(content, at, &vec![0; len]);
                content.truncate(if keep_size { size } else { usize::MAX });
            });
        }
        10 | 11 => {
            let from = rng.usize(..=model.content(other).len());
            let data = model.content(other)[from..].iter().copied().take(len).collect::<Vec<u8>>();
            let overlaps = other == ino && at.abs_diff(from) < data.len();
            let copied = agree(
                fs.attempt(|fs| fs.copy_range((other, from as u64), (ino, at as u64), len as u64)),
                overlaps.then_some(FsError::Invalid),
            )?;
            if copied.inspect(|&copied| assert_eq!(copied, data.len() as u64)) > Some(0) {
                model.change_content(ino, |content| overwrite(content, at, &data));
            }
        }
        12..=16 => {
            let only = (choice < 16).then_some(ino);
            fs.fsync(only)?;
            if is_alive() {
                model.acknowledge(only);
            }
        }
        20 => scatter(fs, model, rng, ino)?,
        _ => assert!(
            fs.read(ino, at as u64, len)? == model.content(ino)[size.min(at)..size.min(at + len)],
            "{ino:?} reads wrong"
        ),
    }
    Ok(())
}

/// Overwrites single bytes all over a file, which makes more extents than one op can move.
fn scatter(fs: &Mounted, model: &mut Model, rng: &mut Rng, ino: Ino) -> Result<()> {
    let mut written = Vec::new();
    let result =
        (0..model.content(ino).len()).step_by(rng.usize(2..40)).take(rng.usize(..700)).try_for_each(|at| {
            let byte = rng.u8(..);
            agree(fs.write(ino, at as u64, &[byte]), None).map(|_| written.push((at, byte)))
        });
    model.change_content(ino, |content| written.iter().for_each(|&(at, byte)| content[at] = byte));
    result
}

fn change_names(fs: &Mounted, model: &mut Model, rng: &mut Rng, file: Option<Ino>) -> Result<()> {
    let (place, choice) = (Place::random(rng, model), rng.usize(..12));
    let taken = model.names().contains_key(&place.path).then_some(FsError::Exists);
    trace(format_args!("name operation {choice} at {}", place.path));
    let each_name = |names: &mut Names, ino: Ino, change: &dyn Fn(&mut Entry)| {
        names.values_mut().filter(|entry| entry.ino == ino).for_each(change)
    };
    match (choice, file) {
        (0, Some(ino)) => {
            if agree(
                fs.link(ino, place.directory, place.name()),
                taken.or(crossing(fs, ino, place.directory)),
            )?
            .is_some()
            {
                fs.forget(ino, 1);
                let entry = model.names().values().find(|entry| entry.ino == ino).unwrap().clone();
                model.change_names(|names| _ = names.insert(place.path, entry));
            }
        }
        (1, Some(ino)) => {
            let mode = rng.u32(..0o1000);
            agree(fs.change(ino, Changes { mode: Some(mode), ..Changes::default() }), None)?;
            model.change_names(|names| each_name(names, ino, &|entry| entry.mode = libc::S_IFREG | mode));
        }
        (2, Some(ino)) => {
            let value = vec![rng.u8(..); rng.usize(..300)];
            agree(fs.set_xattr(ino, ATTRIBUTE, &value, SetXattr::default()), None)?;
            model.change_names(|names| each_name(names, ino, &|entry| entry.attribute = Some(value.clone())));
        }
        (3 | 4, _) => {
            let as_directory = rng.usize(..3) == 0;
            if agree(
                fs.remove(place.directory, place.name(), as_directory),
                place.refusal_to_remove(fs, model.names(), as_directory),
            )?
            .is_some()
            {
                model.change_names(|names| _ = place.take(names));
            }
        }
        (5..8, _) => rename(
            fs,
            model,
            &place,
            &Place::random(rng, model),
            [Rename::Replace, Rename::NoReplace, Rename::Exchange][rng.usize(..4) % 3],
        )?,
        _ => {
            let mode = if choice == 8 { libc::S_IFDIR | 0o755 } else { libc::S_IFREG | 0o644 };
            if let Some(stat) = agree(
                fs.create(
                    place.directory,
                    Some(place.name()),
                    Node::Plain { mode, device: 0 },
                    Caller::default(),
                ),
                taken,
            )? {
                fs.forget(stat.ino, 1);
                model.change_names(|names| {
                    _ = names.insert(place.path, Entry { ino: stat.ino, mode, attribute: None })
                });
            }
        }
    }
    Ok(())
}

fn rename(fs: &Mounted, model: &mut Model, from: &Place, to: &Place, how: Rename) -> Result<()> {
    let (moved, other) = (model.names().get(&from.path).cloned(), model.names().get(&to.path).cloned());
    let same = moved.as_ref().map(|entry| entry.ino) == other.as_ref().map(|entry| entry.ino);
    let expected = match (&moved, &other, how) {
        (None, _, _) | (_, None, Rename::Exchange) => Some(FsError::NotFound),
        (_, Some(_), Rename::NoReplace) => Some(FsError::Exists),
        _ if same => None,
        _ if from.holds(&to.path) || (how == Rename::Exchange && to.holds(&from.path)) => {
            Some(FsError::Invalid)
        }
        (Some(moved), Some(_), Rename::Replace) => {
            to.refusal_to_remove(fs, model.names(), moved.is_directory())
        }
        _ => None,
    };
    let moves =
        [(&moved, to.directory), (if how == Rename::Exchange { &other } else { &None }, from.directory)];
    let expected =
        expected.or_else(|| moves.into_iter().find_map(|(entry, to)| crossing(fs, entry.as_ref()?.ino, to)));
    if agree(
        fs.rename((from.directory, from.name()), (to.directory, to.name()), how, Caller::default()),
        expected,
    )?
    .is_some()
        && !same
    {
        model.change_names(|names| {
            let (here, there) = (from.take(names), to.take(names));
            to.put(names, here);
            from.put(names, if how == Rename::Exchange { there } else { Vec::new() });
        });
        // The new name never shows less than the file held when it got that name.
        moved.into_iter().for_each(|entry| model.pin(entry.ino));
    }
    Ok(())
}
