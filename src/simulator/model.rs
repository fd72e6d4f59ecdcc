//! The reference: a filesystem as a map of paths, and what a crash may leave of it.

use std::collections::BTreeMap;

use super::mounted::Mounted;
use crate::meta::Ino;
use crate::meta::snapshots::MAX_INO;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub ino: Ino,
    pub mode: u32,
    pub attribute: Option<Vec<u8>>,
}

impl Entry {
    pub fn is_directory(&self) -> bool {
        self.mode & libc::S_IFMT == libc::S_IFDIR
    }
}

pub const ATTRIBUTE: &[u8] = b"user.note";

pub type Names = BTreeMap<String, Entry>;

/// What a filesystem shows.
#[derive(Clone, PartialEq, Eq)]
pub struct View {
    /// The directory that it covers.
    pub root: Ino,
    pub names: Names,
    pub contents: BTreeMap<Ino, Vec<u8>>,
}

impl Default for View {
    fn default() -> View {
        View::empty(Ino::ROOT)
    }
}

impl View {
    pub fn empty(root: Ino) -> View {
        View { root, names: Names::new(), contents: BTreeMap::new() }
    }

    /// Reads everything. An error in doing so is a loss, and panics.
    pub fn of(fs: &Mounted) -> View {
        View::below(fs, Ino::ROOT)
    }

    /// With the numbers that its inodes had.
    pub fn of_snapshot(fs: &Mounted, name: &str) -> View {
        View::try_of_snapshot(fs, name).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn try_of_snapshot(fs: &Mounted, name: &str) -> Result<View, String> {
        let View { mut names, contents, .. } = View::try_below(fs, fs.snapshot_root(name))?;
        let plain = |ino: Ino| Ino(ino.0 % MAX_INO.0);
        names.values_mut().for_each(|entry| entry.ino = plain(entry.ino));
        Ok(View {
            root: Ino::ROOT,
            names,
            contents: contents.into_iter().map(|(ino, content)| (plain(ino), content)).collect(),
        })
    }

    pub fn below(fs: &Mounted, root: Ino) -> View {
        View::try_below(fs, root).unwrap_or_else(|error| panic!("{error}"))
    }

    fn try_below(fs: &Mounted, root: Ino) -> Result<View, String> {
        let mut view = View::empty(root);
        let mut open = vec![(String::new(), root)];
        let mut links = BTreeMap::new();
        while let Some((prefix, directory)) = open.pop() {
            let mut listed = Vec::new();
            fs.list(directory, None, 2, false, |_, name, stat| {
                listed.push((format!("{prefix}/{}", String::from_utf8_lossy(name)), *stat));
                true
            })
            .unwrap();
            for (path, stat) in listed {
                let entry = Entry {
                    ino: stat.ino,
                    mode: stat.attrs.mode,
                    attribute: fs.xattr(stat.ino, ATTRIBUTE).ok().map(|value| value.to_vec()),
                };
                if entry.is_directory() {
                    open.push((path.clone(), stat.ino));
                } else {
                    let content = fs
                        .read(stat.ino, 0, usize::MAX >> 1)
                        .map_err(|error| format!("{path} is lost: {error}"))?;
                    assert_eq!(content.len() as u64, stat.size);
                    view.contents.insert(stat.ino, content.to_vec());
                    *links.entry(stat.ino).or_insert(stat.links) -= 1;
                }
                view.names.insert(path, entry);
            }
        }
        assert!(links.values().all(|&unexplained| unexplained == 0), "link counts are wrong");
        Ok(view)
    }
}

/// The names at one moment, and for each file the oldest version that may go with them.
#[derive(Clone)]
struct Moment {
    names: Names,
    floors: BTreeMap<Ino, usize>,
}

pub struct Model {
    pub root: Ino,
    /// The files whose content has changed since this was last emptied.
    pub changed: Vec<Ino>,
    /// Every moment since the last acknowledged one. The last is now.
    moments: Vec<Moment>,
    versions: BTreeMap<Ino, Vec<Vec<u8>>>,
}

impl Model {
    /// A model in which all of `view` is durable.
    pub fn new(view: View) -> Model {
        let versions = view.contents.into_iter().map(|(ino, content)| (ino, vec![content])).collect();
        Model {
            root: view.root,
            changed: Vec::new(),
            moments: vec![Moment { names: view.names, floors: BTreeMap::new() }],
            versions,
        }
    }

    fn now(&mut self) -> &mut Moment {
        self.moments.last_mut().unwrap()
    }

    pub fn names(&self) -> &Names {
        &self.moments.last().unwrap().names
    }

    pub fn content(&self, ino: Ino) -> &[u8] {
        self.versions.get(&ino).and_then(|versions| versions.last()).map_or(&[], Vec::as_slice)
    }

    pub fn view(&self) -> View {
        let files = self.names().values().filter(|entry| !entry.is_directory());
        let contents = files.map(|entry| (entry.ino, self.content(entry.ino).to_vec())).collect();
        View { root: self.root, names: self.names().clone(), contents }
    }

    /// Everything becomes `view` in one step.
    pub fn become_like(&mut self, view: &View) {
        self.change_names(|names| *names = view.names.clone());
        for (&ino, new) in &view.contents {
            self.change_content(ino, |content| *content = new.clone());
            self.pin(ino);
        }
    }

    pub fn change_names(&mut self, change: impl FnOnce(&mut Names)) {
        let mut next = self.now().clone();
        change(&mut next.names);
        self.moments.push(next);
    }

    pub fn change_content(&mut self, ino: Ino, change: impl FnOnce(&mut Vec<u8>)) {
        self.changed.push(ino);
        let mut next = self.content(ino).to_vec();
        change(&mut next);
        self.versions.entry(ino).or_insert_with(|| vec![Vec::new()]).push(next);
    }

    /// From the present names on, the file shows nothing older than its present content.
    pub fn pin(&mut self, ino: Ino) {
        let version = self.versions.get(&ino).map_or(0, |versions| versions.len() - 1);
        self.now().floors.insert(ino, version);
    }

    /// An fsync of one file, or with `None` of everything, was acknowledged.
    pub fn acknowledge(&mut self, ino: Option<Ino>) {
        ino.map_or(self.versions.keys().copied().collect(), |ino| vec![ino])
            .into_iter()
            .for_each(|ino| self.pin(ino));
        self.moments.drain(..self.moments.len() - 1);
    }

    pub fn assert_is(&self, view: &View) {
        assert_eq!(&view.names, self.names());
        view.contents
            .iter()
            .for_each(|(&ino, content)| assert!(content == self.content(ino), "{ino:?} differs"));
    }

    /// Checks that a crash may leave `view`: the names of one moment, and in each
    /// file only bytes that it has held there since it was last acknowledged.
    pub fn assert_may_be(&self, view: &View) {
        let moment = self.moments.iter().find(|moment| moment.names == view.names);
        let moment = moment.unwrap_or_else(|| {
            panic!("these names never were: {:?}\nacknowledged: {:?}", view.names, self.moments[0].names)
        });
        for (ino, content) in &view.contents {
            let empty = vec![Vec::new()];
            let versions =
                &self.versions.get(ino).unwrap_or(&empty)[moment.floors.get(ino).copied().unwrap_or(0)..];
            if !versions.contains(content) {
                assert!(
                    versions.iter().any(|version| version.len() <= content.len()),
                    "{ino:?} has lost its end"
                );
                let foreign = (0..content.len())
                    .find(|&at| versions.iter().all(|version| version.get(at) != Some(&content[at])));
                assert_eq!(foreign, None, "{ino:?} has a byte that was not written there");
            }
        }
    }
}
